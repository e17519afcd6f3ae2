r"""Defines what a single value or text means as a number, as a label's class, or as a level (one value of a category).

This module needs only NumPy, so that making a prediction does not need Arrow.

## Missing values

A value is missing if it is absent, null or empty. For numbers, times, labels and categories, so are `NaN`, `NaT`, `NA`,
`<NA>`, `N/A`, `#N/A`, `null`, `None` and `\N`, in any case, unless a listed level or class has that name.
[`--missing`](docs/guides/models.md#handle-missing-values) decides what happens then. In ids and keys, those texts are
ordinary values.

With `--missing zero` and no `--features`, the whole input is first searched for feature names.

In a JSON file, a field must keep the spelling that it has in the first 500 records. If `price` later becomes `Price`,
those events lack `price` and are rejected. **With `--missing zero` they are read as 0, with no warning,** even if
`--features` names the field.
"""

from __future__ import annotations

import datetime as dt
import decimal
import math
import re
import unicodedata
import uuid
from typing import Any

import numpy as np

from sketchfit._base.levels import OTHERS
from sketchfit._base.messages import Message, Option, advice
from sketchfit._base.weighted import Floats
from sketchfit._sketch.rows import MAX_MAGNITUDE
from sketchfit._values.faults import Fault, Faults, listing, quote

EXACT_INTEGERS = 2**53
"""A float holds every integer of a smaller magnitude exactly."""
MISSING_MARKS = frozenset({"", "na", "n/a", "#n/a", "<na>", "null", "none", "nan", "-nan", "nat", "\\n"})
"""The texts that mark a missing value, in lower case. They do not apply to ids and keys, which may well be `NA`."""
TRUTHS = dict.fromkeys(("1", "true", "t", "yes", "y"), 1.0) | dict.fromkeys(("0", "false", "f", "no", "n"), 0.0)
"""The spellings of booleans in exports, with their values. PostgreSQL writes t and f."""

PLAIN = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
"""The pattern of a plain decimal number, with an optional exponent."""

