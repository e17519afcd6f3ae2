"""Random terms, each with a plain Python function that computes it, and models of them that need no fit."""

import json
import math
import operator
import random
from typing import NamedTuple

import numpy as np

from sketchfit import Snapshot
from sketchfit._events.spec import EventSpec
from sketchfit._terms.reading import TermReading

FIELDS = ("a", "b", "Unit Price", "size (m)")
ORDINARY = (0, 1, -1, 2, 3, 0.5, -2.25, 0.3, 7.1, 12.75, 100, -41.3)
EXTREME = (1e-320, -1e-200, 1e-160, 1e-30, 9e14, -9e14, 1e16, 1e300, math.inf, math.nan, 800, -800)
_SUMS = {"+": operator.add, "-": operator.sub}
_PRODUCTS = {"*": operator.mul, "/": operator.truediv}
_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_FUNCTIONS = {"log": math.log, "log1p": math.log1p, "sqrt": math.sqrt}
COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)


class Expression(NamedTuple):
    text: str
    level: int
    """How tightly its outermost operator binds."""
    compute: object
    """From a row and `nudge`, which stands for the rounding of a function. It raises where there is no value."""

    def within(self, level):
        """With brackets only where precedence needs them."""
        return self.text if self.level >= level else f"({self.text})"


def _limited(value, limit=1e15):
    if not abs(value) <= limit:
        raise OverflowError
    return value


def expression(rng: random.Random, depth: int) -> Expression:
    """It always names a field."""
    if depth == 0:
        name = rng.choice(FIELDS)
        return Expression(name, ATOM, lambda row, nudge: _limited(row[name]))
    inner, kind, space = expression(rng, depth - 1), rng.randrange(10), rng.choice(["", "", " "])
    if kind < 5:
        text = rng.choice(["1", "2", "0.5", "1e-3", "10", "2.5E+1"])
        number = Expression(text, ATOM, lambda row, nudge: float(text))
        other = number if rng.random() < 0.35 else expression(rng, rng.randrange(depth))
        left, right = (inner, other) if rng.random() < 0.6 else (other, inner)
        level, signs = [(SUM, _SUMS), (SUM, _SUMS), (PRODUCT, _PRODUCTS), (PRODUCT, _PRODUCTS), (0, _COMPARISONS)][kind]
        apply = signs[sign := rng.choice([*signs])]
        first = left.within(ATOM if level == COMPARISON and left.level in (COMPARISON, PRODUCT) else level)
        return Expression(
            f"{first}{space}{sign}{space}{right.within(ATOM if right.level == PRODUCT > level == 0 else level + 1)}",
            level,
            lambda row, nudge: _limited(float(apply(left.compute(row, nudge), right.compute(row, nudge))), 1e100),
        )
    if kind == 5:
        return Expression(f"-{inner.within(SIGN)}", SIGN, lambda row, nudge: -inner.compute(row, nudge))
    if kind == 6:
        text, exponent = rng.choice([("2", 2), ("3", 3), ("-1", -1), ("0.5", 0.5), ("-1.5", -1.5), ("(1/3)", 1 / 3)])
        return Expression(
            f"{inner.within(ATOM)}{rng.choice(['^', '**'])}{text}",
            POWER,
            lambda row, nudge: _limited(math.pow(inner.compute(row, nudge), exponent) * nudge()),
        )
    if kind == 7:
        low, high = rng.choice([(-1, 2), (0.3, math.inf), (-math.inf, 5)])
        return Expression(
            f"clip({inner.text},{space}{low},{high})",
            ATOM,
            lambda row, nudge: _limited(min(max(inner.compute(row, nudge), low), high)),
        )
    name = rng.choice([*_FUNCTIONS])
    return Expression(
        f"{name}({inner.text})",
        ATOM,
        lambda row, nudge: _limited(_FUNCTIONS[name](inner.compute(row, nudge)) * nudge()),
    )


def expected(term: Expression, rows: list[dict]) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN where there is none, and the rows in which a function's last bits do not decide them."""
    rng = random.Random(0)

    def value(row, size):
        try:
            return _limited(term.compute(row, lambda: 1 + size * rng.uniform(-1, 1)))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    exact, *nudged = (np.array([value(row, size) for row in rows], float) for size in (0, *[1e-12] * 8))
    return exact, np.isclose(nudged, exact, rtol=1e-10, atol=1e-10, equal_nan=True).all(axis=0)


def rows_of(rng: random.Random, values, count: int) -> list[dict]:
    return [{name: None if rng.random() < 0.03 else float(rng.choice(values)) for name in FIELDS} for _ in range(count)]


def model_of(features, coefficient=1.0, loss="squared", **options) -> Snapshot:
    """A snapshot in which every coefficient is the same, as a run on a file of `FIELDS` would write it."""
    reading = TermReading(has_seen_columns=True)
    encoding = EventSpec(label="y", features=features, loss=loss, _reading=reading, **options).feature_encoding
    coefficients = dict.fromkeys((name for name in encoding.names if name != "(offset)"), coefficient)
    fields = {"format_version": 3, "loss": loss, "intercept": 0.0, "coefficients": coefficients}
    fields |= {"options": {"power": 1.5 if loss == "tweedie" else None}, "reading": reading.stored()}
    return Snapshot(fields | {"encoding": json.loads(encoding.to_json())})


NESTINGS = ("clip({},-5,5)", "log({}+3)", "sqrt({}+1)", "b/({}+9)", "({}+1)^0.5", "log1p({})", "({}>0.3)*b", "-({})*b")


def nested(form: str, depth: int) -> str:
    return "a" if depth == 0 else form.format(nested(form, depth - 1))
