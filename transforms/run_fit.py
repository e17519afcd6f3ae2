"""The fit of a run that has pilots or is a stream. It has the labels of `FitModels`, so a savepoint suits either."""

from __future__ import annotations

from dataclasses import dataclass, replace

import apache_beam as beam

from sketchfit._pilots.choice import Pilots
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions
from sketchfit._regression.reading.whole import NO_PILOT
from sketchfit._snapshots.evaluation import EarlierModels
from transforms import metrics
from transforms.elements import Snapshot, WindowSketch
from transforms.fit import FitFn, snapshot_of


@dataclass(eq=False)
class FitInRun(beam.PTransform):
    options: FitOptions
    pilots: Pilots | None
    earlier: EarlierModels | None = None
    """With them, a final snapshot tells how the model before it did on its window."""

    def default_label(self) -> str:
        return "FitModels"

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        return sketches | "ParDo(FitFn)" >> beam.ParDo(_Fit(self.options, self.pilots, self.earlier))


class _Fit(FitFn):
    def __init__(self, options: FitOptions, pilots: Pilots | None, earlier: EarlierModels | None) -> None:
        super().__init__(options)
        self._pilots, self._earlier = pilots, earlier

    def _snapshot(self, window: WindowSketch) -> Snapshot:
        model = (analysis := analyse(window.sketch, self.options)).model
        if self._pilots:
            self._pilots.learn(window.key, window.window.start if window.window else 0, analysis)
            if model.pilot["reason"] == NO_PILOT:
                model = replace(model, pilot=model.pilot | {"reason": self._pilots.why_none})
        snapshot = snapshot_of(window, model)
        if self._earlier and window.window and window.final:
            evaluation = self._earlier.evaluate(window.key, window.window, window.sketch, analysis)
            if evaluation:
                snapshot.document["evaluation"] = evaluation
                metrics.note_evaluation(window.key, window.window.end, evaluation)
        return snapshot
