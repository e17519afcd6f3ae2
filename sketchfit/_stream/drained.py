"""Saves the last windows of a drained job, for the next job on the same subscription to add to.

A job is drained when a runner stops it after letting it finish the events that it has read. Each job stores only the
sum of its own events in a window, under its own name, so a retry or a second drain doubles nothing.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from sketchfit._base.storage import Folder
from sketchfit._sketch.storage import from_avro, to_avro
from sketchfit._sketch.window_sum import Counts, Part, WindowSum
from sketchfit._snapshots.layout import HISTORY

_DRAINED = f"{HISTORY}/drained"


@dataclass(frozen=True)
class DrainedWindows:
    """The sums that drained jobs have saved in an output folder. Windows are named by their snapshots' folders."""

    output: str
    job: str

    def leave(self, folder: str, total: WindowSum) -> None:
        """Saves this job's sum of a window."""
        about = {"changes": total.counts.changes, "rejected": total.counts.rejected}
        Folder(self.output, durable=True).write(f"{_folder_of_sums(folder)}/{self.job}.avro", to_avro(total, about))

    def left_by_others(self, folder: str, start: int) -> list[Part]:
        """The sums that other jobs have saved for a window."""
        names = (name for name in self._names(_folder_of_sums(folder)) if not name.endswith(f"/{self.job}.avro"))
        stored = (from_avro(Folder(self.output).read(name) or b"") for name in names)
        return [Part(sketch, Counts(**about), start) for sketch, about in stored]

    def has_left_any(self) -> bool:
        """Whether this job has saved any window."""
        return any(name.endswith(f"/{self.job}.avro") for name in self._names(_DRAINED))

    def __contains__(self, folder: object) -> bool:
        """Whether any job has saved a sum for the window with this folder."""
        return bool(self._names(_folder_of_sums(str(folder))))

    def _names(self, under: str) -> list[str]:
        return [name for name in Folder(self.output).names(under) if name.endswith(".avro")]


def _folder_of_sums(folder: str) -> str:
    """The folder for a window's saved sums, given the folder of its snapshot."""
    return f"{_DRAINED}/{hashlib.sha256(folder.encode()).hexdigest()[:32]}"
