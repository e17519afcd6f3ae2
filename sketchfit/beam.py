"""The Beam transforms, for a job that has a `transforms` of its own. The names are those that `transforms` exports."""

from transforms import (
    DecodeEvents,
    EventSpec,
    FitFn,
    FitModels,
    FitOptions,
    Shape,
    Sketch,
    SketchFn,
    SketchWindows,
    Snapshot,
    Windows,
    WindowSketch,
    WriteSnapshots,
    shape_for,
)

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
    "WindowSketch",
    "Windows",
    "WriteSnapshots",
    "shape_for",
]
