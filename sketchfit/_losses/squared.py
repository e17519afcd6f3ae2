"""Least squares, or linear regression.

The `pilot_` methods decide which rows a sketch samples, given an earlier model (a pilot). `_interface.py` describes
them. `linear` is a row's prediction.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._interface import SmoothLoss


class Squared(SmoothLoss):
    """Half the squared error."""

    name, title, is_quadratic, has_scale = "squared", "Linear regression", True, True

    def values(self, linear: Floats, targets: Floats) -> Floats:
        return (targets - linear) ** 2 / 2

    @staticmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        return linear - targets, 1.0

    def best_constant(self, targets: Floats, shares: Floats) -> float:
        return float(shares @ targets)

    def effective_share(self, quality: Mapping[str, Any]) -> float:
        """The effective sample size of a sequential test, as a share of the window's rows.

        It is (mean absolute error)² / (mean squared error), by the snapshot's scores in `quality`. That is small if a
        few rows hold most of the error, since the data then give less evidence than their number of rows suggests.
        """
        error, loss = quality.get("mean_absolute_error"), quality.get("loss")
        return 1.0 if error is None or loss is None else error**2 / (2 * loss) if loss else 0.0

    def sklearn_estimator(self) -> Any:
        from sklearn.linear_model import LinearRegression

        return LinearRegression()

    def pilot_numbers(self, linear: Floats, targets: Floats, weights: Floats) -> tuple[float, float]:
        return 0.0, 0.0  # this loss's `pilot_score` needs no constants of its own

    def pilot_doubt(self, linear: Floats, targets: Floats, weights: Floats) -> float:
        """The root mean square of the residuals, which `pilot_score` gets as `tuning.doubt`."""
        return float(np.sqrt(np.average((targets - linear) ** 2, weights=weights))) or 1.0

    @staticmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """A row's scaled residual, and a sampling score that favours rows of high leverage.

        `size` is about the standard error of the row's prediction. The residual counts for little in the score, because
        the sketch sums the gradient exactly, and needs a sample only for the Hessian.
        """
        slope = (target - linear) / tuning.doubt
        return slope, size * (size + (0.001 + tuning.leverage) * abs(slope))
