"""Least squares, or linear regression.

The `pilot_` methods decide which rows a sketch samples, given an earlier model (a pilot). `Loss` describes them.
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
        """The share of the rows that count in a sequential test.

        It is the square of the mean absolute error over the mean squared error, which is small if a few rows hold most
        of the error.
        """
        error, loss = quality.get("mean_absolute_error"), quality.get("loss")
        return 1.0 if error is None or loss is None else error**2 / (2 * loss) if loss else 0.0

    def sklearn_estimator(self) -> Any:
        from sklearn.linear_model import LinearRegression

        return LinearRegression()

    def pilot_numbers(self, linear: Floats, targets: Floats, weights: Floats) -> tuple[float, float]:
        return 0.0, 0.0

    def pilot_doubt(self, linear: Floats, targets: Floats, weights: Floats) -> float:
        """The root mean square of the residuals, by which `pilot_score` divides its slopes."""
        return float(np.sqrt(np.average((targets - linear) ** 2, weights=weights))) or 1.0

    @staticmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """A row's slope, and a sampling score that favours high leverage, since only the Hessian needs a sample."""
        slope = (target - linear) / tuning.doubt
        return slope, size * (size + (0.001 + tuning.leverage) * abs(slope))
