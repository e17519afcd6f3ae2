"""Finds each key's best coefficients under the prior of `--shrink_keys`, by Newton's method for many keys at once.

The prior is a normal distribution of the coefficients, which draws each key towards the mean of all keys. The best
coefficients are the mode of the posterior. The rows come in coordinates in which the prior is a standard normal. A
key's dispersion is how much its rows vary around its model, and is estimated along the way.

A key's strength is the share of the prior's precision that it gets. That is less than 1 for a key with many rows, which
may move only by one standard error from its own fit, and for an outlier, whose own fit is far from the other keys'.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.shrinking.key_rows import KeyRows
from sketchfit._regression.shrinking.noise import Noise, dispersions_of
from sketchfit._regression.shrinking.weakening import outlier_distances, prior_strengths, shift_limits

_MOST_STEPS, _MOST_HALVINGS = 100, 50
_FREE_STEPS = 8  # after this many steps a key's strength may only fall, or it could swing between two values for ever
_SETTLED = 1e-12  # a key has converged once its step's squared length, in standard errors, is below this


class Modes(NamedTuple):
    """The keys' posterior modes. Each array has a row for each key."""

    coefficients: Floats
    strengths: Floats
    """The share of the prior's precision that each key gets: 1, or less for a large key or an outlier."""
    dispersions: Floats
    is_settled: NDArray[np.bool_]
    """Whether each key's iteration has converged."""


def modes_of(rows: KeyRows, noise: Noise | None, scale: float | None, tolerance: float = _SETTLED) -> Modes:
    """Finds each key's posterior mode. A key that has converged is left alone, so that none depends on the others.

    `noise` is what all keys together say about the dispersion, or None to take it as 1. `scale` is the factor by which
    the prior's learnt covariance was multiplied (`Prior.scale`). If it is None, every key gets the full prior.
    Otherwise `weakening.py` decides each key's strength.
    """
    count, identity = len(rows.segments), np.eye(rows.width)
    modes = Modes(np.zeros((count, rows.width)), np.ones(count), np.ones(count), np.zeros(count, np.bool_))
    # How many standard errors the prior may move each key, and the squared distance from the prior's mean beyond which
    # a key is an outlier.
    reaches = shift_limits(rows, noise) if scale else np.full(count, np.inf)
    furthest = outlier_distances(rows, noise) if scale else reaches
    # The keys that have not converged, the degrees of freedom that their fits use, and which keys have come within
    # a standard error of their mode.
    active, used, is_near = np.arange(count), np.zeros(count), np.zeros(count, np.bool_)
    is_quadratic = rows.loss.is_quadratic
    starts_usual = bool(noise) and rows.loss.has_scale and not is_quadratic
    for number in range(_MOST_STEPS):
        linear = rows.linear(current := modes.coefficients[active])
        dispersions = dispersions_of(rows, linear, used, noise)
        if noise and starts_usual:  # a key that is still far from its mode would look noisier than it is
            dispersions = np.where(is_near[active], dispersions, noise.usual)
        gradients, hessians = rows.derivatives(linear)
        # The limit of a key with many rows is in the standard errors of a fit without a prior. Such a fit counts
        # weights as rows, and so has the `classical` dispersion, for which `limits` is corrected.
        classical = dispersions * rows.counts / rows.totals if rows.loss.has_scale else np.ones(len(active))
        gradients, hessians = gradients / dispersions[:, None], hessians / dispersions[:, None, None]
        limits = reaches[active] ** 2 * (classical / dispersions) ** (reaches[active] ** -2.0)
        strengths = prior_strengths(current, gradients, hessians, limits, furthest[active], scale or 1.0, is_quadratic)
        if number >= _FREE_STEPS:
            strengths = np.minimum(strengths, modes.strengths[active])
        strengths = np.fmax(strengths, 1e-13 * np.trace(hessians, axis1=1, axis2=2))  # less is lost in rounding
        gradients += strengths[:, None] * current
        covariances = np.linalg.inv(hessians + strengths[:, None, None] * identity)
        steps = (covariances @ gradients[:, :, None])[:, :, 0]
        gains = (steps * gradients).sum(axis=1)  # each step's squared length, in standard errors
        modes.coefficients[active] = _descend(rows, linear, current, steps, gains, strengths, dispersions)
        is_settled = (gains < tolerance) & (np.abs(dispersions / modes.dispersions[active] - 1) < tolerance**0.5)
        is_settled &= is_near[active] | (not starts_usual)
        is_near[active] |= gains < 1
        modes.strengths[active], modes.dispersions[active], modes.is_settled[active] = (
            strengths,
            dispersions,
            is_settled,
        )
        if not (going := ~is_settled & np.isfinite(gains)).any():
            break
        used = (rows.width - strengths * np.trace(covariances, axis1=1, axis2=2))[going]
        active, rows = active[going], rows.only(going)
    return modes


def _descend(
    rows: KeyRows, linear: Floats, current: Floats, steps: Floats, gains: Floats, strengths: Floats, dispersions: Floats
) -> Floats:
    """Takes each key's Newton step, halved until it lowers that key's objective. Tiny steps are taken unchecked."""
    lengths, doubtful = np.ones(len(steps)), gains > 1e-4
    if rows.loss.is_quadratic or not doubtful.any():
        return current - steps
    before = rows.losses(linear) / dispersions + strengths * (current**2).sum(axis=1) / 2
    for _ in range(_MOST_HALVINGS):
        tried = current - lengths[:, None] * steps
        after = rows.losses(rows.linear(tried)) / dispersions + strengths * (tried**2).sum(axis=1) / 2
        if not (doubtful := doubtful & ~(after <= before - 0.1 * lengths * gains)).any():
            break
        lengths[doubtful] /= 2
    return tried
