"""Logistic regression.

`pilot_score` decides which rows a sketch samples, given an earlier model (a pilot). `Loss` in `_interface.py`
describes it.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._interface import SmoothLoss, decay


class Logistic(SmoothLoss):
    """ln(1 + e^−yz), for the log-odds z and the class y = ±1."""

    name, title, targets = "logistic", "Logistic regression", "0 or 1"
    has_classes, predicts_probability, may_separate = True, True, True
    takes: ClassVar[tuple[str, ...]] = ("variance_penalty", "paper")  # it accepts that option, and `--estimator paper`

    @staticmethod
    def is_valid(targets: Floats) -> Any:
        return (targets == 0) | (targets == 1)

    def values(self, linear: Floats, targets: Floats) -> Floats:
        return np.maximum(linear * (1 - 2 * targets), 0) + np.log1p(np.exp(-np.abs(linear)))

    @staticmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        # `share` is the probability of the likelier class, and `small * share` that of the other. Neither overflows.
        sign, small = 1 - 2 * targets, np.exp(-np.abs(linear))
        share = 1 / (1 + small)
        return sign * np.maximum(small, 1.0 * (linear * sign > 0)) * share, small * share * share

    def best_constant(self, targets: Floats, shares: Floats) -> float:
        return float(np.log(shares @ targets) - np.log(shares @ (1 - targets)))

    def predict(self, linear: Floats) -> Floats:
        with np.errstate(invalid="ignore"):  # NaN stays NaN
            return np.exp(-np.logaddexp(0, -linear))

    def predict_in_sql(self, linear: str) -> str:
        return f"(1 + TANH({linear} / 2)) / 2"  # PostgreSQL's EXP can overflow

    def effective_share(self, quality: Mapping[str, Any]) -> float:
        """The factor that turns the number of rows into the sample size of a sequential test.

        A rare class gives less evidence than the number of rows suggests, so it is 4p(1 − p), where p is the share of
        positive rows. `quality` is a snapshot's field of that name, and its `constant` is the log-odds of p.
        """
        odds = math.exp(-abs(quality.get("constant") or 0.0))
        return 4 * odds / (1 + odds) ** 2

    def sklearn_estimator(self) -> Any:
        from sklearn.linear_model import LogisticRegression

        return LogisticRegression()

    @staticmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """A row's slope, and a sampling score that favours rows near the boundary, or on its wrong side.

        `size` is about the standard error of the pilot's log-odds for this row, so it is large for an unusual row.
        """
        margin, distance = linear * (1 - 2 * target), abs(linear)
        small = decay(distance)
        miss = (1.0 if margin > 0 else small) / (1 + small)  # the probability that the pilot gives the wrong class
        ratio = small / (2 + small)
        loss = max(margin, 0.0) + ratio * (2 + ratio * ratio * (2 / 3 + ratio * ratio * 0.434))  # ln(1 + small)
        slope = miss * (1 + tuning.variance_penalty * (loss - tuning.mean_loss))
        reach = tuning.doubt * size  # how far the pilot's `linear` may be off
        crossing = reach * reach / (reach * reach + distance * distance + 1)  # near 1 if the row could change sides
        return slope, size * (math.sqrt(miss * math.sqrt(1 - miss)) + 0.3 * abs(slope) + 0.05 * crossing)
