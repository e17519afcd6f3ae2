"""Records which windows are closed for good, which means that their sketch is gone and they cannot be amended.

A late event for such a window must be rejected, or it would start a new sketch that lacks all earlier rows.

The pipeline's step that drops a sketch records that in the output folder. The steps that read the input check there,
because only they still have the whole event to write to `rejected/`.
"""

from __future__ import annotations

import hashlib
import re

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.storage import Folder
from sketchfit._base.times import now
from sketchfit._snapshots.layout import CLOSED, MODEL
from sketchfit._snapshots.store import SnapshotStore

_ANY = f"{CLOSED}/any"  # exists once any window has a mark. Until then, no window's own file need be checked
_MARK = re.compile("[0-9a-f]{32}")
_NEVER_KEPT = re.compile(rb'"final": true,\s*"amended": null')
_REMEMBERED = 200_000  # the most windows for which `_was_never_kept` caches its answer


class ClosedWindows:
    """The set of windows that are closed for good, each named by its snapshot's folder.

    A window's mark is its file in `.closed/`. Answers are cached, and may be `staleness` microseconds old.
    """

    def __init__(self, output: str, staleness: int = 0) -> None:
        self._files, self._store = Folder(output, durable=True, can_wait=True), SnapshotStore(output)
        self._staleness = staleness
        self._never_kept: dict[str, bool] = {}
        self._marks: dict[str, bool] = {}
        self._forget_at = 0

    def close(self, folder: str, again: bool = False) -> None:
        """Writes a window's mark, which holds the present time.

        `again` is for a mark that was lost. The time of closing is then unknown, so the mark is left empty.
        """
        if not self._files.exists(_ANY):
            self._files.write(_ANY, b"")
        self._files.write(_mark_of(folder), b"" if again else str(now()).encode())

    def reopen(self, since: int | None) -> None:
        """Deletes the marks written `since` that time, for a run that has gone back to older state.

        None deletes all marks, including those of release 0.2, which hold no time.
        """
        names = self._files.names(CLOSED)
        if since is not None:
            names = [name for name in names if (time := self._files.read(name) or b"").isdigit() and int(time) >= since]
        self._files.delete(names)

    def __contains__(self, folder: str) -> bool:
        if now() >= self._forget_at:
            self._marks, self._forget_at = {}, now() + self._staleness
        return self._was_never_kept(folder) or self.has_mark(folder)

    def has_mark(self, folder: str) -> bool:
        return self._has(_ANY) and self._has(_mark_of(folder))

    def hashes(self) -> NDArray[np.uint64]:
        """The `hash_of_mark` of each window that has a mark."""
        names = self._files.children(CLOSED) if self._has(_ANY) else []
        return np.array([int(name[:16], 16) for name in names if _MARK.fullmatch(name)], np.uint64)

    def _has(self, name: str) -> bool:
        if name not in self._marks:
            self._marks[name] = self._files.exists(name)
        return self._marks[name]

    def _was_never_kept(self, folder: str) -> bool:
        """Whether the window was made final by a run that keeps no sketches of closed windows.

        Such a run has `--allowed_lateness`, or is of release 0.1.
        """
        if folder not in self._never_kept:
            if len(self._never_kept) >= _REMEMBERED:
                self._never_kept.clear()
            if (stored := self._store.read(folder)) is None:  # if it is only damaged, it must not be replaced
                self._never_kept[folder] = bool(_NEVER_KEPT.search(self._files.read(f"{folder}/{MODEL}") or b""))
            else:
                self._never_kept[folder] = stored["final"] and stored.get("amended") is None
        return self._never_kept[folder]


def hash_of_mark(folder: str) -> int:
    """A 64-bit hash of a window's folder: the first half of its mark's file name."""
    return int(_mark_of(folder)[-32:-16], 16)


def _mark_of(folder: str) -> str:
    return f"{CLOSED}/{hashlib.sha256(folder.encode()).hexdigest()[:32]}"
