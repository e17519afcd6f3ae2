"""The base class of Poisson, gamma and Tweedie loss.

`linear` is a row's linear prediction, and a slope is the derivative of its loss by that. The `pilot_` methods decide
which rows a sketch samples, given an earlier model (a pilot). `_interface.py` describes all the methods.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._interface import SmoothLoss, decay


class LogLink(SmoothLoss):
    """A loss whose mean is e^linear, and whose variance is proportional to that mean to the `power`."""

    targets, may_separate, has_log_link, has_scale = "0 or more", True, True, True
    if TYPE_CHECKING:
        power: float

    @staticmethod
    def is_valid(targets: Floats) -> Any:
        return targets >= 0

    def best_constant(self, targets: Floats, shares: Floats) -> float:
        return float(np.log(shares @ targets))

    def predict(self, linear: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(linear)

    def predict_in_sql(self, linear: str) -> str:
        return f"EXP{linear}"

    def information(self, linear: Floats, targets: Floats) -> Floats:
        return np.exp((2 - self.power) * linear)

    def effective_share(self, quality: Mapping[str, Any]) -> float:
        """The share of the rows that a sequential test takes as its sample size, since rare events give less evidence.

        `quality` is the snapshot's measures of fit. For rare events, its mean absolute error is twice the mean target.
        """
        error, dispersion = quality.get("mean_absolute_error"), quality.get("dispersion") if self.has_scale else 1
        return 1.0 if error is None or not dispersion else 4 * (error / 2) ** (2 - self.power) / dispersion

    def sklearn_estimator(self) -> Any:
        from sklearn.linear_model import TweedieRegressor

        estimator = TweedieRegressor(power=self.power, link="log", alpha=0)
        return estimator.fit([[0.0]], [1.0])  # only a fit sets up its link

    def pilot_numbers(self, linear: Floats, targets: Floats, weights: Floats) -> tuple[float, float]:
        """The power and the dispersion's square root. `pilot_score` gets them as `tuning.above` and `tuning.below`."""
        return self.power, math.sqrt(np.average(self.pearson(linear, targets), weights=weights)) or 1.0

    def pilot_doubt(self, linear: Floats, targets: Floats, weights: Floats) -> float:
        """The square root of the dispersion."""
        return self.pilot_numbers(linear, targets, weights)[1]

    @staticmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """A row's slope, and a sampling score that favours rows with much curvature or a large slope.

        `size` is about the standard error of `linear`. `decay(x)` is about e^-x, with the same bits on every machine.
        """
        # These become the slope's two terms: e^((2 - power) linear), and target × e^((1 - power) linear).
        rising, falling = (2 - tuning.above) * linear, (1 - tuning.above) * linear
        rising = decay(-rising) if rising < 0 else 1 / decay(rising)
        falling = target * (decay(-falling) if falling < 0 else 1 / decay(falling))
        slope = (falling - rising) / tuning.below
        return slope, size * (math.sqrt(rising) + abs(slope))
