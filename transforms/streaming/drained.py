"""What a job that is drained leaves of its last windows, for the next job on the same subscription to add to.

Each job stores only its own part of a window, under its own name, so a retry or a second drain doubles nothing.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from sketchfit._base.storage import Folder
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.storage import from_avro, to_avro
from sketchfit._snapshots.layout import HISTORY
from transforms.windowing.parts import Part

_DRAINED = f"{HISTORY}/drained"


@dataclass(frozen=True)
class Drained:
    """Windows are named by their snapshots' folders."""

    output: str
    job: str

    def leave(self, folder: str, sketch: Sketch, total: Part) -> None:
        about = {"changes": total.changes, "rejected": total.rejected}
        Folder(self.output, durable=True).write(f"{_place(folder)}/{self.job}.avro", to_avro(sketch, about))

    def left_by_others(self, folder: str, start: int) -> list[Part]:
        names = (name for name in self._names(_place(folder)) if not name.endswith(f"/{self.job}.avro"))
        stored = (from_avro(Folder(self.output).read(name) or b"") for name in names)
        return [Part(sketch, about["changes"], 0, start, rejected=about["rejected"]) for sketch, about in stored]

    def has_left_any(self) -> bool:
        return any(name.endswith(f"/{self.job}.avro") for name in self._names(_DRAINED))

    def __contains__(self, folder: object) -> bool:
        return bool(self._names(_place(str(folder))))

    def _names(self, under: str) -> list[str]:
        return [name for name in Folder(self.output).names(under) if name.endswith(".avro")]


def _place(folder: str) -> str:
    return f"{_DRAINED}/{hashlib.sha256(folder.encode()).hexdigest()[:32]}"
