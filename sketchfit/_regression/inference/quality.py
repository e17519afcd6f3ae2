"""How well a model fits the rows that it was fitted on, as far as the estimate tells."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.solvers.constant import best_constant


def quality_of(
    linear: Floats, targets: Floats, weights: Floats, loss: Loss, offsets: Floats | None = None
) -> dict[str, Any]:
    """The losses are means, without penalties."""
    shares = weights / weights.sum()
    constant = best_constant(loss, targets, shares, offsets)
    return {
        "in_sample": True,
        "loss": shares @ loss.values(linear, targets),
        "intercept_only_loss": shares
        @ loss.values(np.array([constant]) if offsets is None else constant + offsets, targets),
        "auc": auc_of(linear, targets, shares)[0] if loss.has_classes else None,
        "mean_absolute_error": None if loss.has_classes else shares @ np.abs(targets - loss.predict(linear)),
        "constant": constant,
    }


def mu_lower_bound(linear: Floats, targets: Floats, weights: Floats) -> float:
    """The paper's μ is the largest ratio, over all coefficients, of the margins on one side to those on the other."""
    return float(_ratio_of_sides(*(read_only(each, np.float64) for each in (linear, targets, weights))))


def auc_of(scores: Floats, labels: Floats, shares: Floats) -> tuple[float, Floats]:
    """It also gives, for each class and row, the share of all rows that are of that class and score lower.

    Ties count half.
    """
    given, below = (read_only(each, np.float64) for each in (scores, labels, shares)), np.empty((2, len(scores)))
    return min(_auc(scores.argsort(), *given, below), 1.0), below


def warm_up() -> None:
    """Compiles the kernels, or loads them from the cache."""
    auc_of(*np.ones((3, 1)))
    mu_lower_bound(*np.ones((3, 1)))


@kernel
def _ratio_of_sides(linear: Floats, targets: Floats, weights: Floats) -> float:
    right = wrong = 0.0
    for row in range(len(linear)):
        margin = weights[row] * linear[row] * (2 * targets[row] - 1)
        right, wrong = right + max(margin, 0.0), wrong + max(-margin, 0.0)
    return max(right, wrong) / min(right, wrong) if right or wrong else 1.0


@kernel
def _auc(order: NDArray[np.intp], scores: Floats, labels: Floats, shares: Floats, below: Floats) -> float:
    negative = positive = zeros = ones = area = 0.0
    first = 0
    for at in range(len(order)):
        row = order[at]
        zeros, ones = zeros + shares[row] * (1 - labels[row]), ones + shares[row] * labels[row]
        if at + 1 == len(order) or scores[order[at + 1]] != scores[row]:  # the last of a run of ties
            for tied in range(first, at + 1):
                below[0, order[tied]], below[1, order[tied]] = negative + zeros / 2, positive + ones / 2
            area += ones * (negative + zeros / 2)
            negative, positive, zeros, ones, first = negative + zeros, positive + ones, 0.0, 0.0, at + 1
    return area / (negative * positive)
