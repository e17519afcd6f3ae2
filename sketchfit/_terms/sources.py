"""Where terms get their fields: from rows, and from a table in SQL."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.time_text import TimeParser

Read = tuple[Floats, Mask | None]
"""Values, with 0 for the missing and the faulty; and which are missing, if any can be."""


class Fields(Protocol):
    """The fields of some rows. A value that cannot be read adds a fault."""

    @property
    def size(self) -> int: ...

    @property
    def faults(self) -> Faults: ...

    def has(self, name: str) -> bool:
        """Whether a row may have the field. It is False only if none has."""

    def has_halves(self, name: str) -> bool:
        """Whether the field's type is a float of 16 bits."""

    def numbers(self, name: str) -> Read: ...

    def parsed(self, name: str, parse: Callable[[str], float | None]) -> Read:
        """Parses each value of a field by its text."""

    def hashed(self, name: str, width: int, by_value: bool) -> Read: ...

    def times(self, name: str, parser: TimeParser) -> tuple[NDArray[np.int64], Mask]: ...


class SqlFields(Protocol):
    def has(self, name: str) -> bool:
        """Whether the table has a column of this very name."""

    def real(self, name: str, least: float = 0) -> str:
        """A field as a number: NULL where it is missing or beyond the range of a sketch, and 0 below `least`."""

    def lacks_number(self, name: str) -> str: ...

    def is_blank(self, name: str, levels: Collection[str]) -> str: ...

    def choice(self, name: str, by_level: Mapping[str, str]) -> str:
        """The expression for a field's level, which is NULL for a value that is missing or is of no level."""

    def clock(self, name: str, parser: TimeParser) -> str:
        """A timestamp without a zone, as the clocks of the parser's zone show it."""
