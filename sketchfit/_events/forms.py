"""The forms of value that the options of an `EventSpec` take.

A `ValueForm` has two functions. The first normalises a user's value and makes it hashable, and the second turns that
into JSON. Forms that look alike here differ in how the command parses their flags (`pipeline/options/events.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sketchfit._base.options import ValueForm


def _names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Turns one name, several names or None into a tuple."""
    return (names,) if isinstance(names, str) else () if names is None else tuple(names)


def _pairs(given: Any) -> tuple[tuple[str, Any], ...]:
    return tuple(dict(given).items())


def _lists_by_name(item: Callable[[Any], Any]) -> ValueForm:
    """The form of a mapping from names to lists, whose elements are converted by `item`."""
    return ValueForm(
        lambda given: tuple((name, tuple(map(item, items))) for name, items in _pairs(given)),
        lambda pairs: {name: list(items) for name, items in pairs},
    )


OPTIONAL = ValueForm(lambda text: text or None)
"""An optional text. An empty text becomes None."""
CLASS = ValueForm(lambda value: None if value is None else str(value))
"""One class of the label, such as `yes` or 1, which is kept as text."""
UNIT = ValueForm(lambda unit: unit or "auto")
DELIMITER = ValueForm(lambda text: "\t" if text in ("tab", "\\t") else text)
FILE_TEXT = ValueForm()
"""A text that the command reads from the file which the flag names."""
NAMES = ValueForm(_names, list)
TERMS = ValueForm(_names, list)
"""Names, or terms such as `bins(age, 18, 65)`. Unlike a name, a term may hold commas."""
TEXTS_BY_NAME = ValueForm(_pairs, dict)
COUNTS_BY_NAME = ValueForm(_pairs, dict)
LEVELS_BY_NAME = _lists_by_name(str)
NUMBERS_BY_NAME = _lists_by_name(float)
