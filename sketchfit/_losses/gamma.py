"""Gamma regression, for amounts whose spread grows in step with their mean."""

from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._log_link import LogLink


class Gamma(LogLink):
    """The gamma loss, which is half the deviance.

    A row's mean is exp(`linear`), where `linear` is its linear prediction, and its variance is in proportion to the
    mean to the `power` 2. Every target is above 0, so no coefficient can run to infinity (`may_separate` is False).
    """

    name, title, targets, power, may_separate = "gamma", "Gamma regression", "above 0", 2.0, False

    @staticmethod
    def is_valid(targets: Floats) -> Any:
        return targets > 0

    def values(self, linear: Floats, targets: Floats) -> Floats:
        """Each row's loss."""
        gaps = np.log(targets) - linear
        return np.expm1(gaps) - gaps

    @staticmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        """The first and second derivatives of each row's loss with respect to its linear prediction."""
        ratio = targets * np.exp(-linear)
        return 1 - ratio, ratio
