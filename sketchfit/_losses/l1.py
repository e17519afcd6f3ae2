"""Least absolute deviations. Quantile loss differs from it only in its slopes.

The `pilot_` methods decide which rows a sketch samples, given an earlier model (a pilot). `Loss` in
`_interface.py` describes them.
"""

from typing import Any, ClassVar

import numpy as np

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._losses._interface import Loss


class L1(Loss):
    """The absolute error."""

    name, title = "l1", "Least absolute deviations"
    takes: ClassVar[tuple[str, ...]] = ("ky_fan", "paper")  # it accepts `--ky_fan` and `--estimator paper`

    @property
    def slopes(self) -> tuple[float, float]:
        """What a unit of residual costs above the fit and below it."""
        return 1.0, 1.0

    @property
    def level(self) -> float:
        """The quantile that is fitted: the share of the rows that lie at or below the fit."""
        return 0.5

    def values(self, linear: Floats, targets: Floats) -> Floats:
        return np.maximum(self.slopes[0] * (targets - linear), -self.slopes[1] * (targets - linear))

    def best_constant(self, targets: Floats, shares: Floats) -> float:
        return float(weighted_quantile(targets, shares, self.level))

    def predicted_and_observed(self, linear: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """The fitted quantile, such as 0.5, and 1 for each row that is at or below its prediction, or else 0."""
        # Many rows can lie on the model itself, such as counts. The solver's last bits must not decide their side.
        gaps = np.abs(targets - np.median(targets))
        rounding = 1e-9 * (np.median(gaps[gaps > 0]) if gaps.any() else 0) + 1e-13 * np.abs(targets)
        return np.full(len(linear), self.level), np.where(targets <= linear + rounding, 1.0, 0.0)

    def sklearn_estimator(self) -> Any:
        from sklearn.linear_model import QuantileRegressor

        return QuantileRegressor(quantile=self.level, alpha=0)

    def pilot_numbers(self, linear: Floats, targets: Floats, weights: Floats) -> tuple[float, float]:
        return self.slopes

    @staticmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """A row's slope, and a sampling score that favours rows near the pilot's prediction.

        `size` is about the standard error of that prediction, and the best fit may lie about `width` to either side of
        it. A row within that band could end up on either side of the fit, so its slope is smoothed between the two.
        """
        residual, width = target - linear, tuning.doubt * size + 1e-100
        side = max(min(residual / width, 1.0), -1.0)
        slope = ((tuning.above + tuning.below) * side + tuning.above - tuning.below) / 2
        near = width * width / (width * width + residual * residual)
        return slope, size * (near + 0.03 * width / (width + abs(residual)) + tuning.leverage * min(size, 1.0))
