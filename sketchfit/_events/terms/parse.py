"""From the text of a feature to its term. Text that is no term is a field's name, so that any name can be one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sketchfit._base import elementary
from sketchfit._base.weighted import Floats
from sketchfit._events.terms.expansions import Bins, Category, Hashed, Spline
from sketchfit._events.terms.factors import (
    COMPARISONS,
    TIME_PARTS,
    Equals,
    Function,
    Number,
    TermFactor,
    TimePart,
    logarithm,
)
from sketchfit._events.terms.sources import sql_number
from sketchfit._events.values.spelling import PLAIN, UNLISTED
from sketchfit._events.values.time_text import TimeParser

USAGE = {
    "log": "log(NAME)",
    "log1p": "log1p(NAME)",
    "sqrt": "sqrt(NAME)",
    "clip": "clip(NAME,LOW,HIGH)",
    "bins": "bins(NAME,KNOT,...), with knots that ascend, or bins(NAME,n=COUNT)",
    "spline": "spline(NAME,KNOT,KNOT,KNOT,...), with knots that ascend, or spline(NAME,n=COUNT)",
    **{part: f"{part}(NAME)" for part in TIME_PARTS},
}

_CALL = re.compile(rf"({'|'.join(USAGE)}|)\((.*)\)", re.DOTALL)
_OPENING = re.compile(rf"(?<![\w.])(?:{'|'.join(USAGE)})\(")
_POWER = re.compile(rf"(.+?)\s*(?:\^|\*\*)\s*({PLAIN})", re.DOTALL)
_KNOTTED = {"bins": (Bins, 1), "spline": (Spline, 3)}  # with the fewest knots
_USUAL_COUNT = 5
_MOST_LENGTH = 2000


@dataclass(frozen=True)
class TermParser:
    levels: Mapping[str, Sequence[str]]
    widths: Mapping[str, int]
    knots: Mapping[str, Sequence[float]]
    """Those that were found. None at all mean that the text is a field's name."""
    times: TimeParser
    by_value: bool = False

    def factors(self, text: str) -> tuple[TermFactor, ...]:
        parts = [text] if text in self.levels or text in self.widths else split(text, r"(?<!\*)\*(?!\*)")
        return tuple(map(self._factor, parts if len(parts) > 1 and all(parts) else [text]))

    def _factor(self, text: str) -> TermFactor:
        if text in self.widths:
            return Hashed(text, Number(text), self.widths[text], self.by_value)
        if text in self.levels:
            inner = self.number(text)
            is_numeric = all(re.fullmatch(PLAIN, level) or level in UNLISTED for level in self.levels[text])
            return Category(text, inner if is_numeric else Number(text), tuple(self.levels[text]))
        return self._knotted(text) or self.number(text)

    def _knotted(self, text: str) -> TermFactor | None:
        name, (inner, *rest) = _call(text)
        if name not in _KNOTTED or not inner or not len(self.knots.get(text, [0])):
            return None
        (kind, fewest), count = _KNOTTED[name], re.fullmatch(r"n\s*=\s*([0-9]{1,3})", "".join(rest))
        if count or not rest:
            wanted = (int(count[1]) if count else _USUAL_COUNT) - (kind is Bins)
            return kind(text, self.number(inner), tuple(self.knots.get(text, ())), wanted) if wanted >= fewest else None
        knots = _numbers(rest)
        is_sound = len(knots) >= fewest and knots == sorted(set(knots)) and all(map(math.isfinite, knots))
        return kind(text, self.number(inner), tuple(knots), len(knots)) if is_sound else None

    def number(self, text: str) -> Number:
        if len(text) > _MOST_LENGTH or text.count("(") > 20:
            return Number(text)
        return self._comparison(text) or self._power(text) or self._function(text) or Number(text)

    def _comparison(self, text: str) -> Number | None:
        signs = list(_outside_calls(text, "|".join(COMPARISONS)))
        if len(signs) != 1 or not (left := text[: signs[0].start()].strip()) or text.startswith("("):
            return None
        sign, right = signs[0][0], text[signs[0].end() :].strip()
        if (limit := _numbers([right])) and math.isfinite(limit[0]):
            test = f"{{0}} {'=' if sign == '==' else sign} {sql_number(limit[0])}"
            sql = f"CAST(CAST({test} AS INTEGER) AS DOUBLE PRECISION)"
            return Function(text, self.number(left), partial(_compare, sign, limit[0]), sql)
        right = right[1:-1] if re.fullmatch(r"""(['"]).*\1""", right) else right
        return Equals(text, Number(left), right, float(sign == "==")) if right and sign in ("==", "!=") else None

    def _power(self, text: str) -> Number | None:
        if not (found := _POWER.fullmatch(text)) or not abs(exponent := float(found[2])) <= 100:
            return None
        domain = (">" if exponent < 0 else ">=", 0) if exponent % 1 else ("!=", 0) if exponent < 0 else None
        apply = partial(elementary.power, exponent=exponent)
        return Function(text, self.number(found[1]), apply, f"POWER({{0}}, {sql_number(exponent)})", domain)

    def _function(self, text: str) -> Number | None:
        name, (argument, *rest) = _call(text)
        if name is None or not argument:
            return None
        inner, limits = self.number(argument), _numbers(rest)
        if name == "clip" and len(limits) == 2 and limits[0] < limits[1]:
            ends = (
                f"WHEN {{0}} {sign} {sql_number(end)} THEN {sql_number(end)}"
                for sign, end in zip("<>", limits, strict=True)
                if math.isfinite(end)
            )
            return Function(
                text,
                inner,
                partial(_clip, limits[0], limits[1]),
                f"CASE WHEN FALSE THEN 0 {' '.join(ends)} ELSE {{0}} END",
            )
        if rest:
            return None
        if name in TIME_PARTS:
            return TimePart(text, Number(argument), name, self.times)
        return {
            "log": logarithm(text, inner),
            "log1p": Function(text, inner, elementary.log1p, "LN(1 + {0})", (">", -1)),
            "sqrt": Function(text, inner, np.sqrt, "SQRT({0})", (">=", 0)),
            "": None if type(inner) is Number else Function(text, inner, np.positive, "{0}"),
        }.get(name)


