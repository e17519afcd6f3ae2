"""The anytime-valid t-test of Lindon, Ham, Tingley and Bojinov (arXiv:2210.08589), and its confidence sequence.

With n rows, ν degrees of freedom and r = g / (g + n), the evidence against a coefficient of 0 is

    E = √r × ((ν + t²) / (ν + r t²))^((ν + 1) / 2).

Where the coefficient is 0, the chance that E ever reaches 1 / α, as rows are added, is at most α. That is exact for
normal noise and a suitable design, and holds in the limit of many rows otherwise. Here n is `count`, ν is `freedom`,
t is `size` and g is `_PRECISION`.
"""

from __future__ import annotations

import math

_PRECISION = 300.0
"""The test's tuning constant g.

Any fixed value is valid. With this one, the critical value of t is high while rows are few, and lowest at about 2,500.
"""


def sequential_p_value(size: float, count: float, freedom: float) -> float:
    """The two-sided p-value of the t statistic `size`, which stays valid however often the test is repeated."""
    if not (count > 0 and freedom > 0):
        return 1.0
    growth, relative = count / _PRECISION, min(size * size / freedom, 1e100)
    ratio = math.log1p(relative) - math.log1p(relative / (1 + growth))
    return math.exp(min(math.log1p(growth) - (freedom + 1) * ratio, 0) / 2)


def sequential_critical_value(chance: float, count: float, freedom: float) -> float:
    """The critical value of t at which `sequential_p_value` equals `chance`. It is infinite with too few rows."""
    if not (count > 0 and freedom > 0):
        return math.inf
    growth = count / _PRECISION
    tail_term = -math.expm1((2 * math.log(chance) - math.log1p(growth)) / (freedom + 1))
    room = growth / (1 + growth) - tail_term
    return math.sqrt(freedom * tail_term / room) if room > 0 else math.inf
