"""The grammar of terms, such as `log(price)*shop`: splits a text into tokens, and parses those into a tree.

A name is whatever lies between operators, so it may hold spaces, and brackets as `Price (USD)` does. The tree follows
Python's precedence. The exceptions below arise because `parse.py` first tries the older grammar of `releases.py`.

## Precedence

As in Python, `^` binds tightest, then a sign, then `*` and `/`, then `+` and `-`, and last the comparisons. There are
three exceptions, of which the command warns. `Sketch` and `EventSpec` give a `ModelWarning`.

| Text | Is read as | For the other meaning, write |
| --- | --- | --- |
| `a*b>1`, `a>1*b` | `a*(b>1)`, `(a>1)*b` | `(a*b)>1`, `a>(1*b)` |
| `a==b`, `a!=b`, `a==b+1` | A comparison with a text, such as `a=='b'` | `(a-b)==0` |
| `a^2^3` | `(a^2)^3` | `a^(2^3)` |

The table's first row applies only if every factor is a name, a function, or one of those compared with a number. With
any other arithmetic the usual rules hold, so `a*2>3` is `(a*2)>3`, and `a*b>c` is `(a*b)>c`. The second row applies if
`==` or `!=` compares a name with anything but a number.

## Limits of terms

| What | Limit |
| --- | --- |
| Length | 2,000 characters and 100 operators |
| Nested calls and brackets | 20 |
| An exponent | ±100 |
| `n` of bins and splines | 999 |
| The value of a term, function or power | ±10¹⁵ |
| An intermediate product or quotient | ±10¹⁰⁰ |
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sketchfit._base import elementary
from sketchfit._values.faults import quote
from sketchfit._values.spelling import PLAIN

NAME, NUMBER, TEXT, BRACKETS, NEGATIVE = "name", "number", "text", "brackets", "negative"
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
OPERATORS = COMPARISONS | {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
TIME_PARTS = {"hour": range(24), "weekday": range(7), "month": range(1, 13)}
"""The values of each part of a time. Monday is 0."""
FEWEST_KNOTS = {"bins": 1, "spline": 3}
USAGE_WITH_KNOTS = {
    "bins": "bins(NAME,KNOT,...), with knots that ascend",
    "spline": "spline(NAME,KNOT,KNOT,KNOT,...), with knots that ascend",
}
USAGE = {
    "log": "log(NAME)",
    "log1p": "log1p(NAME)",
    "sqrt": "sqrt(NAME)",
    "clip": "clip(NAME,LOW,HIGH)",
    **{name: f"{usage}, or {name}(NAME,n=COUNT)" for name, usage in USAGE_WITH_KNOTS.items()},
    **{part: f"{part}(NAME)" for part in TIME_PARTS},
}
"""The functions by name, each with how it is written, for error messages."""
OPENING = re.compile(rf"(?<![\w.])(?:{'|'.join(USAGE)})\(")
"""The pattern of the start of a function call, such as `log(`."""
MOST_LENGTH, MOST_NESTING, MOST_OPERATORS, MOST_EXPONENT, MOST_COUNT = 2000, 20, 100, 100, 999

_USUAL_COUNT = 5  # the `n` of `bins(x)` and `spline(x)`
_PRECEDENCE = dict.fromkeys(COMPARISONS, 1) | {"+": 2, "-": 2, "*": 3, "/": 3, NEGATIVE: 4, "^": 5}
_MARK = r"\*\*|[<>=!]=|[-+*/^<>(),]"
_AT_END = re.compile(rf"\s*(?!\()(?:{_MARK}|\Z)")
_TOKEN = re.compile(rf"(?P<mark>{_MARK})|(?P<call>{'|'.join(USAGE)})\s*\(|(?P<number>{PLAIN})(?={_AT_END.pattern})")
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
_END = "end"


class TermError(Exception):
    """A text is not a valid term. It may still be a field's name, so users see this only if that field is missing."""

    def __init__(self, reason: str, is_certain: bool = False) -> None:
        super().__init__(reason, is_certain)
        self.reason = reason
        self.is_certain = is_certain
        """Whether the text was surely meant as a term, because it calls a function or is over a limit."""


