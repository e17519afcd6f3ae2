"""How well a model predicts another window's rows, as far as that window's sketch tells.

Each figure is a smooth function of weighted sums, so its error is that of the sum of each row's influence on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.estimators.estimate import Estimate
from sketchfit._regression.inference.quality import auc_of
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.threads import one_thread

FIGURES = ("loss", "auc", "mean_absolute_error", "predicted", "observed")

_BINS = 10

Figure = tuple[float, Callable[[], Floats]]
"""Its value, and by how much each row's share of the weight moves it. An exact window never asks for that."""


def evaluate(
    estimate: Estimate, parameters: Floats, constant: float | None, loss: Loss, moments: TableMoments | None = None
) -> dict[str, Any]:
    """The figures of the intercept and coefficients in `parameters`, and those of an intercept alone.

    For squared loss, the rows' `moments` make the loss and the means exact.
    """
    problem = estimate.problem
    with one_thread(), np.errstate(all="ignore"):
        scores, shares = problem.design @ parameters, problem.weights / problem.weights.sum()
        own = figures_of(scores, problem.targets, shares, loss)
        alone = np.zeros(len(parameters))
        alone[0], alone[-1] = constant or 0, problem.has_offset
        flat = {} if constant is None else figures_of(problem.design @ alone, problem.targets, shares, loss)
        if moments:
            own |= _of_moments(moments, parameters, len(scores))
            flat |= {} if constant is None else _of_moments(moments, alone, len(scores))
        bins = _calibration(scores, problem.targets, shares, loss)
        figures = [*own.values(), *flat.values(), *(observed for _, _, observed in bins)]
        spread = np.zeros((1, 1))
        if not estimate.is_whole:
            spread = estimate.covariance(np.column_stack([influence() for _, influence in figures]))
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


def figures_of(scores: Floats, targets: Floats, shares: Floats, loss: Loss) -> dict[str, Figure]:
    predicted, observed = loss.claims(scores, targets)
    figures = {"loss": _mean(loss.values(scores, targets), shares)}
    if not loss.has_classes:
        figures["mean_absolute_error"] = _mean(np.abs(targets - loss.predict(scores)), shares)
    elif targets.any() and not targets.all():
        figures["auc"] = _auc(scores, targets, shares)
    return figures | {"predicted": _mean(predicted, shares), "observed": _mean(observed, shares)}


def _of_moments(moments: TableMoments, parameters: Floats, rows: int) -> dict[str, Figure]:
    assert moments.root is not None
    predicted, observed = parameters[0] + moments.means[:-1] @ parameters[1:], moments.means[-1]
    residuals = np.append(moments.root @ np.append(parameters[1:], -1), predicted - observed)
    figures = {"loss": residuals @ residuals / 2, "predicted": predicted, "observed": observed}
    return {name: (float(value), partial(np.zeros, rows)) for name, value in figures.items()}


def _mean(values: Floats, shares: Floats) -> Figure:
    mean = float(shares @ values)
    return mean, lambda: values - mean


def _influence(values: Floats, shares: Floats, among: Any) -> Floats:
    """On the mean of some of the rows."""
    size = (shares * among).sum()
    return among * (values - (shares * among) @ values / size) / size


def _auc(scores: Floats, labels: Floats, shares: Floats) -> Figure:
    """A row's influence is the share of the other class that it is ordered rightly against."""
    auc, below = auc_of(scores, labels, shares)

    def influence() -> Floats:
        beaten, beating = below[0] / (shares @ (1 - labels)), 1 - below[1] / (shares @ labels)
        return _influence(beaten, shares, labels) + _influence(beating, shares, 1 - labels)

    return auc, influence


def _calibration(scores: Floats, targets: Floats, shares: Floats, loss: Loss) -> list[tuple[float, float, Figure]]:
    """The rows in tenths by their score, each with its share, mean claim and mean outcome. Ties stay together."""
    ranks = np.sort(scores).searchsorted(scores)
    sizes = np.bincount(ranks, shares)
    numbers = np.minimum((sizes.cumsum() - sizes / 2) * _BINS, _BINS - 1).astype(int)[ranks]
    predicted, observed = loss.claims(scores, targets)
    sums = (np.bincount(numbers, each).tolist() for each in (shares, shares * predicted, shares * observed))

    def influence(number: int) -> Floats:
        return _influence(observed, shares, numbers == number)

    return [
        (share, claim / share, (outcome / share, partial(influence, at)))
        for at, (share, claim, outcome) in enumerate(zip(*sums, strict=True))
        if share
    ]


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None
