"""Fits each window's sketch."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import apache_beam as beam

from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._snapshots.document import snapshot_document
from transforms import metrics
from transforms.elements import Snapshot, WindowSketch


class FitFn(beam.DoFn):
    """From a `WindowSketch` to a `Snapshot`. A window with no model gets a status that says why."""

    def __init__(self, options: FitOptions) -> None:
        self.options = options

    def process(self, window: WindowSketch) -> Iterator[Snapshot]:
        started = time.perf_counter()
        model = fit_sketch(window.sketch, self.options)
        metrics.FIT_MS.update(round((time.perf_counter() - started) * 1000))
        document = snapshot_document(
            model, window.sketch.shape, window.key, window.window, final=window.final, changes=window.changes
        )
        yield Snapshot(document, window.sketch)


@dataclass(eq=False)
class FitModels(beam.PTransform):
    """Fits every `WindowSketch`; by default, with plain logistic loss."""

    options: FitOptions = field(default_factory=FitOptions)

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        return sketches | beam.ParDo(FitFn(self.options))