@dataclass(frozen=True)
class Node:
    """A node of a term's syntax tree, with the text that it spans and its operands."""

    kind: str
    """One of the constants above, an operator, or a function's name."""
    text: str
    parts: tuple[Node, ...] = ()

    def walk(self) -> Iterator[Node]:
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def value(self) -> float | None:
        """The node's value if it is a finite number made of literals and operators alone, and otherwise None."""
        if self.kind == NUMBER:
            return value if math.isfinite(value := float(self.text)) else None
        values = [own for part in self.parts if (own := part.value) is not None]
        if not values or len(values) < len(self.parts) or self.kind in USAGE:
            return None
        with np.errstate(all="ignore"):
            if self.kind == "^":
                value = elementary.power(np.array(values[:1]), values[1])[0] if values[0] > 0 else math.nan
            else:
                apply: Any = (OPERATORS | {BRACKETS: np.positive, NEGATIVE: np.negative})[self.kind]
                value = apply(*np.array(values))
        return float(value) if math.isfinite(value) else None

    @property
    def spelling(self) -> str:
        """The text with brackets wherever the order of its operators could be in doubt."""
        if self.kind == BRACKETS:
            return self.parts[0].spelling
        if self.kind in USAGE:
            return f"{self.kind}({','.join(part.spelling for part in self.parts)})"
        parts = [f"({part.spelling})" if self._needs_brackets(part) else part.spelling for part in self.parts]
        return f"-{parts[0]}" if self.kind == NEGATIVE else self.kind.join(parts) or self.text

    def _needs_brackets(self, part: Node) -> bool:
        """Whether `spelling` must put this operand in brackets."""
        is_first = part is self.parts[0]
        while part.kind == BRACKETS:
            (part,) = part.parts
        is_signed_number = part.kind == NEGATIVE and part.parts[0].kind == NUMBER
        return part.kind in _PRECEDENCE and not is_signed_number and not (is_first and part.kind == self.kind == "*")


class Token(NamedTuple):
    """A token's kind, such as `NAME` or an operator, and its range in the text."""

    kind: str
    start: int
    end: int


def parse(text: str, names: Sequence[str] = ()) -> Node:
    """Parses a term into a tree, or raises `TermError`. Each of `names` is one name, even if it holds an operator."""
    if len(text) > MOST_LENGTH:
        raise TermError(f"it is over the limit of {MOST_LENGTH:,} characters", True)
    try:
        return _TreeBuilder(text, list(_tokens(text, names))).whole()
    except TermError as error:
        raise TermError(error.reason, error.is_certain or bool(OPENING.search(text))) from None


def factors_of(text: str) -> list[str]:
    """Splits a text at each `*` outside brackets and quotes."""
    depth, ends = 0, [0]
    for token in _tokens(text, ()):
        depth += (token.kind == "(" or token.kind in USAGE) - (token.kind == ")")
        ends += [token.start, token.end] * (token.kind == "*" and not depth)
    if depth:
        raise TermError("its brackets do not match")
    return [text[start:end].strip() for start, end in zip(ends[::2], [*ends[1::2], len(text)], strict=True)]


def call(name: str, text: str, arguments: Sequence[Node]) -> Node:
    """Builds the node of a function call, or raises `TermError` if its arguments are wrong."""
    node = Node(name, text, tuple(arguments))
    numbers = numbers_of(node)
    if name in FEWEST_KNOTS and (count := count_of(node)) is not None:
        least = FEWEST_KNOTS[name] + (name == "bins")
        if not least <= count <= MOST_COUNT:
            raise TermError(f"n must be from {least} to the limit of {MOST_COUNT}", True)
        return node
    if name in FEWEST_KNOTS:
        is_sound = len(numbers) >= FEWEST_KNOTS[name] and numbers == sorted(set(numbers))
        is_sound = is_sound and all(map(math.isfinite, numbers))
    else:
        is_sound = len(numbers) == 2 and numbers[0] < numbers[1] if name == "clip" else len(arguments) == 1
    if not is_sound:
        raise TermError(f"it must be written as {USAGE[name]}", True)
    return node


def power(text: str, base: Node, exponent: Node) -> Node:
    """Builds the node of a power, or raises `TermError` if its exponent is not a number within the limit."""
    if (value := exponent.value) is None:
        raise TermError(f"an exponent must be a number, not {quote(exponent.text)}")
    if abs(value) > MOST_EXPONENT:
        raise TermError(f"the exponent {value:g} is beyond the limit of ±{MOST_EXPONENT}", True)
    return Node("^", text, (base, exponent))


def numbers_of(node: Node) -> list[float]:
    """A call's arguments after the first, as numbers. The list is empty unless all of them are literal numbers."""
    texts = [part.text for part in node.parts[1:]]
    return [*map(float, texts)] if all(re.fullmatch(rf"{PLAIN}|-?inf", text) for text in texts) else []


def count_of(node: Node) -> int | None:
    """How many bins or knots a call asks for, or None if it states its knots."""
    if len(node.parts) == 1:
        return _USUAL_COUNT
    found = re.fullmatch(r"n\s*=\s*([0-9]+)", node.parts[1].text) if len(node.parts) == 2 else None
    return int(found[1][:18]) if found else None


