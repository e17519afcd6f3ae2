"""What passes from one transform to the next, once events have become sketches."""

from __future__ import annotations

from dataclasses import dataclass

from sketchfit._base.windows import Window
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document


@dataclass(frozen=True, eq=False)
class WindowSketch:
    """The sketch of one key and window. A stream may send several, each with more `changes` than the last."""

    key: str | None
    window: Window | None
    sketch: Sketch
    final: bool = True
    changes: int | None = None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A fitted model as the fields of `model.json`, and the sketch that it came from."""

    document: Document
    sketch: Sketch
