"""The protocols through which terms read fields: from rows in memory, and from a table in SQL."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.time_text import TimeParser

Read = tuple[Floats, Mask | None]
"""One column as it was read: its values, with 0 for missing and faulty ones, and a mask of the missing or None."""


class Fields(Protocol):
    """The fields of some rows. A value that cannot be read adds a fault."""

    @property
    def size(self) -> int: ...

    @property
    def faults(self) -> Faults: ...

    def has(self, name: str) -> bool:
        """Whether any row may have the field. It is False only if no row has it."""

    def has_float16(self, name: str) -> bool:
        """Whether the field's type is a float of 16 bits."""

    def numbers(self, name: str) -> Read: ...

    def parsed(self, name: str, parse: Callable[[str], float | None]) -> Read:
        """Parses each value of a field by its text."""

    def hashed(self, name: str, width: int, by_value: bool) -> Read:
        """The hash of each value of a field, modulo `width`."""

    def times(self, name: str, parser: TimeParser) -> tuple[NDArray[np.int64], Mask]:
        """Reads a field as microseconds since the epoch, and marks the missing times."""


class SqlFields(Protocol):
    """Writes the SQL expressions that read a table's fields."""

    def has(self, name: str) -> bool:
        """Whether the table has a column with exactly this name."""

    def real(self, name: str, least: float = 0) -> str:
        """SQL for a field as a number: NULL if it is missing or beyond a sketch's range, and 0 below `least`."""

    def lacks_number(self, name: str) -> str:
        """The SQL condition that a numeric field is missing."""

    def is_blank(self, name: str, levels: Collection[str]) -> str:
        """The SQL condition that a categorical field with these levels is missing."""

    def choice(self, name: str, by_level: Mapping[str, str]) -> str:
        """SQL that picks the expression for a field's level. It gives NULL for a missing or unknown level."""

    def clock(self, name: str, parser: TimeParser) -> str:
        """SQL for a field as a timestamp without a zone, in the local time of the parser's zone."""
