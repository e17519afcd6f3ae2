"""Beam transforms that fit a regression for every window: `CombinePerKey(SketchFn) | FitModels | WriteSnapshots`.

Only the names listed here are public. `sketchfit.beam` has the same ones.
"""

from typing import TYPE_CHECKING, Any

from sketchfit._base.imports import import_beam

import_beam()

from sketchfit._base.windows import Windows
from sketchfit._events.spec import EventSpec, shape_for
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from transforms.decode import DecodeEvents
from transforms.elements import Snapshot, WindowSketch
from transforms.fit import FitFn, FitModels
from transforms.per_window import SketchWindows
from transforms.sketch import SketchFn
from transforms.write import WriteSnapshots

if TYPE_CHECKING:
    from transforms.serve import SnapshotHandler

__all__ = [
    "DecodeEvents",
    "EventSpec",
    "FitFn",
    "FitModels",
    "FitOptions",
    "Shape",
    "Sketch",
    "SketchFn",
    "SketchWindows",
    "Snapshot",
    "SnapshotHandler",
    "WindowSketch",
    "Windows",
    "WriteSnapshots",
    "shape_for",
]


def __getattr__(name: str) -> Any:
    if name != "SnapshotHandler":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from transforms.serve import SnapshotHandler  # brings Beam's ml package and any PyTorch, which a run does not need

    return SnapshotHandler
