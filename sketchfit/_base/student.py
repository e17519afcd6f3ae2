"""Two-sided tails of Student's t and of the normal distribution, without SciPy, which a snapshot's reader may lack."""

from __future__ import annotations

import math
from functools import lru_cache
from statistics import NormalDist

_AS_NORMAL = 1e7  # degrees of freedom, beyond which the normal distribution is used


def two_sided_p(size: float, freedom: float = math.inf) -> float:
    """The two-sided p-value of the t statistic `size`, with `freedom` degrees of freedom."""
    if freedom > _AS_NORMAL:
        return math.erfc(abs(size) / math.sqrt(2))
    if not 0 < (square := size * size) < math.inf:
        return float(square == 0)
    inner, outer, half = freedom / (freedom + square), square / (freedom + square), freedom / 2
    logarithm = math.lgamma(half + 0.5) - math.lgamma(half) - math.lgamma(0.5)
    front = math.exp(logarithm - half * math.log1p(square / freedom) + math.log(outer) / 2)
    if inner < (half + 1) / (half + 2.5):
        return front * _fraction(half, 0.5, inner) / half
    return 1 - 2 * front * _fraction(0.5, half, outer)


@lru_cache(maxsize=256)
def critical_value(chance: float, freedom: float = math.inf) -> float:
    """The critical value of t whose two-sided p-value is `chance`."""
    low = high = -NormalDist().inv_cdf(chance / 2)
    while two_sided_p(high, freedom) > chance and freedom <= _AS_NORMAL:
        low, high = high, 2 * high
    while high - low > 1e-13 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if two_sided_p(middle, freedom) > chance else (low, middle)
    return high


def _fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), summed from its far end."""
    value = 1.0
    for step in range(400, 0, -1):
        m = step // 2
        rise = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        value = 1 + rise * x / ((a + step - 1) * (a + step)) / value
    return 1 / value
