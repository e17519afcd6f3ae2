"""Writes arithmetic in the SQL that DuckDB and PostgreSQL share.

PostgreSQL fails a whole query if one product, quotient or power overflows or underflows, so these expressions check
their operands first. A term is the formula of a feature, and its factors are the parts that it multiplies.
`MAX_MAGNITUDE` is the largest size of a value that a sketch accepts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce

from sketchfit._sketch.rows import MAX_MAGNITUDE

MAX_STEP = 1e100
"""The limit of a product or a quotient within a term. Two such values can still be multiplied."""

NEGLIGIBLE = 1e-60
"""The size below which a factor counts as 0. Three factors and a coefficient can then be multiplied safely."""

# `using` makes a subquery only if a value has more characters than the first, and the expression more than the second.
_LONGEST_REPEATED, _LONGEST_INLINE = 500, 4000
_LEAST = "5e-324"  # the smallest positive double


def sql_number(value: float) -> str:
    """A number in SQL. It has an exponent, or DuckDB would take it for a decimal."""
    return text if "e" in (text := repr(float(value))) else f"{text}e0"


def as_double(sql: str) -> str:
    return f"CAST({sql} AS DOUBLE PRECISION)"


def using(form: Callable[..., str], *values: str) -> str:
    """Builds the SQL `form(*values)`, and names long values in a subquery so that they are not repeated.

    Nested terms would otherwise grow exponentially. The subquery has `OFFSET 0`, without which PostgreSQL would put the
    values back in the place of their names.
    """
    if len(inline := form(*values)) <= _LONGEST_INLINE or max(map(len, values)) <= _LONGEST_REPEATED:
        return inline
    names = [f'"(value {place})"' for place in range(len(values))]
    columns = ", ".join(f"{value} AS {name}" for value, name in zip(values, names, strict=True))
    return f'(SELECT {form(*names)} FROM (SELECT {columns} OFFSET 0) AS "(step)")'


def admitted(least: float, value: str) -> str:
    """SQL for a value that is NULL beyond `MAX_MAGNITUDE`, and 0 below `least`, where a product could underflow."""
    small = f"WHEN ABS({value}) < {least:g} THEN 0 " * bool(least)
    return f"CASE {small}WHEN ABS({value}) <= {MAX_MAGNITUDE:g} THEN {value} END"


def comparison(sign: str, left: str, right: str) -> str:
    """SQL for a comparison as the number 1 or 0."""
    return as_double(f"CAST({left} {'=' if sign == '==' else sign} {right} AS INTEGER)")


def product(left: str, right: str) -> str:
    """SQL for a product, which is 0 where it would underflow, and NULL beyond `MAX_STEP`."""
    vanishes = f"ABS({left}) < {_LEAST} / LEAST(GREATEST(ABS({right}), {_LEAST}), 1)"
    return f"CASE WHEN {vanishes} THEN 0 * {right} WHEN ABS({left} * {right}) <= {MAX_STEP:g} THEN {left} * {right} END"


def product_of(factors: Sequence[str]) -> str:
    """SQL for the product of a feature's factors. Each must already be 0 if it is smaller than `NEGLIGIBLE`."""
    if len(factors) <= 3:
        return using(partial(admitted, 0), " * ".join(factors))
    return using(partial(admitted, NEGLIGIBLE), reduce(partial(using, product), factors))


def quotient(left: str, right: str) -> str:
    """SQL for a quotient, which is 0 where it would underflow, and NULL beyond `MAX_STEP` or for a divisor of 0."""
    vanishes = f"ABS({left}) < {_LEAST} * GREATEST(ABS({right}), 1)"
    cases = f"WHEN {vanishes} THEN 0 WHEN ABS({left}) <= {MAX_STEP:g} * ABS({right}) THEN {left} / {right}"
    return f"CASE WHEN {right} != 0 THEN CASE {cases} END END"


def power(exponent: float, base: str) -> str:
    """SQL for a power, which is 0 where it would underflow, and NULL beyond `MAX_MAGNITUDE`."""
    value = f"POWER({base}, {sql_number(exponent)})"
    if not exponent:
        return value
    # The bases whose powers are 1e-320, which is about to underflow, and just over 1e15.
    vanishing, largest = (sql_number(10 ** min(digits / exponent, 200)) for digits in (-320, 15 + 1e-12))
    beyond, within = ("<", "<=") if exponent > 0 else (">", ">=")
    return f"CASE WHEN ABS({base}) {beyond} {vanishing} THEN 0 WHEN ABS({base}) {within} {largest} THEN {value} END"


def root(value: str) -> str:
    """SQL for a square root, which is NULL beyond `MAX_MAGNITUDE`."""
    return f"CASE WHEN {value} <= {MAX_MAGNITUDE**2:g} THEN SQRT({value}) END"


def log1p(value: str) -> str:
    """The logarithm of 1 plus a value. A tiny value is returned as it is, because adding 1 would lose it."""
    return f"CASE WHEN ABS({value}) < 1e-8 THEN {value} ELSE LN(1 + {value}) END"


def clipped(low: float, high: float, value: str) -> str:
    """SQL for a value that is kept between `low` and `high`. A limit beyond `MAX_MAGNITUDE` is ignored."""
    ends = ((sign, sql_number(end)) for sign, end in zip("<>", (low, high), strict=True) if abs(end) <= MAX_MAGNITUDE)
    cases = [f"WHEN {value} {sign} {end} THEN {end}" for sign, end in ends]
    return f"CASE {' '.join(cases)} WHEN ABS({value}) <= {MAX_MAGNITUDE:g} THEN {value} END"
