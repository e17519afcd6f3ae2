"""Beam transforms that fit a regression for every window: `CombinePerKey(SketchFn) | FitModels | WriteSnapshots`.

Only the names listed here are public. `sketchfit.beam` has the same ones.
"""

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
from transforms.serve import SnapshotHandler
from transforms.sketch import SketchFn
from transforms.write import WriteSnapshots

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
