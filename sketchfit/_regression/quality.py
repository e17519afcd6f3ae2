"""How well a model fits the rows that it was fitted on, as far as the estimate tells."""

from __future__ import annotations

from typing import Any

import numpy as np

from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Floats, weighted_quantile
from sketchfit._regression.solve import row_losses


def quality_of(predictions: Floats, targets: Floats, weights: Floats, options: FitOptions) -> dict[str, Any]:
    """The losses are means, without penalties."""
    shares = weights / weights.sum()
    if options.logistic:
        constant = np.log(shares @ targets) - np.log(shares @ (1 - targets))
    elif options.squared:
        constant = shares @ targets
    else:
        constant = weighted_quantile(targets, shares, options.quantile or 0.5)
    return {
        "in_sample": True,
        "loss": shares @ row_losses(predictions, targets, options),
        "intercept_only_loss": shares @ row_losses(np.full(len(targets), constant), targets, options),
        "auc": _auc(predictions, targets, shares) if options.logistic else None,
        "mean_absolute_error": None if options.logistic else shares @ np.abs(targets - predictions),
        "constant": constant,
    }


def mu_lower_bound(predictions: Floats, targets: Floats, weights: Floats) -> float:
    """The paper's μ is the largest ratio, over all coefficients, of the margins on one side to those on the other."""
    margins = weights * predictions * (2 * targets - 1)
    sides = np.maximum(margins, 0).sum(), np.maximum(-margins, 0).sum()
    return max(sides) / min(sides) if max(sides) else 1.0


def _auc(scores: Floats, labels: Floats, weights: Floats) -> float:
    """Ties count half."""
    ranks = np.searchsorted(np.sort(scores), scores)
    positive, negative = np.bincount(ranks, weights * labels), np.bincount(ranks, weights * (1 - labels))
    return min(positive @ (np.cumsum(negative) - negative / 2) / (positive.sum() * negative.sum()), 1.0)
