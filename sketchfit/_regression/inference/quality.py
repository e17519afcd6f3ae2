"""Computes how well a model fits the rows that it was fitted on.

Each function takes the rows of many windows at once, and `segments` says which belong to which. `linear` has the rows'
linear predictions, and `shares` their shares of their window's weight.

## Quality

A snapshot's `quality` scores the model on the rows that it was fitted on, so it is optimistic. Its field `in_sample` is
true as a reminder.

- `loss`: the mean loss, without penalties.
- `intercept_only_loss`, `constant`: the mean loss and the intercept of the best constant prediction, which a useful
  model must beat. Like the model, it is fitted with any exposure or offset.
- `auc` for logistic loss, and `mean_absolute_error` for the other losses.
- `dispersion`: for Poisson, gamma and Tweedie loss, and with trials, Pearson's χ² divided by the number of rows less
  the number of parameters. With weights, their sum counts as the number of rows.
- `weight`: with `--weight_field`, the sum of the weights. With `--trials_field`, the number of trials.

Unless the window is exact, the scores are estimated from the sketch's sample, except for the losses of least squares.
They are also estimates in a window that was fitted on its distinct rows, if its label has many values. `quality_errors`
then has their sketch errors. Such an error is null if one row that was not sampled could change the score altogether.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sketchfit._base.jit import kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.segments import Segments
from sketchfit._sketch.lanes import Words


def qualities_of(
    linear: Floats,
    targets: Floats,
    shares: Floats,
    segments: Segments,
    loss: Loss,
    constants: Floats,
    offsets: Floats | None = None,
) -> list[dict[str, Any]]:
    """Each window's field `quality`: the mean loss of its model and of its best constant, and its AUC or mean error.

    `constants` has the intercept of each window's best model without features.
    """
    baseline = segments.per_row(constants) + (0 if offsets is None else offsets)
    losses = (segments.sums(shares * loss.values(each, targets)).tolist() for each in (linear, baseline))
    if loss.predicts_probability:
        others = aucs_of(linear, targets, shares, segments, segments.order(linear))[0]
    else:
        others = segments.sums(shares * np.abs(targets - loss.predict(linear)))
    return [
        {
            "in_sample": True,
            "loss": own,
            "intercept_only_loss": flat,
            "auc": other if loss.predicts_probability else None,
            "mean_absolute_error": None if loss.predicts_probability else other,
            "constant": constant,
        }
        for own, flat, other, constant in zip(*losses, others.tolist(), constants.tolist(), strict=True)
    ]


def mu_lower_bounds(linear: Floats, targets: Floats, shares: Floats, segments: Segments) -> Floats:
    """Each window's lower bound on μ, a measure of how large a sketch of two classes must be to give a good fit.

    μ is the largest ratio, over all models, of the summed margins of the rows that are classified rightly to those of
    the rows that are classified wrongly. The bound is that ratio for this model, or its reciprocal if that is larger.
    """
    margins = shares * linear * (2 * targets - 1)
    sides = np.array([segments.sums(np.maximum(each, 0)) for each in (margins, -margins)])
    return np.where(sides.any(axis=0), sides.max(axis=0) / sides.min(axis=0), 1.0)


def aucs_of(scores: Floats, labels: Floats, shares: Floats, segments: Segments, order: Words) -> tuple[Floats, Floats]:
    """Each window's AUC, given the `order` of its scores. It is NaN for a window of one class.

    It also gives, for each class and row, the share of the window that is of that class and scores lower.
    Ties count half.
    """
    areas, below = np.empty(len(segments)), np.empty((2, len(scores)))
    _aucs(order, segments.bounds, *(read_only(each, np.float64) for each in (scores, labels, shares)), areas, below)
    return np.minimum(areas, 1.0), below


@kernel
def _aucs(
    order: Words, bounds: Words, scores: Floats, labels: Floats, shares: Floats, areas: Floats, below: Floats
) -> None:
    """Fills in `areas` and `below`, the two results of `aucs_of`."""
    for window in range(len(areas)):
        negative = positive = zeros = ones = area = 0.0
        first, end = bounds[window], bounds[window + 1]
        for at in range(first, end):
            row = order[at]
            zeros, ones = zeros + shares[row] * (1 - labels[row]), ones + shares[row] * labels[row]
            if at + 1 == end or scores[order[at + 1]] != scores[row]:  # the last of a run of ties
                for tied in range(first, at + 1):
                    below[0, order[tied]], below[1, order[tied]] = negative + zeros / 2, positive + ones / 2
                area += ones * (negative + zeros / 2)
                negative, positive, zeros, ones, first = negative + zeros, positive + ones, 0.0, 0.0, at + 1
        areas[window] = area / (negative * positive)
