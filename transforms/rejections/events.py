"""Writes the `rejected/` folder, which has every event that reached no sketch, with its position and the reason."""

from __future__ import annotations

import hashlib
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from sketchfit._base.reminders import Reminders
from sketchfit._base.storage import Folder
from sketchfit._base.times import SECOND
from sketchfit._events.batch import Decoded, Rejection
from sketchfit._events.rejections import describe, from_line, to_lines
from sketchfit._snapshots.layout import REJECTED, rejection_files, safe_name
from transforms import metrics
from transforms.rejections.files import SourceFiles

_LOG = logging.getLogger(__name__)
REJECTIONS = _LOG.getChild("events")
"""The logger that reports each kind of rejection, at most once a minute."""


@dataclass
class RejectedEvents:
    """Counts the events that are read, and writes the rejected ones. A retry writes the same file again."""

    output: str
    _sources: dict[str, SourceFiles] = field(default_factory=dict, repr=False)
    _unlogged: Counter[str] = field(default_factory=Counter, repr=False)
    _logged_codes: set[str] = field(default_factory=set, repr=False)
    _of_rejections: Reminders = field(default_factory=Reminders, repr=False)
    _of_warnings: Reminders = field(default_factory=lambda: Reminders(600 * SECOND), repr=False)

    def account(self, decoded: Decoded, place: str | int | None = None) -> None:
        """Adds a decoded batch to the metrics, logs its warnings, and writes its rejections."""
        metrics.READ.inc(decoded.read)
        metrics.SKIPPED.inc(decoded.skipped)
        for code, message in decoded.warnings.items():
            if self._of_warnings.is_due(code):
                _LOG.warning("%s", message)
        self.write(decoded.rejections, place)

    def write(self, rejections: Sequence[Rejection], place: str | int | None = None) -> None:
        """Writes rejections to a file, counts them, and logs an example of each kind.

        `place` is the file's name, or the position in the source at which a stream's batch starts. By default the name
        has a hash of the contents.
        """
        if not rejections:
            return
        data = to_lines(rejections)
        if isinstance(place, int):
            self.of(rejections[0].source).write(place, data)
        else:
            name = place or f"{_stem(rejections[0].source)}.{hashlib.sha256(data).hexdigest()[:16]}"
            Folder(self.output, durable=True).write(f"{REJECTED}/{name}.jsonl", data)
        metrics.REJECTED.inc(len(rejections))
        for code, count in Counter(rejection.code for rejection in rejections).items():
            metrics.rejected_as(code).inc(count)
            self._unlogged[code] += count
            if self._of_rejections.is_due(code):
                example = describe(next(each for each in rejections if each.code == code))
                more = " more" * (code in self._logged_codes)
                REJECTIONS.warning("%s. Rejected %s%s as %s", example, f"{self._unlogged.pop(code):,}", more, code)
                self._logged_codes.add(code)

    def of(self, source: str) -> SourceFiles:
        """The files that hold one source's rejections."""
        return self._sources.setdefault(source, SourceFiles(self.output, source))

    def first(self) -> Rejection | None:
        """The first rejection in the folder, if there is one."""
        files = Folder(self.output)
        names = rejection_files(files)
        return from_line((files.read(names[0]) or b"").partition(b"\n")[0]) if names else None


def _stem(source: str) -> str:
    """The last part of a source's path, made safe for a file's name."""
    return safe_name(source.rpartition("/")[2]).partition("~")[0]
