"""The grammar of terms in release 0.3. Stored models and resumed streams depend on it, so it must never change.

A term is the formula of a feature, such as `log(price)*items`, and its factors are the parts that it multiplies.

That release had no `+`, `-` or `/`, and treated whatever it could not parse as a field's name. Newer models use this
grammar too, for rows that have a field with such a name: if a row has `price-usd`, then `price-usd*items` is that field
times `items`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress

from sketchfit._terms import syntax
from sketchfit._terms.syntax import BRACKETS, COMPARISONS, NAME, NUMBER, TEXT, Node, TermError
from sketchfit._values.spelling import PLAIN

_CALL = re.compile(rf"({'|'.join(syntax.USAGE)}|)\((.*)\)", re.DOTALL)
_POWER = re.compile(rf"(.+?)\s*(?:\^|\*\*)\s*({PLAIN})", re.DOTALL)


def factors_of_0_3(text: str) -> list[str]:
    """Splits a text at each `*` that is outside a function's brackets."""
    parts = split(text, r"(?<!\*)\*(?!\*)")
    return parts if len(parts) > 1 and all(parts) else [text]


def number_of_0_3(text: str) -> Node:
    """Parses a factor that gives one number for each row.

    A text that is not understood becomes a field's name. So do splines and bins, which give several numbers.
    """
    if len(text) > syntax.MOST_LENGTH or text.count("(") > syntax.MOST_NESTING or text.count("^") > 200:
        return Node(NAME, text)
    found = _comparison(text) or _power(text) or call_of_0_3(text)
    return found if found and found.kind not in syntax.FEWEST_KNOTS else Node(NAME, text)


def call_of_0_3(text: str) -> Node | None:
    """Parses a function call or a text in brackets. Returns None for any other text."""
    name, (argument, *rest) = (found[1], split(found[2], ",")) if (found := _CALL.fullmatch(text)) else ("", [""])
    if not argument:
        return None
    inner = Node(NAME, argument) if name in syntax.TIME_PARTS else number_of_0_3(argument)
    if not name:
        return None if rest or inner.kind == NAME else Node(BRACKETS, text, (inner,))
    with suppress(TermError):
        return syntax.call(name, text, [inner, *(Node(NUMBER, each) for each in rest)])
    return None


def split(text: str, mark: str) -> list[str]:
    """Cuts a text at each match of a pattern that is not inside a function's brackets."""
    ends = [0, *(end for found in _outside_calls(text, mark) for end in found.span()), len(text)]
    return [text[start:end].strip() for start, end in zip(ends[::2], ends[1::2], strict=True)]


def _comparison(text: str) -> Node | None:
    """Parses a single comparison with a number or a text, such as `x>5`. Returns None for any other text."""
    signs = list(_outside_calls(text, "|".join(COMPARISONS)))
    if len(signs) != 1 or not (left := text[: signs[0].start()].strip()) or text.startswith("("):
        return None
    sign, right = signs[0][0], text[signs[0].end() :].strip()
    if re.fullmatch(PLAIN, right) and math.isfinite(float(right)):
        return Node(sign, text, (number_of_0_3(left), Node(NUMBER, right)))
    is_text = sign in ("==", "!=") and right not in ("", "''", '""')
    return Node(sign, text, (Node(NAME, left), Node(TEXT, right))) if is_text else None


def _power(text: str) -> Node | None:
    """Parses a power with a literal exponent, such as `x^2`. Returns None for any other text."""
    with suppress(TermError):
        if found := _POWER.fullmatch(text):
            return syntax.power(text, number_of_0_3(found[1]), Node(NUMBER, found[2]))
    return None


def _outside_calls(text: str, pattern: str) -> Iterator[re.Match[str]]:
    """Yields the matches of a pattern that lie outside every function's brackets."""
    inside, depth, start = list[range](), 0, 0
    openings = {found.end() - 1 for found in syntax.OPENING.finditer(text)}
    for at, letter in enumerate(text):
        if letter == "(" and (depth or at in openings):
            depth, start = depth + 1, start if depth else at
        elif letter == ")" and depth and not (depth := depth - 1):
            inside.append(range(start, at))
    return (found for found in re.finditer(pattern, text) if not any(found.start() in each for each in inside))
