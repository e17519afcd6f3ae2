"""How well a model predicts another window's rows, as far as that window's sketch tells.

Each figure is a smooth function of weighted sums, so its error is that of the sum of each row's influence on it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sketchfit._regression import logistic
from sketchfit._regression.estimate import Estimate
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Floats
from sketchfit._regression.solve import row_losses
from sketchfit._regression.threads import one_thread

FIGURES = ("loss", "auc", "mean_absolute_error", "predicted", "observed")

_BINS = 10

Figure = tuple[float, Floats]
"""Its value, and by how much each row's share of the weight moves it."""


def evaluate(estimate: Estimate, parameters: Floats, constant: float | None, options: FitOptions) -> dict[str, Any]:
    """The figures of the intercept and coefficients in `parameters`, and those of an intercept alone."""
    problem = estimate.problem
    with one_thread(), np.errstate(all="ignore"):
        scores, shares = problem.design @ parameters, problem.weights / problem.weights.sum()
        own = _figures(scores, problem.targets, shares, options)
        flat = {} if constant is None else _figures(np.full(len(scores), constant), problem.targets, shares, options)
        bins = _calibration(scores, problem.targets, shares, options)
        figures = [*own.values(), *flat.values(), *(observed for _, _, observed in bins)]
        spread = estimate.covariance(np.column_stack([influence for _, influence in figures]))
    variances = np.broadcast_to(spread.diagonal(), len(figures))
    errors = iter((np.sqrt(np.maximum(variances, 0)) / problem.weights.sum()).tolist())

    def described(named: dict[str, Figure]) -> dict[str, Any]:
        values = {name: _finite(value) for name, (value, _) in named.items()}
        own_errors = {name: _finite(next(errors)) for name in named}
        return dict.fromkeys(FIGURES) | values | {"sketch_errors": dict.fromkeys(FIGURES) | own_errors}

    return described(own) | {
        "constant": described(flat) if flat else None,
        "calibration": [
            {
                "share": share,
                "predicted": _finite(predicted),
                "observed": _finite(observed[0]),
                "sketch_error": _finite(next(errors)),
            }
            for share, predicted, observed in bins
        ],
    }


def _figures(scores: Floats, targets: Floats, shares: Floats, options: FitOptions) -> dict[str, Figure]:
    predicted, observed = _claims(scores, targets, options)
    figures = {"loss": _mean(row_losses(scores, targets, options), shares)}
    if not options.logistic:
        figures["mean_absolute_error"] = _mean(np.abs(targets - scores), shares)
    elif targets.any() and not targets.all():
        figures["auc"] = _auc(scores, targets, shares)
    return figures | {"predicted": _mean(predicted, shares), "observed": _mean(observed, shares)}


def _claims(scores: Floats, targets: Floats, options: FitOptions) -> tuple[Floats, Floats]:
    """What the model says of each row, and what came about. A quantile says how often a row lies at or below it."""
    if options.logistic or options.squared:
        return logistic.sigmoid(scores)[0] if options.logistic else scores, targets
    # Many rows can lie on the model itself, such as counts. The solver's last bits must not decide their side.
    gaps = np.abs(targets - np.median(targets))
    rounding = 1e-9 * (np.median(gaps[gaps > 0]) if gaps.any() else 0) + 1e-13 * np.abs(targets)
    return np.full(len(scores), options.quantile or 0.5), np.where(targets <= scores + rounding, 1.0, 0.0)


def _mean(values: Floats, shares: Floats, among: Any = True) -> Figure:
    size = (shares * among).sum()
    mean = float((shares * among) @ values / size)
    return mean, among * (values - mean) / size


def _auc(scores: Floats, labels: Floats, shares: Floats) -> Figure:
    """Ties count half. A row's influence is the share of the other class that it is ordered rightly against."""
    ranks = np.searchsorted(np.sort(scores), scores)
    positive, negative = (np.bincount(ranks, shares * each) / (shares @ each) for each in (labels, 1 - labels))
    beaten, beating = np.cumsum(negative) - negative / 2, 1 - np.cumsum(positive) + positive / 2
    (auc, of_positive), (_, of_negative) = (
        _mean(beaten[ranks], shares, labels),
        _mean(beating[ranks], shares, 1 - labels),
    )
    return min(auc, 1.0), of_positive + of_negative


def _calibration(
    scores: Floats, targets: Floats, shares: Floats, options: FitOptions
) -> list[tuple[float, float, Figure]]:
    """The rows in tenths by their score, each with its share, mean claim and mean outcome. Ties stay together."""
    ranks = np.searchsorted(np.sort(scores), scores)
    sizes = np.bincount(ranks, shares)
    numbers = np.minimum((np.cumsum(sizes) - sizes / 2) * _BINS, _BINS - 1).astype(int)[ranks]
    predicted, observed = _claims(scores, targets, options)
    groups = (numbers == number for number in np.unique(numbers))
    return [(float(shares @ each), _mean(predicted, shares, each)[0], _mean(observed, shares, each)) for each in groups]


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None
