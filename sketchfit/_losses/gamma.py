"""Gamma regression, for amounts whose spread grows in step with their mean."""

from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._log_link import LogLink


class Gamma(LogLink):
    """Half the deviance, with a log link and a variance in proportion to the mean's square."""

    name, title, targets, power, may_separate = "gamma", "Gamma regression", "above 0", 2.0, False

    @staticmethod
    def is_valid(targets: Floats) -> Any:
        return targets > 0

    def values(self, linear: Floats, targets: Floats) -> Floats:
        gaps = np.log(targets) - linear
        return np.expm1(gaps) - gaps

    @staticmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        ratio = targets * np.exp(-linear)
        return 1 - ratio, ratio