def _tokens(text: str, names: Sequence[str]) -> Iterator[Token]:
    """Yields the tokens of a text. Each of `names` is one token, even if it holds an operator."""
    at, kind = 0, ""
    while (at := len(text) - len(text[at:].lstrip())) < len(text):
        whole = (name for name in names if text.startswith(name, at) and _AT_END.match(text, at + len(name)))
        if kind in ("==", "!=") and (found := _QUOTED.match(text, at)):
            kind, end = TEXT, found.end()
        elif name := max(whole, key=len, default=""):
            kind, end = NAME, at + len(name)
        elif found := _TOKEN.match(text, at):
            kind, end = (found["mark"] or found["call"] or NUMBER).replace("**", "^"), found.end()
        else:
            kind, end = NAME, _end_of_name(text, at)
        yield Token(kind, at, at := end)


def _end_of_name(text: str, start: int) -> int:
    """Finds where a name ends: at the first operator, comma or closing bracket outside its own brackets."""
    depth = 0
    for found in re.compile(_MARK).finditer(text, start):
        if not depth and found[0] != "(":
            return len(text[: found.start()].rstrip())
        depth += (found[0] == "(") - (found[0] == ")")
    if depth:
        raise TermError("a bracket is not closed")
    return len(text.rstrip())


class _TreeBuilder:
    """Parses tokens by precedence climbing."""

    def __init__(self, text: str, tokens: list[Token]) -> None:
        self._text, self._at, self._depth = text, 0, 0
        self._tokens = [*tokens, Token(_END, len(text), len(text))]

    def whole(self) -> Node:
        """Parses all of the tokens as one expression."""
        if sum(token.kind in _PRECEDENCE for token in self._tokens if not self._follows_comma(token)) > MOST_OPERATORS:
            raise TermError(f"it is over the limit of {MOST_OPERATORS} operators", True)
        node = self._expression(0)
        if self._next.kind != _END:
            raise self._unexpected("an operator")
        return node

    def _follows_comma(self, token: Token) -> bool:
        """Whether a token follows a comma, as the sign of a negative knot does. It does not count as an operator."""
        return self._text[: token.start].rstrip().endswith(",")

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _text_from(self, start: int) -> str:
        """The text from `start` to the end of the last token taken."""
        return self._text[start : self._tokens[self._at - 1].end]

    def _expression(self, least: int) -> Node:
        """Parses an expression, up to the first operator whose precedence is below `least`."""
        start, left = self._next.start, self._operand()
        while _PRECEDENCE.get(sign := self._next.kind, -1) >= least:
            self._take()
            if sign == "^":
                exponent = self._expression(_PRECEDENCE[NEGATIVE])
                left = power(self._text_from(start), left, exponent)
                continue
            if sign in COMPARISONS and left.kind in COMPARISONS:
                raise TermError("comparisons do not chain, so a range is written (x>0)*(x<1)")
            right = self._expression(_PRECEDENCE[sign] + 1)
            left = Node(sign, self._text_from(start), (left, right))
        return left

    def _operand(self) -> Node:
        if self._next.kind not in (NAME, NUMBER, TEXT, "+", "-", "(", *USAGE):
            raise self._unexpected("a name or a number")
        kind, start, _ = self._take()
        if kind in (NAME, NUMBER, TEXT):
            return Node(kind, self._text_from(start))
        if kind in "+-":
            inner = self._expression(_PRECEDENCE[NEGATIVE])
            return Node(NEGATIVE if kind == "-" else BRACKETS, self._text_from(start), (inner,))
        arguments = self._arguments(several=kind != "(")
        text = self._text_from(start)
        return Node(BRACKETS, text, tuple(arguments)) if kind == "(" else call(kind, text, arguments)

    def _arguments(self, several: bool) -> list[Node]:
        """Parses what follows an opening bracket, up to its closing one. With `several`, commas are allowed."""
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise TermError(f"its calls and brackets are nested beyond the limit of {MOST_NESTING}", True)
        arguments = [self._expression(0)]
        while several and self._next.kind == ",":
            self._take()
            arguments.append(self._expression(0))
        if self._next.kind != ")":
            raise self._unexpected("a closing bracket")
        self._take()
        self._depth -= 1
        return arguments

    def _unexpected(self, wanted: str) -> TermError:
        rest = self._text[self._next.start :]
        return TermError(f"{wanted} is missing {f'before {quote(rest)}' if rest else 'at its end'}")
