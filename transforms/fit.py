"""Fits each window's sketch."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import apache_beam as beam

from sketchfit._regression.model import Model, fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._snapshots.document import as_partial, snapshot_document
from transforms import metrics
from transforms.elements import Snapshot, WindowSketch


class FitFn(beam.DoFn):
    """The `DoFn` behind `FitModels`. It turns a `WindowSketch` into a `Snapshot`.

    A window that has no model, such as one whose rows were all deleted, gets a `status` that says why.

    Example:
        >>> empty = WindowSketch("north", None, Sketch(Shape(["x"])))
        >>> [snapshot.document["status"] for snapshot in FitFn(FitOptions()).process(empty)]
        ['empty']
    """

    def __init__(self, options: FitOptions) -> None:
        self.options = options

    def process(self, window: WindowSketch) -> Iterator[Snapshot]:
        started = time.perf_counter()
        snapshot = self._snapshot(window)
        metrics.FIT_MS.update(round((time.perf_counter() - started) * 1000))
        yield snapshot

    def _snapshot(self, window: WindowSketch) -> Snapshot:
        return snapshot_of(window, fit_sketch(window.sketch, self.options))


def snapshot_of(window: WindowSketch, model: Model) -> Snapshot:
    document = snapshot_document(
        model,
        window.sketch.shape,
        window.key,
        window.window,
        final=window.final,
        changes=window.changes,
        amended=window.amended,
        rejected=window.rejected,
    )
    return Snapshot(as_partial(document) if window.partial else document, window.sketch)


@dataclass(eq=False)
class FitModels(beam.PTransform):
    """Fits a model to every `WindowSketch`, and gives a `Snapshot` for each.

    Args:
        options: The loss and the penalties. The default is logistic loss with no penalty.

    Example:
        >>> spec = EventSpec(label="y", features=["x"], logistic=False)
        >>> events = [{"id": n, "x": n, "y": 3 * n} for n in range(9)]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     sketches = pipeline | beam.Create(events) | DecodeEvents(spec) | SketchWindows(shape_for(spec))
        ...     snapshots = sketches | FitModels(FitOptions("l1"))
        ...     _ = snapshots | beam.Map(lambda snapshot: print(round(snapshot.document["coefficients"]["x"], 6)))
        3.0
    """

    options: FitOptions = field(default_factory=FitOptions)

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        return sketches | beam.ParDo(FitFn(self.options))
