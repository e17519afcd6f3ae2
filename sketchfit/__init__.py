"""Loads, applies and combines sketchfit's models, without Beam. Only the names listed here are public."""

from typing import TYPE_CHECKING, Any

from sketchfit._base.errors import InputError, ModelWarning, SketchfitError
from sketchfit.contrast import Contrast
from sketchfit.folder import SnapshotFolder
from sketchfit.snapshot import Snapshot, load
from sketchfit.table import to_frame

if TYPE_CHECKING:
    from sketchfit.sketch import Sketch

__version__ = "0.4.0"
__all__ = [
    "Contrast",
    "InputError",
    "ModelWarning",
    "Sketch",
    "SketchfitError",
    "Snapshot",
    "SnapshotFolder",
    "load",
    "to_frame",
]


def __getattr__(name: str) -> Any:
    if name != "Sketch":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sketchfit.sketch import Sketch  # brings Numba, which reading snapshots does not need

    return Sketch
