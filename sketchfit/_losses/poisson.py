"""Poisson regression, for counts. The loss is half the deviance."""

from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._log_link import LogLink


class Poisson(LogLink):
    name, title, power = "poisson", "Poisson regression", 1.0

    def values(self, linear: Floats, targets: Floats) -> Floats:
        return np.exp(linear) - targets + targets * (np.log(np.maximum(targets, 1e-300)) - linear)

    @staticmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        mean = np.exp(linear)
        return mean - targets, mean

    def dispersion(self, linear: Floats, targets: Floats, weights: Floats, freedom: float) -> float:
        return 1.0
