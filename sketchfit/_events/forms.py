"""The forms of value that the options of an `EventSpec` take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sketchfit._base.options import ValueForm


def _names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else () if names is None else tuple(names)


def _pairs(given: Any) -> tuple[tuple[str, Any], ...]:
    return tuple(dict(given).items())


def _lists_by_name(item: Callable[[Any], Any]) -> ValueForm:
    return ValueForm(
        lambda given: tuple((name, tuple(map(item, items))) for name, items in _pairs(given)),
        lambda pairs: {name: list(items) for name, items in pairs},
    )


OPTIONAL = ValueForm(lambda text: text or None)
"""An optional text. An empty text becomes None."""
CLASS = ValueForm(lambda value: None if value is None else str(value))
UNIT = ValueForm(lambda unit: unit or "auto")
DELIMITER = ValueForm(lambda text: "\t" if text in ("tab", "\\t") else text)
FILE_TEXT = ValueForm()
"""A text that the command reads from the file which the flag names."""
NAMES = ValueForm(_names, list)
TERMS = ValueForm(_names, list)
"""Names or terms. Unlike a name, a term may hold commas."""
TEXTS_BY_NAME = ValueForm(_pairs, dict)
COUNTS_BY_NAME = ValueForm(_pairs, dict)
LEVELS_BY_NAME = _lists_by_name(str)
NUMBERS_BY_NAME = _lists_by_name(float)
