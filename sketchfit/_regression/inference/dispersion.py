"""Estimates Pearson's dispersion: how many times as much the targets vary as the loss assumes.

## Overdispersion

The dispersion is how many times as much the counts vary as the loss assumes. Without `--robust_errors`, a Poisson model
or one with trials gets the warning `overdispersed` if its dispersion is over 1.2, by more than chance explains. With
trials, that happens when the rows' rates differ in ways that the features do not explain. With trials, the dispersion
is Pearson's χ², divided by the number of rows that have trials less the number of parameters. A large window estimates
from its sample how many rows have trials.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.inference.sampled_sums import NUDGE, SampledRows, variance_of


class Dispersion(NamedTuple):
    """A window's dispersion, which is NaN if it is unknown, with two measures of its noise."""

    value: float = math.nan
    error: float = 0.0
    """How far the value is likely to be from that of all rows, because it was estimated from a sample."""
    by_chance: float = 0.0
    """The dispersion's standard deviation if the targets were truly Poisson or binomial."""


def binomial_noise(information: Floats, trials: Floats) -> Floats:
    """The variance of each row's term of Pearson's χ², if its successes are binomial. `information` is p(1 - p)."""
    return np.where(trials > 0, np.maximum(2 + (1 / information - 6) / trials, 0), 0)


def dispersion_of(
    parts: Iterable[SampledRows], loss: SmoothLoss, covariance: Floats | None, absorbed: float = 0, rows: float = 0
) -> Dispersion:
    """Estimates the dispersion from a window's rows, or from independent samples (`parts`) of them.

    `covariance` says how the fit's coefficients vary around those of a fit on all rows, and is None if they are exact.
    `absorbed` is the degrees of freedom that fixed effects take. A weight counts as that many rows, unless it is a
    number of trials: then `rows` counts the rows with any trials.
    """
    squares = total = variance = chance = counted = 0.0
    slope = np.zeros(1)
    for part in parts:
        own, width = part.weights * loss.pearson(part.linear, part.targets), part.rows.shape[1]
        squares, total = squares + (estimate := float(part.stands_for @ own)), total + part.total
        if loss.has_trials:
            chance += float(part.stands_for @ binomial_noise(loss.information(part.linear, part.targets), part.weights))
            counted += float(part.stands_for @ (part.weights > 0))
        elif not loss.has_scale:
            squared = part.whole_weights * (part.whole_weights if part.sample else part.weights)
            chance += float(squared @ (2 + 1 / loss.information(part.linear, part.targets)))
        if part.sample:  # correct the sample's sum by the exact sums of products of columns that the sketch keeps
            found = part.correction(own[None, None], np.zeros(1), np.zeros((width, 1)), with_target=True)
            squares += max(found.shifts[0, 0], -0.9 * estimate)
            variance += float(variance_of(found.errors[0, 0])) + (found.unseen_target[0] * estimate) ** 2
        if covariance is not None:  # a numerical derivative of the sum by the coefficients
            moved = part.weights * loss.pearson(part.linear + NUDGE, part.targets)
            slope = slope + part.stands_for * (moved - own) / NUDGE @ part.rows
    if covariance is not None:
        variance += float(slope @ covariance @ slope)
    if loss.has_trials:
        total, chance = rows, chance * rows / counted
    if not (freedom := total - width - absorbed) > 1e-12 * total:
        return Dispersion()
    return Dispersion(float(squares / freedom), math.sqrt(variance) / freedom, math.sqrt(chance) / freedom)
