"""How well a model fits the rows that it was fitted on, as far as the estimate tells."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss


def quality_of(linear: Floats, targets: Floats, weights: Floats, loss: Loss) -> dict[str, Any]:
    """The losses are means, without penalties."""
    shares = weights / weights.sum()
    constant = loss.best_constant(targets, shares)
    return {
        "in_sample": True,
        "loss": shares @ loss.values(linear, targets),
        "intercept_only_loss": shares @ loss.values(np.array([constant]), targets),
        "auc": auc_of(ranks_of(linear), targets, shares)[0] if loss.has_classes else None,
        "mean_absolute_error": None if loss.has_classes else shares @ np.abs(targets - loss.predict(linear)),
        "constant": constant,
    }


def mu_lower_bound(linear: Floats, targets: Floats, weights: Floats) -> float:
    """The paper's μ is the largest ratio, over all coefficients, of the margins on one side to those on the other."""
    margins = linear * (2 * targets - 1)
    sides = np.dot(weights, np.maximum(margins, 0)), -np.dot(weights, np.minimum(margins, 0))
    return max(sides) / min(sides) if max(sides) else 1.0


def ranks_of(scores: Floats) -> NDArray[np.intp]:
    """From 0, and the same for equal scores."""
    ranks, ordered = np.zeros(len(scores), np.intp), scores[order := scores.argsort()]
    ranks[order[1:]] = (ordered[1:] != ordered[:-1]).cumsum()
    return ranks


def auc_of(ranks: NDArray[np.intp], labels: Floats, shares: Floats) -> tuple[float, Floats, Floats]:
    """Ties count half. It also gives, for each rank, its share of the positive rows and the negative share it beats."""
    positive, negative = np.bincount(ranks, ones := shares * labels), np.bincount(ranks, shares - ones)
    positive, beaten = positive / positive.sum(), ((below := negative.cumsum()) - negative / 2) / below[-1]
    return min(positive @ beaten, 1.0), positive, beaten