_PLAIN = re.compile(PLAIN)
# A number with marks between its thousands, such as 1,234.5.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([, '’\u00a0\u202f\u2009])[0-9]{3}(?:\1[0-9]{3})*(?:\.[0-9]*)?")
_AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_WORDS = TRUTHS | {sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")}
_ACCOUNTING = re.compile(r"\(([0-9][^()]*)\)|([0-9][^-]*)-")  # the negative forms (2) and 2-
# Maps Unicode's minus sign and its full-width characters to ASCII.
_TO_ASCII = {0x2212: "-"} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_BASE64 = re.compile(r"(?:[a-z0-9+/]{4})*[a-z0-9+/]{2}[a-z0-9+/=]=")
_SWAP_MARKS = str.maketrans(",.", ".,")

_WHOLE = re.compile(r"\+?(-?[0-9]+)(?:[.,]0*)?")

WHOLE_FLOAT, BOOLEAN = r"^(-?(?:0|[1-9][0-9]*))\.0$", "^(?i:true|false)$"
UNLISTED = ("(to be found)", OTHERS)
"""The placeholder levels of a categorical column whose real levels have not been found yet."""


def text_of(value: Any) -> str | None:
    """The canonical text of a value. A whole float is spelt as an integer, since pandas stores 17 as 17.0."""
    match value:
        case None:
            return None
        case str():
            return _checked(value)
        case bool() | np.bool_():
            return "true" if value else "false"
        case int() | np.integer():
            return str(decimal.Decimal(int(value)))  # str(int) refuses thousands of digits
        case float() | np.floating():
            number = float(value)
            if math.isnan(number):
                return None
            return str(int(number)) if number.is_integer() and abs(number) < EXACT_INTEGERS else repr(number)
        case decimal.Decimal():
            return format(value, "f") if value.is_finite() and abs(value.adjusted()) < 100 else str(value)
        case dt.date() | dt.time():
            return value.isoformat()
        case np.datetime64() | uuid.UUID():
            return str(value)
        case bytes():
            try:
                return value.decode()
            except UnicodeDecodeError:
                raise Fault(
                    "bad_encoding", f"is {quote(value)}, which is not UTF-8" + advice("pass {charset}")
                ) from None
    hint = ": add .0, .1 and so on to its name, for its items" * isinstance(value, list | np.ndarray)
    raise Fault("bad_value", f"holds a {type(value).__name__} where a single value is expected{hint}")


def _checked(text: str) -> str:
    """Returns the text, or raises `Fault` if it is not valid Unicode."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise Fault(
            "bad_encoding",
            f"is {quote(text)}, which is not valid Unicode" + advice("if the input is not UTF-8, pass {charset}"),
        ) from None
    return text


def one_spelling(text: str) -> str:
    """Respells the numbers and booleans that a CSV file has as `17.0` or `True`, as `text_of` spells them."""
    return (
        text.lower()
        if re.fullmatch(BOOLEAN, text)
        else whole[1]
        if (whole := re.fullmatch(WHOLE_FLOAT, text))
        else text
    )


def parse_number(text: str, decimal: str = "auto") -> float | None:
    """The number that a text spells, or None if it marks a missing one.

    `decimal` is the decimal mark: `point`, `comma`, or `auto`, which takes a point but refuses the ambiguous `1,234`.
    """
    text = text.strip().translate(_TO_ASCII).lower()
    if negative := _ACCOUNTING.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if text in MISSING_MARKS:
        return None
    if text in _WORDS:
        return _WORDS[text]
    if decimal == "comma":
        text = text.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(text):
        return float(text)
    if decimal == "auto" and _AMBIGUOUS_COMMA.fullmatch(text):
        cure = advice("pass {decimal:comma} or point")
        raise Fault("ambiguous_number", "where the comma may mark decimals or thousands" + cure)
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], ""))
    swapped = text.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(swapped) or _GROUPED.fullmatch(swapped):
        cure = advice("pass {}", Option("decimal", "point" if decimal == "comma" else "comma"))
        raise Fault("not_a_number", "which is a number only with the other decimal mark" + cure)
    hint = advice("for a binary decimal of Debezium's, pass {decimal_scale}") if _BASE64.fullmatch(text) else ""
    raise Fault("not_a_number", "which is not a number" + hint)


def plain_spelling(text: str) -> str:
    """Normalises the name of a class or level: it drops case, surrounding spaces and a whole number's `.0`."""
    text = unicodedata.normalize("NFC", text.strip().casefold()).replace("\u2212", "-")
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def is_same(one: str, other: str) -> bool:
    """Whether two results of `plain_spelling` name the same class.

    `true` and `false` equal their other spellings, such as `yes` and `0`. Those do not equal each other, because `f`
    and `n` may be different classes.
    """
    return one == other or (bool({one, other} & {"true", "false"}) and TRUTHS.get(one) == TRUTHS.get(other))


class LevelReader:
    """Matches texts to the levels of a categorical column. The first level is the baseline, which has no feature."""

    def __init__(self, levels: tuple[str, ...]) -> None:
        self._levels = levels
        self._exact = {level: index - 1 for index, level in enumerate(levels)}
        plain = {plain_spelling(level): index for level, index in self._exact.items()}
        self._plain = plain if len(plain) == len(levels) else {}  # case counts where the levels differ by it
        self._by_value: dict[float, list[int]] = {}
        for level, index in self._plain.items():
            if _is_fraction(level):
                self._by_value.setdefault(float(level), []).append(index)

    def parse(self, text: str) -> int | None:
        """The level's index among the column's features: -1 for the baseline, and None for a missing value."""
        plain = plain_spelling(text)
        if (index := self._exact.get(text, self._plain.get(plain))) is not None or plain in MISSING_MARKS:
            return index
        alike = self._by_value.get(float(plain), []) if _is_fraction(plain) else []
        if plain in TRUTHS:
            alike = [index for level, index in self._plain.items() if is_same(plain, level)]
        if len(alike) != 1 and OTHERS in self._exact:
            return self._exact[OTHERS]
        if len(alike) != 1:
            raise Fault("unknown_level", Message("not one of its {categorical} levels {}", listing(self._levels)))
        return alike[0]


def _is_fraction(text: str) -> bool:
    """Whether a text is a number with a decimal point.

    Only such levels are matched by value, so `1.5` and `1.50` are one level, while the codes `007` and `7` are two.
    """
    return "." in text and bool(_PLAIN.fullmatch(text))


def admissible(values: Floats, name: str, faults: Faults, limit: float = MAX_MAGNITUDE) -> Floats:
    """Replaces values that are not finite or exceed `limit` with 0, and adds a fault for each."""
    admitted = np.abs(values) <= limit
    for row in np.flatnonzero(~admitted):
        if np.isfinite(values[row]):
            faults.add(row, "out_of_range", f"{name!r} is {values[row]:g}, beyond the limit of ±{limit:g}")
        else:
            faults.add(row, "not_finite", f"{name!r} is {values[row]}, which is not a finite number")
    return np.where(admitted, values, 0.0)
