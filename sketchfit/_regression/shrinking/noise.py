"""Estimates each key's dispersion, which is how much its rows vary around its model, for `--shrink_keys`.

That option shrinks each key's coefficients towards the mean of all keys, and shrinks a noisy key further.

The estimate is a weighted mean of the key's own dispersion and that of all keys, in which the latter counts as a number
of extra rows. For least squares, that number is chosen by maximum likelihood, so keys may differ in their noise by
orders of magnitude. For the other losses it is `_MOST_ROWS`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from sketchfit._base.weighted import Floats
from sketchfit._regression.shrinking.key_rows import KeyRows

# With a log link, a key's estimated dispersion depends on its fitted mean. Trusting that estimate with fewer extra rows
# would bias the mean of all keys. For least squares, the number is chosen among `_TRIED_ROWS`.
_MOST_ROWS = 200.0
_TRIED_ROWS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, _MOST_ROWS)
_LEAST_FREEDOM = 30  # the fewest residual degrees of freedom, over all keys, from which that number is chosen
_ROWS_UNLESS_LEARNT = 10.0  # the number of extra rows for least squares, if too few residuals are left to choose it


class Noise(NamedTuple):
    """The prior of the keys' dispersions: their `usual` value, and how strongly each key is drawn towards it."""

    usual: float
    rows: float
    """The prior's strength: the number of rows that the `usual` dispersion counts for, beside a key's own."""

    @staticmethod
    def assumed(usual: float, keys: KeyRows) -> Noise:
        """A prior of the default strength for this loss, for when the strength is not learnt."""
        return Noise(usual, _ROWS_UNLESS_LEARNT if keys.loss.is_quadratic else _MOST_ROWS)


def dispersions_of(keys: KeyRows, linear: Floats, used: Floats, noise: Noise | None) -> Floats:
    """Each key's dispersion, given the rows' `linear` predictions and the degrees of freedom that each fit has `used`.

    Least squares instead uses the residuals of a key's fit without shrinking. Those of a shrunk fit would make an
    unusual key look noisy, and so shrink it further.
    """
    if noise is None:
        return np.ones(len(used))
    pearson, freedom = keys.own_residuals if keys.loss.is_quadratic else (keys.pearson(linear), keys.counts - used)
    own = (noise.rows * noise.usual + pearson) / (noise.rows + np.maximum(freedom, 0))
    return own if keys.loss.has_scale else np.maximum(own, min(noise.usual, 1))


def likeliest_noise(keys: KeyRows) -> Noise | None:
    """The inverse gamma prior under which least squares' residuals are most likely, or None if there are too few."""
    squares, freedom = keys.own_residuals
    is_informative = (freedom > 0) & (squares > 1e-20 * keys.pearson(keys.offsets))  # a constant label tells nothing
    squares, freedom, rows = squares[is_informative], freedom[is_informative], np.array(_TRIED_ROWS)[:, None]
    if freedom.sum() < _LEAST_FREEDOM:
        return None
    low, high = (np.full(rows.shape, np.log(each(squares / freedom))) for each in (np.min, np.max))
    for _ in range(30):  # a bisection for the likeliest `usual` dispersion, for each of the `_TRIED_ROWS`
        usual = np.exp(middle := (low + high) / 2)
        is_low = (squares * (rows + freedom) / (rows * usual + squares)).sum(axis=1, keepdims=True) > freedom.sum()
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    likelihoods = gammaln((rows + freedom) / 2) - gammaln(rows / 2)
    likelihoods += (rows * np.log(rows * usual) - (rows + freedom) * np.log(rows * usual + squares)) / 2
    # A few keys are too little evidence that all keys have the same noise. So this takes the weakest prior that is
    # nearly as likely as the best.
    best = int(np.argmax((totals := likelihoods.sum(axis=1)) > totals.max() - 0.5))
    return Noise(float(usual[best, 0]), _TRIED_ROWS[best])