def split(text: str, mark: str) -> list[str]:
    """At each match of a pattern that is not inside a term's brackets."""
    ends = [0, *(end for found in _outside_calls(text, mark) for end in found.span()), len(text)]
    return [text[start:end].strip() for start, end in zip(ends[::2], ends[1::2], strict=True)]


def usage_of(text: str) -> str | None:
    """How to write the term that a text seems to be meant as."""
    return USAGE[found[0][:-1]] if (found := _OPENING.match(text)) else None


def _outside_calls(text: str, pattern: str) -> Iterator[re.Match[str]]:
    inside, depth, start = list[range](), 0, 0
    openings = {found.end() - 1 for found in _OPENING.finditer(text)}
    for at, letter in enumerate(text):
        if letter == "(" and (depth or at in openings):
            depth, start = depth + 1, start if depth else at
        elif letter == ")" and depth and not (depth := depth - 1):
            inside.append(range(start, at))
    return (found for found in re.finditer(pattern, text) if not any(found.start() in each for each in inside))


def _call(text: str) -> tuple[str | None, list[str]]:
    """A function's name, which is empty for brackets alone, and its arguments."""
    found = _CALL.fullmatch(text)
    return (found[1], split(found[2], ",")) if found else (None, [""])


def _numbers(texts: Sequence[str]) -> list[float]:
    """None at all, unless each text is one."""
    return [*map(float, texts)] if all(re.fullmatch(rf"{PLAIN}|-?inf", text) for text in texts) else []


def _compare(sign: str, limit: float, values: Floats) -> Floats:
    return COMPARISONS[sign](values, limit).astype(np.float64)


def _clip(low: float, high: float, values: Floats) -> Floats:
    return np.clip(values, low, high)
