"""Decides how far to weaken the prior for a key whose coefficients it would otherwise move too far.

Under `--shrink_keys`, a prior draws each key's coefficients towards the mean of all keys. A key's strength is the share
of the prior's precision that it gets, from 0 to 1. Two kinds of key get less than 1: a large key, which may move only
by one standard error of its own fit, and an outlier, whose own fit is further from the mean than the prior allows.

A key's own fit is its fit without a prior. Its effective rows are its number of rows, or about four times its number of
positive outcomes if those are rare.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtri

from sketchfit._base.weighted import Floats
from sketchfit._regression.shrinking.key_rows import KeyRows
from sketchfit._regression.shrinking.noise import Noise

LARGE = 300
"""The effective rows per coefficient from which a key is large: the prior moves it by one standard error at most."""

# The test for an outlier, for least squares and for the other losses. The first number is the quantile of distances
# from the prior's mean that the key must exceed. The second is how many more rows than parameters it must have, since
# with fewer, one extreme row could make it look like an outlier.
_OUTLIER_OF_SQUARES, _OUTLIER = (0.99, 3), (0.9999, 5)
_LEAST_OUTLIER_STRENGTH = 0.01  # with no floor, the coefficients of a separable key would grow without bound
_WEAKEST = -40.0  # the logarithm of the least strength that `_greatest` tries


def shift_limits(rows: KeyRows, noise: Noise | None) -> Floats:
    """How far the prior may move each key from its own fit, in standard errors: 1 if it is large, and else more.

    `noise` is what all keys together say about the dispersion. If the loss assumes a dispersion of 1 and the data have
    more, weights above 1 overstate a key's effective rows, so those are scaled down.
    """
    inflation = np.clip(rows.totals / rows.counts, 1, noise.usual) if noise and not rows.loss.has_scale else 1
    return np.maximum(LARGE * rows.width * inflation / rows.effective_rows, 1)


def outlier_distances(rows: KeyRows, noise: Noise | None) -> Floats:
    """The squared distance from the prior's mean beyond which a key's own fit is an outlier."""
    if noise and not rows.loss.has_scale and noise.usual > 1:  # overdispersed counts have too many extreme rows
        return np.full(len(rows.segments), np.inf)
    if noise and rows.loss.is_quadratic:
        (quantile, least), spare = _OUTLIER_OF_SQUARES, rows.own_residuals[1]
    else:
        (quantile, least), spare = _OUTLIER, np.minimum(rows.effective_rows, rows.counts) - rows.width
    distances = rows.width * fdtri(rows.width, (noise.rows if noise else 1e4) + spare, quantile)
    return np.where(spare >= least, distances, np.inf)


def prior_strengths(
    current: Floats,
    gradients: Floats,
    hessians: Floats,
    limits: Floats,
    furthest: Floats,
    scale: float,
    is_quadratic: bool,
) -> Floats:
    """Each key's greatest strength, up to 1, that keeps a large key near its own fit and makes no key an outlier.

    `gradients` and `hessians` are those of each key's loss at its `current` coefficients, in coordinates in which the
    prior is a standard normal. `limits` are how far each key may move, and `furthest` how far it may lie from the mean,
    both squared. `scale` is the factor by which the prior's covariance has been narrowed.
    """
    is_limited = ((limits < LARGE) | np.isfinite(furthest)) & np.isfinite(hessians).all(axis=(1, 2))
    strengths, limited = np.ones(len(limits)), np.flatnonzero(is_limited)
    limits = np.where(limits < LARGE, limits, np.inf)  # a very wide limit counts as none
    if not len(limited):
        return strengths
    curvatures, axes = np.linalg.eigh(hessians[limited])
    pulls = (hessians[limited] @ current[limited, :, None])[:, :, 0] - gradients[limited]
    is_determined = curvatures > 1e-13 * curvatures[:, -1:]
    curvatures = np.where(is_determined, curvatures, 1)
    # The squared distance of each key's own fit from the prior's mean, in standard errors, along each axis.
    distances = is_determined * (pulls[:, None] @ axes)[:, 0] ** 2 / curvatures
    # The further out an outlier lies, the more its prior is widened. At most, it is widened until the key's squared
    # distance is that of a typical draw from it, which is the number of parameters.
    beyond = (distances * scale / (curvatures + scale)).sum(axis=1) / furthest[limited]
    allowed = np.maximum(furthest[limited] / np.maximum(beyond, 1), current.shape[1])

    # The greatest strength at which a key is no outlier, and the greatest at which it moves no more than its limit.
    for_usual = _greatest(lambda own: (distances * own * scale / (curvatures + own * scale)).sum(axis=1) <= allowed)
    for_near = _greatest(lambda own: (distances * (own / (curvatures + own)) ** 2).sum(axis=1) <= limits[limited])
    for_usual = np.maximum(for_usual, 0 if is_quadratic else _LEAST_OUTLIER_STRENGTH)
    strengths[limited] = np.minimum(for_usual * scale ** (1 - for_usual), for_near)  # an outlier's prior is not scaled
    return strengths


def _greatest(holds: Callable[[Floats], NDArray[np.bool_]]) -> Floats:
    """Finds by bisection each key's greatest strength, up to 1, for which a condition holds.

    `holds` takes a column of strengths, and returns for each key whether the condition holds.
    """
    is_free = holds(np.ones((1, 1)))
    low, high = np.full(len(is_free), _WEAKEST), np.zeros(len(is_free))
    for _ in range(0 if is_free.all() else 40):
        is_met = holds(np.exp(middle := (low + high) / 2)[:, None])
        low, high = np.where(is_met, middle, low), np.where(is_met, high, middle)
    return np.where(is_free, 1, np.exp(low))
