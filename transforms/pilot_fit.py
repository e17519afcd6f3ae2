"""The fit of a run that has pilots. It has the labels of `FitModels`, so a savepoint suits a job with or without."""

from __future__ import annotations

from dataclasses import dataclass, replace

import apache_beam as beam

from sketchfit._pilots.choice import Pilots
from sketchfit._regression.model import Model, analyse
from sketchfit._regression.options import FitOptions
from sketchfit._regression.reading import NO_PILOT
from transforms.elements import WindowSketch
from transforms.fit import FitFn


@dataclass(eq=False)
class FitWithPilots(beam.PTransform):
    options: FitOptions
    pilots: Pilots

    def default_label(self) -> str:
        return "FitModels"

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        return sketches | "ParDo(FitFn)" >> beam.ParDo(_Fit(self.options, self.pilots))


class _Fit(FitFn):
    def __init__(self, options: FitOptions, pilots: Pilots) -> None:
        super().__init__(options)
        self._pilots = pilots

    def _fit(self, window: WindowSketch) -> Model:
        analysis = analyse(window.sketch, self.options)
        self._pilots.learn(window.key, window.window.start if window.window else 0, analysis)
        model = analysis.model
        if model.pilot["reason"] == NO_PILOT:
            return replace(model, pilot=model.pilot | {"reason": self._pilots.why_none})
        return model
