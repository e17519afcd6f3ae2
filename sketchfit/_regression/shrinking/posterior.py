"""Each key's best coefficients under a standard normal prior, by Newton's method for many keys at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtri

from sketchfit._base.weighted import Floats
from sketchfit._regression.shrinking.key_rows import KeyRows
from sketchfit._regression.shrinking.noise import Noise, dispersions_of

LARGE = 300
"""The effective rows per coefficient from which a key is large: the prior moves it by one standard error at most."""

_MOST_STEPS, _MOST_HALVINGS = 100, 50
_FREE_STEPS = 8  # after those a key's strength may only fall, or it could swing between two values for ever
_SETTLED = 1e-12  # the squared length of a step, in standard errors
# The quantile of distances from the prior's mean beyond which a key is an outlier, and the rows that it must have to
# spare, since with fewer one wild row could make it look so. A loss that is not quadratic needs more.
_OUTLIER_OF_SQUARES, _OUTLIER = (0.99, 3), (0.9999, 5)
_LEAST_OF_AN_OUTLIER = 0.01  # without a least strength, a separable key would run away
_WEAKEST = -40.0  # the logarithm of the least strength


class Modes(NamedTuple):
    """The keys' posterior modes. Each array has a row for each key."""

    coefficients: Floats
    strengths: Floats
    """The prior's precision: 1, or less for a large key that it would move too far, or for one unlike all others."""
    dispersions: Floats
    is_settled: NDArray[np.bool_]


def modes_of(rows: KeyRows, noise: Noise | None, scale: float | None, tolerance: float = _SETTLED) -> Modes:
    """Finds each key's posterior mode. A key that has converged is left alone, so that none depends on the others.

    `scale` is that of a learnt `Prior`. If it is None, the prior is not weakened for any key.
    """
    count, identity = len(rows.segments), np.eye(rows.width)
    modes = Modes(np.zeros((count, rows.width)), np.ones(count), np.ones(count), np.zeros(count, np.bool_))
    reaches = _shift_limits(rows, noise) if scale else np.full(count, np.inf)
    furthest = _outlier_distances(rows, noise) if scale else reaches
    active, used, is_near = np.arange(count), np.zeros(count), np.zeros(count, np.bool_)
    least = 0 if rows.loss.is_quadratic else _LEAST_OF_AN_OUTLIER
    starts_usual = bool(noise) and rows.loss.has_scale and not rows.loss.is_quadratic
    for number in range(_MOST_STEPS):
        linear = rows.linear(current := modes.coefficients[active])
        dispersions = dispersions_of(rows, linear, used, noise)
        if noise and starts_usual:  # on its way from the prior's mean, any far key would look noisy
            dispersions = np.where(is_near[active], dispersions, noise.usual)
        gradients, hessians = rows.derivatives(linear)
        # A large key's reach is in the standard errors of a fit without a prior, for which weights count as rows.
        classical = dispersions * rows.counts / rows.totals if rows.loss.has_scale else np.ones(len(active))
        gradients, hessians = gradients / dispersions[:, None], hessians / dispersions[:, None, None]
        limits = reaches[active] ** 2 * (classical / dispersions) ** (reaches[active] ** -2.0)
        strengths = _strengths(current, gradients, hessians, limits, furthest[active], scale or 1.0, least)
        if number >= _FREE_STEPS:
            strengths = np.minimum(strengths, modes.strengths[active])
        strengths = np.fmax(strengths, 1e-13 * np.trace(hessians, axis1=1, axis2=2))  # or rounding would hide it
        gradients += strengths[:, None] * current
        covariances = np.linalg.inv(hessians + strengths[:, None, None] * identity)
        steps = (covariances @ gradients[:, :, None])[:, :, 0]
        gains = (steps * gradients).sum(axis=1)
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


def _shift_limits(rows: KeyRows, noise: Noise | None) -> Floats:
    """How far the prior may move each key, in standard errors. Weights that only add noise do not make a key large."""
    inflation = np.clip(rows.totals / rows.counts, 1, noise.usual) if noise and not rows.loss.has_scale else 1
    return np.maximum(LARGE * rows.width * inflation / rows.effective_rows, 1)


def _outlier_distances(rows: KeyRows, noise: Noise | None) -> Floats:
    """The squared distance from the prior's mean beyond which a key's own fit is an outlier."""
    if noise and not rows.loss.has_scale and noise.usual > 1:  # overdispersed counts have too many wild rows
        return np.full(len(rows.segments), np.inf)
    if noise and rows.loss.is_quadratic:
        (quantile, least), spare = _OUTLIER_OF_SQUARES, rows.own_residuals[1]
    else:
        (quantile, least), spare = _OUTLIER, np.minimum(rows.effective_rows, rows.counts) - rows.width
    distances = rows.width * fdtri(rows.width, (noise.rows if noise else 1e4) + spare, quantile)
    return np.where(spare >= least, distances, np.inf)


def _strengths(
    current: Floats, gradients: Floats, hessians: Floats, limits: Floats, furthest: Floats, scale: float, least: float
) -> Floats:
    """The strongest prior, up to 1, that keeps a large key near its own fit, and under which no key is an outlier.

    `limits` are how far each key may move, and `furthest` how far it may lie from the mean, in squared standard errors.
    An outlier keeps the `least` share of the unscaled prior.
    """
    is_limited = ((limits < LARGE) | np.isfinite(furthest)) & np.isfinite(hessians).all(axis=(1, 2))
    strengths, large = np.ones(len(limits)), np.flatnonzero(is_limited)
    limits = np.where(limits < LARGE, limits, np.inf)
    if not len(large):
        return strengths
    curvatures, axes = np.linalg.eigh(hessians[large])
    pulls = (hessians[large] @ current[large, :, None])[:, :, 0] - gradients[large]
    is_told = curvatures > 1e-13 * curvatures[:, -1:]
    curvatures = np.where(is_told, curvatures, 1)
    distances = is_told * (pulls[:, None] @ axes)[:, 0] ** 2 / curvatures  # from the prior's mean, along each axis
    # The further out an outlier lies, the less it is like the others, until the prior is as wide as its distance.
    beyond = (distances * scale / (curvatures + scale)).sum(axis=1) / furthest[large]
    allowed = np.maximum(furthest[large] / np.maximum(beyond, 1), current.shape[1])

    for_usual = _greatest(lambda own: (distances * own * scale / (curvatures + own * scale)).sum(axis=1) <= allowed)
    for_near = _greatest(lambda own: (distances * (own / (curvatures + own)) ** 2).sum(axis=1) <= limits[large])
    for_usual = np.maximum(for_usual, least)
    strengths[large] = np.minimum(for_usual * scale ** (1 - for_usual), for_near)  # an outlier's prior is not scaled
    return strengths


def _greatest(holds: Callable[[Floats], NDArray[np.bool_]]) -> Floats:
    """Each key's greatest strength, up to 1, for which a condition holds. It is given a column of strengths."""
    is_free = holds(np.ones((1, 1)))
    low, high = np.full(len(is_free), _WEAKEST), np.zeros(len(is_free))
    for _ in range(0 if is_free.all() else 40):
        is_met = holds(np.exp(middle := (low + high) / 2)[:, None])
        low, high = np.where(is_met, middle, low), np.where(is_met, high, middle)
    return np.where(is_free, 1, np.exp(low))
