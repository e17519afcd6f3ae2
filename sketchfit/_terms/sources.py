"""The protocols through which terms (the formulas for features) read fields, from rows in memory or a table in SQL."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.time_text import TimeParser

Read = tuple[Floats, Mask | None]
"""A column's values, with 0 for missing and faulty ones, and a mask of the missing, which is None if none can be."""


class Fields(Protocol):
    """The fields of some rows. A value that cannot be read adds a fault, which is a reason to reject its row."""

    @property
    def size(self) -> int: ...

    @property
    def faults(self) -> Faults: ...

    def has(self, name: str) -> bool:
        """Whether any row may have the field. It is False only if no row has it."""

    def has_float16(self, name: str) -> bool:
        """Whether the field's type is a float of 16 bits."""

    def numbers(self, name: str) -> Read:
        """Reads a field as numbers."""

    def parsed(self, name: str, parse: Callable[[str], float | None]) -> Read:
        """Applies `parse` to the text of each value of a field. A result of None means that the value is missing."""

    def hashed(self, name: str, width: int, by_value: bool) -> Read:
        """The hash of each value of a field, modulo `width`. With `by_value`, `17.0` is hashed as `17`."""

    def times(self, name: str, parser: TimeParser) -> tuple[NDArray[np.int64], Mask]:
        """Reads a field as microseconds since the epoch, and marks the missing times."""


class SqlFields(Protocol):
    """Writes the SQL expressions that read a table's fields."""

    def has(self, name: str) -> bool:
        """Whether the table has a column with exactly this name."""

    def real(self, name: str, least: float = 0) -> str:
        """SQL for a field as a number: NULL if it is missing or beyond ±10¹⁵, and 0 if smaller than `least`."""

    def lacks_number(self, name: str) -> str:
        """The SQL condition that a numeric field is missing."""

    def is_blank(self, name: str, levels: Collection[str]) -> str:
        """The SQL condition that a categorical field with these levels is missing."""

    def choice(self, name: str, by_level: Mapping[str, str]) -> str:
        """SQL that picks the expression for a categorical field's value, and NULL for a missing or unknown value."""

    def clock(self, name: str, parser: TimeParser) -> str:
        """SQL for a field as a timestamp without a zone, in the local time of the parser's zone."""
