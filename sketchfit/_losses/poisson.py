"""Poisson regression, for counts."""

from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._log_link import LogLink


class Poisson(LogLink):
    """Half the deviance, with a log link and a variance that equals the mean."""

    name, title, power, has_scale = "poisson", "Poisson regression", 1.0, False

    def values(self, linear: Floats, targets: Floats) -> Floats:
        # The plain formula, `small`, loses its digits for large counts. Those use the gap between the logarithms.
        gaps = np.where(targets > 1, linear - np.log(np.maximum(targets, 1)), 0)
        small = np.exp(linear) - targets + targets * (np.log(np.maximum(targets, 1e-300)) - linear)
        return np.where(targets > 1, targets * (np.expm1(gaps) - gaps), small)

    @staticmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        mean = np.exp(linear)
        return mean - targets, mean
