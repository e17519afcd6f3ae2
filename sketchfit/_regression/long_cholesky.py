"""Cholesky factorisation in double-double arithmetic, which keeps 32 digits as the sum of two floats (Dekker, 1971).

The matrix to factor is XᵀX, whose condition number is the square of that of the data X. With 16 digits, a collinear
column could not be told from a nearly collinear one, and a close fit would lose its residuals.
"""

from __future__ import annotations

import math

import numpy as np

from sketchfit._base.jit import helper, kernel
from sketchfit._base.weighted import Floats

# A column is collinear if the earlier ones leave less than this share of its variance. A smaller pivot would cost later
# columns their digits.
_EXPLAINED = 1e-29
_IMPOSSIBLE = 1e-9  # a pivot that is negative by more than this share of its variance cannot come from rounding
_SPLITTER = 2.0**27 + 1  # Dekker's constant, which splits a float into two halves whose products are exact


def long_cholesky(high: Floats, low: Floats) -> Floats | None:
    """The upper Cholesky factor of `high + low`, with a row of zeros for each column that earlier ones explain.

    None if the matrix is not positive semi-definite. It changes its arguments.
    """
    return np.triu(high) if _eliminate(high, low, high.diagonal().copy()) else None


@kernel
def _eliminate(high: Floats, low: Floats, variances: Floats) -> bool:
    """Factors `high + low` in place. Returns False if it is not positive semi-definite."""
    for at in range(len(high)):
        pivot, line, line_low = high[at, at], high[at], low[at]
        if pivot < -_IMPOSSIBLE * variances[at]:
            return False
        explained = pivot <= _EXPLAINED * variances[at] * (at + 1 < len(high))
        for later in range(at + 1, len(high)):
            if explained and line[later] ** 2 > _IMPOSSIBLE * variances[at] * abs(variances[later]):
                return False
            if not explained and line[later]:
                share = line[later] / pivot
                taken, taken_low = _times(share, 0.0, pivot, line_low[at])
                share_low = (line[later] - taken - taken_low + line_low[later]) / pivot
                _subtract(high[later, later:], low[later, later:], share, share_low, line[later:], line_low[later:])
        for later in range(at, len(high)):
            line[later] = 0.0 if explained else line[later] / math.sqrt(pivot)
    return True


@helper
def _subtract(high: Floats, low: Floats, factor: float, factor_low: float, line: Floats, line_low: Floats) -> None:
    """Subtracts `factor` × `line` from `high + low`, in double-double arithmetic."""
    for i in range(len(high)):
        taken, taken_low = _times(factor, factor_low, line[i], line_low[i])
        total, error = _plus(high[i], -taken)
        high[i], low[i] = _plus(total, error + low[i] - taken_low)


@helper
def _plus(a: float, b: float) -> tuple[float, float]:
    """The rounded sum of two floats, and its rounding error."""
    total = a + b
    return total, (a - (total - (total - a))) + (b - (total - a))


@helper
def _times(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    """The product of two double-double numbers, as a rounded product and a remainder."""
    a1, b1, product = a * _SPLITTER - (a * _SPLITTER - a), b * _SPLITTER - (b * _SPLITTER - b), a * b
    error = a1 * b1 - product + a1 * (b - b1) + (a - a1) * b1 + (a - a1) * (b - b1)
    return product, error + a * b_low + a_low * b
