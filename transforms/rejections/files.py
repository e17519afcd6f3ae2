"""The files in which a stream keeps one source's rejections.

Each batch writes a file that is named for the batch's position in the source, so that a restart can delete the
rejections of what it will read again. Once they are checkpointed, small files are joined into one that is named for the
range of its batches. If a crash comes before the small files are deleted, their names show that the joined file covers
them, so no rejection counts twice.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from sketchfit._base.storage import Folder
from sketchfit._base.times import SECOND, now
from sketchfit._events.rejections import from_line
from sketchfit._snapshots.layout import REJECTED, safe_name

MOST_BYTES = 16 * 2**20
"""The size up to which files are joined."""
LONGEST = 600 * SECOND
"""How long a file goes on growing."""

_NAME = re.compile(rf"{REJECTED}/(.*)\.(\d{{20}})(?:-(\d{{20}}))?\.jsonl")
_MOST_WAITING = 30  # the most small files that wait to be joined to a large one


class _Segment(NamedTuple):
    """One file of rejections, which covers one batch or a range of them."""

    stem: str
    first: int
    last: int
    """The position in the source at which the file's last batch starts. `first` is that of its first batch."""
    size: int = 0
    begun: int = 0
    """The wall-clock time at which the file's first batch was written."""

    @property
    def name(self) -> str:
        return f"{REJECTED}/{self.stem}.{self.first:020d}{f'-{self.last:020d}' * (self.last > self.first)}.jsonl"


def sequence_of(name: str) -> int | None:
    """Where in the source a file's last batch starts, or None if its name is of another form."""
    return next((file.last for file in _parsed([name])), None)


def covered(names: Iterable[str]) -> list[str]:
    """The files whose rejections are all in another one too."""
    found, widest = [], None
    for file in sorted(_parsed(names), key=lambda file: (file.stem, file.first, -file.last)):
        if widest and widest.stem == file.stem and file.last <= widest.last:
            found.append(file.name)
        else:
            widest = file
    return found


def sequence_after(output: str, source: str) -> int:
    """The number from which a source without offsets must count its messages, to leave earlier runs' files alone."""
    files = _parsed(Folder(output).names(REJECTED))
    return max((file.last + 1 for file in files if file.stem == safe_name(source)), default=0)


class SourceFiles:
    """Writes, joins and deletes one source's files. A `sequence` is a position in the source, such as an offset."""

    def __init__(self, output: str, source: str) -> None:
        self._files, self._stem = Folder(output, durable=True), safe_name(source)
        self._growing: list[_Segment] = []

    def write(self, sequence: int, data: bytes) -> None:
        self._growing.append(file := _Segment(self._stem, sequence, sequence, len(data), now()))
        self._files.write(file.name, data)

    def roll(self, sequence: int) -> None:
        """Joins small files. Call it once everything before `sequence` is checkpointed."""
        groups: list[list[_Segment]] = []
        for file in (file for file in self._growing if file.last < sequence):
            fits = groups and sum(each.size for each in groups[-1]) + file.size <= MOST_BYTES
            if fits and file.begun < groups[-1][0].begun + LONGEST:
                groups[-1].append(file)
            else:
                groups.append([file])
        if groups:
            *done, (first, *others) = groups
            for group in done:
                self._join(group)
            # Joining writes the whole file again, so a large one waits until that is worth it.
            worth_it = len(others) >= _MOST_WAITING or 8 * sum(each.size for each in others) + 2**17 >= first.size
            waiting = [self._join(groups[-1])] if worth_it else groups[-1]
            self._growing = waiting + [file for file in self._growing if file.last >= sequence]

    def rewind(self, sequence: int) -> None:
        """Deletes the rejections from `sequence` on, because a restarted stream reads those events again."""
        own = [file for file in _parsed(self._files.names(REJECTED)) if file.stem == self._stem]
        self._files.delete(doubles := covered(file.name for file in own), keep_folders=True)
        for file in (file for file in own if file.last >= sequence and file.name not in doubles):
            if file.first < sequence:  # only a Kafka job that goes back to an older savepoint gets here
                lines = (self._files.read(file.name) or b"").splitlines(keepends=True)
                kept = [line for line in lines if line.strip() and int(from_line(line).position["offset"]) < sequence]
                self._files.write(file._replace(last=sequence - 1).name, b"".join(kept))
            self._files.delete([file.name], keep_folders=True)

    def _join(self, group: list[_Segment]) -> _Segment:
        if len(group) == 1:
            return group[0]
        data = b"".join(self._files.read(file.name) or b"" for file in group)  # a replay may have taken one
        self._files.write((joined := group[0]._replace(last=group[-1].last, size=len(data))).name, data)
        self._files.delete([file.name for file in group], keep_folders=True)
        return joined


def _parsed(names: Iterable[str]) -> list[_Segment]:
    """Reads the names of a stream's files of rejections, and skips names of any other form."""
    found = filter(None, map(_NAME.fullmatch, names))
    return [_Segment(name[1], int(name[2]), int(name[3] or name[2])) for name in found]
