"""Reads the sketches that a run has saved, and fits them again.

A `WindowSum` (a "sum" or "total") is a window's sketch together with its counts of rejected events and its gaps, which
are the reasons why it may lack some events. A `Document` is the fields of a snapshot.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import split_path
from sketchfit._base.windows import Window
from sketchfit._regression.description import Model
from sketchfit._regression.options import FitOptions
from sketchfit._regression.shrinking.fit import analyse_keys
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.storage import read_sketch
from sketchfit._sketch.window_sum import Counts, WindowSum
from sketchfit._snapshots.all_keys import with_prior
from sketchfit._snapshots.document import DAMAGED, Document, gaps_in, parse_snapshot, snapshot_document, with_gaps
from sketchfit._snapshots.layout import MODEL, SKETCH, folder_of
from sketchfit._snapshots.unfinished import why_unfinished


@dataclass(frozen=True, eq=False)
class StoredSum:
    """The description of a saved sketch. Its contents may be large, so `read` loads them only when they are needed."""

    path: str
    key: str | None
    window: Window | None
    shape: Shape
    digest: str | None
    """The sketch's digest, which shows if it is given twice. None for an empty sketch, whose repeats do no harm."""
    about: dict[str, Any]
    """The metadata in the sketch's file, overlaid with the fields of the snapshot beside it."""

    @staticmethod
    def open(path: str) -> tuple[StoredSum, WindowSum]:
        """Reads a sketch's file and any snapshot beside it. Returns the description and the contents."""
        (total, about), (folder, name) = read_sketch(path), split_path(path)
        key, window = about.get("key"), Window.from_dict(about["window"]) if about.get("window") else None
        if name == SKETCH and (beside := folder.read(MODEL)):
            about |= parse_snapshot(beside, folder.path(MODEL))
        doubts = [each["message"] for each in about.get("warnings", ()) if each["code"] == DAMAGED]
        gaps = gaps_in(about) | {*doubts, *filter(None, [why_unfinished(folder)])}
        total.counts = Counts(rejected=about.get("rejected") or {}, gaps=gaps)
        return StoredSum(path, key, window, total.shape, total.digest if total.stored_rows else None, about), total

    def read(self) -> WindowSum:
        """Reads the contents again. Raises `SketchfitError` if they have changed since `open`."""
        again, total = self.open(self.path)
        if again.digest != self.digest:
            raise SketchfitError(f"{self.path} was revised in the meantime: try again")
        return total

    @property
    def run(self) -> str:
        """The output folder of the run that wrote the sketch, if the file still lies there."""
        folder = os.path.dirname(self.path if "://" in self.path else os.path.abspath(self.path))
        return folder.removesuffix(f"/{folder_of(self.key, self.window)}")


def fitted(
    total: WindowSum,
    options: FitOptions,
    key: str | None,
    window: Window | None,
    prior: Prior | None = None,
    **marks: Any,
) -> Document:
    """Fits a window's sum, and returns its snapshot.

    `prior` is the distribution towards which `--shrink_keys` draws a key's coefficients. `marks` are keyword arguments
    for `snapshot_document`, such as `final` and `amended`.
    """
    (analysis,) = analyse_keys([total], [None if key is None else prior], options)
    document = described(analysis.model, total.shape, total.counts, key, window, **marks)
    return with_prior(document, prior, total.shape.features)


def described(
    model: Model, shape: Shape, counts: Counts, key: str | None, window: Window | None, **marks: Any
) -> Document:
    """Makes the snapshot of a fitted model, with warnings for the rejected events and the gaps in `counts`."""
    return with_gaps(snapshot_document(model, shape, key, window, rejected=counts.rejected, **marks), counts.gaps)
