"""Parses the text of a term, such as `log(price)*shop`, into the factors whose product it is.

There are two grammars. That of release 0.3, in `releases.py`, has no `+`, `-` or `/`, and stored models depend on it,
so it is tried first. It takes whatever it cannot parse for a field's name. If such a name is odd, which means that it
could be arithmetic as `price-usd` could, the text is also parsed by the full grammar of `syntax.py`. If
that fails, the text stays a name, and gets a `Doubt`: the reason to show if a row then lacks that field.

## Terms

A term computes features from the fields of its own row. Use one wherever `--features`, `EventSpec` or `Sketch` takes a
name. Terms nest, as in `spline(log(x),0,1,2)`. The label, exposure and offset may be terms that give one number, such
as `days/365`.

| Term | Gives |
| --- | --- |
| `log(x)`, `log1p(x)`, `sqrt(x)` | The natural logarithm of x and of 1 + x, and the square root |
| `a+b`, `a-b`, `-a`, `a/b`, `2*a` | Arithmetic, with numbers and brackets |
| `x^2`, `x^-0.5`, `x^(1/3)` | A power, whose exponent is a number |
| `clip(x,0,100)` | x, kept between two limits, which may be `-inf` or `inf` |
| `x>15`, `a>b`, `shop=='web'` | 1 or 0. The others are `>=`, `<`, `<=` and `!=`. |
| `hour(ts)`, `weekday(ts)`, `month(ts)` | 0 to 23, 0 (Monday) to 6, and 1 to 12, in `--timezone` |
| `bins(x,10,20)` | Three levels: under 10 (the baseline), 10 to under 20, and 20 or more |
| `spline(x,10,20,50)` | A natural cubic spline, which is straight outside its knots |
| `a*b` | A product, with a feature for each column of a category, bins or a spline |

A spline's k knots, at least three, give k − 1 features.

A value outside a term's domain, such as 0 for `log` or a divisor, is rejected as `outside_domain`. Terms give
bit-identical values on every machine, so a delete always cancels its insert. They are never run as code.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from sketchfit._base import elementary
from sketchfit._base.weighted import Floats
from sketchfit._terms import sql_forms, syntax
from sketchfit._terms.arithmetic import Computed, Constant, Operation
from sketchfit._terms.expansions import Bins, Category, Hashed, Spline
from sketchfit._terms.factors import (
    Doubt,
    Equals,
    Function,
    Number,
    SnappedToThresholds,
    TermFactor,
    TimePart,
    logarithm,
)
from sketchfit._terms.reading import TermReading
from sketchfit._terms.releases import call_of_0_3, factors_of_0_3, number_of_0_3
from sketchfit._terms.syntax import BRACKETS, COMPARISONS, NAME, NEGATIVE, NUMBER, TEXT, Node, TermError
from sketchfit._values.faults import quote
from sketchfit._values.short_floats import twins_of
from sketchfit._values.spelling import PLAIN, UNLISTED
from sketchfit._values.time_text import TimeParser

ORDINARY_NAME = re.compile(r"[^\W\d][\w. ]*")
"""The pattern of a field name that cannot be mistaken for a term."""

_OF_DIGITS = re.compile(r"[\d.*/ -]+")  # a column name such as `2024-05`
_UNKNOWN_CALL = re.compile(r"([\w.]+)\(.*\)", re.DOTALL)
_UNKNOWN_OPERATOR = re.compile(r"[\w)]\s*([%&|:=])+\s*[\w('\"]")
_SUM_OF_WORDS = re.compile(r"[\w. ]+(?:[-+/][\w. ]+){1,9}")
_BEYOND_SUMS = re.compile(r"[*^<>=!(),]")


@dataclass(frozen=True)
class TermParser:
    """Parses the texts of terms into factors. Its fields are the settings of a `FeatureEncoding`."""

    levels: Mapping[str, Sequence[str]]
    """The values of each categorical column."""
    widths: Mapping[str, int]
    """How many features each hashed column is spread over."""
    knots: Mapping[str, Sequence[float]]
    """The knots that were found for each `bins` or `spline`. An empty list means that the text is a field's name."""
    times: TimeParser
    by_value: bool
    """Whether a hashed column's `17.0` is hashed as `17`, and `True` as `true`."""
    label: str
    reading: TermReading
    """What else a term's meaning depends on: the release that began the sketch, and the input's columns and types."""

    def factors(self, text: str) -> tuple[TermFactor, ...]:
        """Parses a term into the factors whose product it is."""
        if text in self.levels or text in self.widths:
            return (self._factor(text, self.number),)
        parts = factors_of_0_3(text)
        if not self.reading.is_earlier and text not in self._names and not ORDINARY_NAME.fullmatch(text):
            bracketed = parts
            with suppress(TermError):
                bracketed = own if all(own := syntax.factors_of(text)) else parts
            if not any(map(self._is_expansion, bracketed)):
                return self._numbers(text, parts)
            return tuple(self._factor(part, partial(self._number_in_product, text)) for part in bracketed)
        return tuple(self._factor(part, self._as_in_0_3) for part in parts)

    def number(self, text: str) -> Number:
        """Parses a text that must give one number, such as a label or a function's argument."""
        return self._numbers(text, [text])[0]

    def tree(self, text: str) -> Node:
        """Parses a text by the usual rules of precedence. A known column is one name, even if it holds an operator."""
        return syntax.parse(text, self._whole_names)

    def _odd_names(self, parts: Sequence[str]) -> tuple[str, ...]:
        """The texts in these factors that release 0.3 took for names, except plain names and known columns."""
        names = (node.text for part in parts for node in number_of_0_3(part).walk() if node.kind == NAME)
        return tuple(name for name in dict.fromkeys(names) if name not in self._names and not _is_name(name))

    @cached_property
    def _names(self) -> frozenset[str]:
        """The input's columns whose names look like terms."""
        return frozenset(self.reading.names)

    @cached_property
    def _whole_names(self) -> list[str]:
        """The known columns that hold `+`, `-` or `/`, and that the tokenizer must not split."""
        return [name for name in self.reading.names if re.search("[-+/]", name) and not _BEYOND_SUMS.search(name)]

    def _is_expansion(self, text: str) -> bool:
        """Whether a factor makes several columns, as a category, a hashed column, bins and a spline do."""
        return text in self.levels or text in self.widths or self._knotted_call(text) is not None

    def _factor(self, text: str, number: Callable[[str], Number]) -> TermFactor:
        """Builds one factor of a product. `number` parses the text if the factor makes only one column."""
        if text in self.widths:
            return Hashed(text, Number(text), self.widths[text], self.by_value)
        if text in self.levels:
            levels = tuple(self.levels[text])
            is_numeric = all(re.fullmatch(PLAIN, level) or level in UNLISTED for level in levels)
            inner = self.number(text) if is_numeric else Number(text)
            return Category(text, inner, levels, self.reading.bits_in(inner.fields))
        if (node := self._knotted_call(text)) is None:
            return number(text)
        inner, count = self.number(node.parts[0].text), syntax.count_of(node)
        knots = tuple(syntax.numbers_of(node) if count is None else self.knots.get(text, ()))
        if node.kind == "spline":
            return Spline(text, inner, knots, count or len(knots))
        return Bins(text, self._snapped(inner, *knots), knots, count - 1 if count else len(knots))

    def _knotted_call(self, text: str) -> Node | None:
        """The tree of a call to `bins` or `spline`, or None if the text is not one."""
        node = call_of_0_3(text) if text.startswith(tuple(syntax.FEWEST_KNOTS)) else None
        return node if node and len(self.knots.get(text, [0])) else None

    def _number_in_product(self, whole: str, text: str) -> Number:
        """Parses a numeric factor of a product that makes several columns. A sum needs brackets there."""
        with suppress(TermError):
            if self.tree(text).kind in ("+", "-"):
                error = TermError("nothing can be added to a product of several columns, so put the sum in brackets")
                return self._as_in_0_3(text, _doubt(whole, error))
        return self.number(text)

    def _numbers(self, text: str, parts: Sequence[str]) -> tuple[Number, ...]:
        """Parses a text that gives one number into factors. `parts` are the factors as release 0.3 split them."""
        is_settled = self.reading.is_earlier or text in self._names or ORDINARY_NAME.fullmatch(text)
        if is_settled or _OF_DIGITS.fullmatch(text) or not (odd := self._odd_names(parts)):
            return tuple(map(self._as_in_0_3, parts))
        try:
            computed = self._computed(text)
        except TermError as error:
            return tuple(self._as_in_0_3(part, _doubt(text, error)) for part in parts)
        first, *others = factors = tuple(map(self._as_in_0_3, parts))
        if {name for factor in factors for name in factor.fields}.issuperset(computed.fields):
            return factors
        named = reduce(lambda left, right: Operation(text, left, "*", right), others, first)
        return (Computed(text, computed, named, odd, self.reading.has_seen_columns),)

    def _computed(self, text: str) -> Number:
        """Parses a text as arithmetic, or raises `TermError`."""
        computed = self._build(self.tree(text))
        if not computed.sources:
            raise TermError("it names no field")
        if self.label in computed.fields and text != self.label:
            raise TermError(f"the label {self.label!r} cannot be part of a feature")
        return computed

    def _as_in_0_3(self, text: str, doubt: Doubt | None = None) -> Number:
        """Parses a text as release 0.3 did. `doubt` is the hint to give if a row lacks one of its odd names."""
        return self._build(Node(NAME, text) if ORDINARY_NAME.fullmatch(text) else number_of_0_3(text), doubt, True)

    def _build(self, node: Node, doubt: Doubt | None = None, is_named: bool = False) -> Number:
        """Builds the factor for a syntax tree. `is_named` says that the tree follows the rules of release 0.3."""
        kind, text, build = node.kind, node.text, partial(self._build, doubt=doubt, is_named=is_named)
        if kind == NAME or (kind != NUMBER and text in self._names and not is_named):
            return self._field(text, doubt)
        if kind == TEXT:
            raise TermError(f"the text {text} can only be compared with a field, so put that comparison in brackets")
        if kind == NUMBER:
            if not abs(float(text)) <= sql_forms.MAX_STEP:
                raise TermError(f"the number {text} is beyond the limit of {sql_forms.MAX_STEP:g}", True)
            return Constant(text, float(text))
        if kind in syntax.FEWEST_KNOTS:
            raise TermError(f"{kind} makes several columns, so it can only be multiplied, outside brackets", True)
        first, last = node.parts[0], node.parts[-1]
        if kind in syntax.TIME_PARTS:
            return TimePart(text, self._field(first.text, doubt), kind, self.times)
        if compares_text(node):
            value = last.text[1:-1] if re.fullmatch(r"""(['"]).*\1""", last.text) else last.text
            field = self._field(first.text, doubt)
            return Equals(text, field, value, float(kind == "=="), self.reading.bits_in(field.fields))
        inner, limit = build(first), last.value if len(node.parts) == 2 else None
        if kind == BRACKETS:
            return Function(text, inner, np.positive, str) if is_named else inner
        if kind == NEGATIVE:
            return Operation(text, Constant("0", 0.0), "-", inner)
        if kind in COMPARISONS and limit is not None:
            in_sql = partial(sql_forms.comparison, kind, right=sql_forms.sql_number(limit))
            return Function(
                text, self._snapped(inner, limit), partial(_compare, kind, limit), in_sql, is_comparison=True
            )
        if kind in syntax.OPERATORS:
            sign = -1 if kind == "+" else 1  # `x+c` is 0 at x = -c, and `x-c` at x = c
            other = build(last)
            if kind not in "*/":
                inner = inner if limit is None else self._snapped(inner, sign * limit)
                other = other if first.value is None else self._snapped(other, sign * first.value)
            return Operation(text, inner, kind, other)
        return self._function(node, inner)

    def _function(self, node: Node, inner: Number) -> Function:
        """Builds the factor for a power, `clip`, `log`, `log1p` or `sqrt` of `inner`."""
        text = node.text
        if node.kind == "^":
            exponent = node.parts[1].value or 0.0
            domain = (">" if exponent < 0 else ">=", 0) if exponent % 1 else ("!=", 0) if exponent < 0 else None
            apply = partial(elementary.power, exponent=exponent)
            return Function(text, inner, apply, partial(sql_forms.power, exponent), domain)
        if node.kind == "clip":
            low, high = syntax.numbers_of(node)
            in_sql = partial(sql_forms.clipped, low, high)
            return Function(text, self._snapped(inner, low, high), partial(_clip, low, high), in_sql)
        return {
            "log": logarithm(text, inner),
            "log1p": Function(text, inner, elementary.log1p, sql_forms.log1p, (">", -1)),
            "sqrt": Function(text, inner, np.sqrt, sql_forms.root, (">=", 0)),
        }[node.kind]

    def _field(self, name: str, doubt: Doubt | None) -> Number:
        """The factor for a field, with a `Doubt` if its name looks like a mistyped term."""
        if self.reading.is_earlier or name in self._names or ORDINARY_NAME.fullmatch(name):
            return Number(name)
        if not _is_name(name):
            is_innocent = _SUM_OF_WORDS.fullmatch(name)  # the fault lies elsewhere in the text
            return Number(name, doubt=doubt._replace(is_certain=False) if doubt and is_innocent else doubt)
        if found := _UNKNOWN_CALL.fullmatch(name):
            reason = f"there is no function {found[1]!r}, only {', '.join(syntax.USAGE)}"
        elif found := _UNKNOWN_OPERATOR.search(name):
            reason = f"there is no operator {found[1]!r}, only {' '.join(syntax.OPERATORS)} ^"
        else:
            return Number(name)
        return Number(name, doubt=Doubt(f"{quote(name)} is not a valid term: {reason}", False))

    def _snapped(self, inner: Number, *thresholds: float) -> Number:
        """Wraps a factor so that a 32- or 16-bit float equals the threshold that it stands for.

        Such a float's 0.3 is not exactly 0.3. The factor is returned unchanged if no threshold has that problem.
        """
        bits = self.reading.bits_in(inner.fields)
        if bits is None or not inner.sources or not twins_of(thresholds, True):
            return inner
        return SnappedToThresholds(inner.text, inner, thresholds, bits)


def compares_text(node: Node) -> bool:
    """Whether a node compares a field with a text. A name after `==` is a text too, as in `shop==web`."""
    kinds = [part.kind for part in node.parts]
    return node.kind in ("==", "!=") and (kinds[1] == TEXT or kinds == [NAME, NAME])


def _is_name(text: str) -> bool:
    """Whether the full grammar reads a text as a single name."""
    with suppress(TermError):
        return bool(ORDINARY_NAME.fullmatch(text)) or syntax.parse(text).kind == NAME
    return False


def _doubt(text: str, error: TermError) -> Doubt:
    return Doubt(f"{quote(text)} is not a valid term: {error.reason}", error.is_certain)


def _compare(sign: str, limit: float, values: Floats) -> Floats:
    return COMPARISONS[sign](values, limit).astype(np.float64)


def _clip(low: float, high: float, values: Floats) -> Floats:
    return np.clip(values, low, high)
