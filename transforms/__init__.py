"""Beam transforms that fit a regression for every window: `DecodeEvents | SketchWindows | FitModels | WriteSnapshots`.

The names listed here are public. They load on first use, so the mathematics can be imported without Beam.
"""

from importlib import import_module
from typing import Any

_MODULES = {
    "DecodeEvents": "decode",
    "EventSpec": "events.spec",
    "FitFn": "fit",
    "FitModels": "fit",
    "FitOptions": "regression.options",
    "Shape": "sketch.shape",
    "Sketch": "sketch.sketch",
    "SketchFn": "combine",
    "SketchWindows": "sketching",
    "Snapshot": "elements",
    "WindowSketch": "elements",
    "Windows": "windows",
    "WriteSnapshots": "write",
    "shape_for": "decode",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
