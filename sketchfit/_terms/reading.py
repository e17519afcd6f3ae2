"""The facts about a run's input that affect how its terms (the formulas for features) are parsed.

Together these facts are called the reading. For example, `km/h` is a division unless the input has such a column.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

from sketchfit._base.errors import InputError


@dataclass(frozen=True)
class TermReading:
    """What a term's meaning depends on beside its text: the release, and the input's column names and float types.

    It is stored beside a `FeatureEncoding` and not in it, because the encoding is part of a sketch's digest, which
    should not change as long as the rows get the same features.
    """

    is_earlier: bool = False
    """Whether release 0.3 or an earlier one began the sketch. Those had no arithmetic, and compared floats exactly."""
    has_seen_columns: bool = False
    """Whether `names` and `floats` come from inspecting the input. A stream cannot be inspected beforehand."""
    names: tuple[str, ...] = ()
    """The columns whose names look like terms. They are never computed, even where their value is missing."""
    floats: tuple[tuple[str, int], ...] = ()
    """The fields that are compared with a number and hold 32- or 16-bit floats, each with its number of bits."""

    def bits_in(self, fields: Container[str]) -> int | None:
        """The fewest bits that these fields' floats are known to have.

        It is None for release 0.3 and earlier, which gave 32- and 16-bit floats no special treatment.
        """
        return None if self.is_earlier else min((bits for name, bits in self.floats if name in fields), default=64)

    def stored(self) -> dict[str, Any] | None:
        """The reading as JSON values, or None for that of an earlier release."""
        own = {"has_seen_columns": self.has_seen_columns, "names": list(self.names), "floats": dict(self.floats)}
        return None if self.is_earlier else own

    @staticmethod
    def from_stored(stored: Mapping[str, Any] | None) -> TermReading:
        if stored is None:
            return EARLIER
        try:
            floats = tuple(sorted(stored["floats"].items()))
            return TermReading(False, stored["has_seen_columns"], tuple(stored["names"]), floats)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the reading of the terms is damaged or from a newer release: {error}") from None


EARLIER = TermReading(is_earlier=True)
"""The reading of a sketch or a model that stores none."""
