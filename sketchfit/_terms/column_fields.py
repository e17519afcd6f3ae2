"""Lets terms (the formulas for features) read their fields from a batch of Arrow columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._terms.sources import Read
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.numbers import read_numbers
from sketchfit._values.text import as_text, composed, parse_distinct, present
from sketchfit._values.text import by_value as in_one_spelling
from sketchfit._values.time_text import TimeParser
from sketchfit._values.times import TimeReader


@dataclass(frozen=True)
class ColumnFields:
    """Implements the `Fields` protocol for a batch of Arrow columns.

    A `Read` is a field's values with a mask of the missing ones. A bad value raises nothing, and is added to `faults`.
    """

    columns: Columns
    decimal: str = "auto"

    @property
    def size(self) -> int:
        return self.columns.size

    @property
    def faults(self) -> Faults:
        return self.columns.faults

    def has(self, name: str) -> bool:
        return name in self.columns.arrays or name in self.columns.constants

    def has_float16(self, name: str) -> bool:
        return self.columns.has_float16(name)

    def numbers(self, name: str) -> Read:
        return read_numbers(self.columns[name], name, self.faults, self.decimal)

    def parsed(self, name: str, parse: Callable[[str], float | None]) -> Read:
        return parse_distinct(as_text(self.columns[name], name, self.faults), parse, np.float64, name, self.faults)

    def hashed(self, name: str, width: int, by_value: bool) -> Read:
        """Hashes each text to a number from 0 to `width` - 1. With `by_value`, `1.0` and `1` get the same number."""
        from sketchfit._sketch.ids import hash_ids  # brings Numba, which --help and most predictions do not need

        texts = as_text(self.columns[name], name, self.faults)
        encoded = texts.fill_null("").dictionary_encode()
        distinct = composed(in_one_spelling(encoded.dictionary) if by_value else encoded.dictionary)
        places = (hash_ids(distinct) % np.uint64(width)).astype(np.float64)
        return places[encoded.indices.to_numpy()], ~present(texts)

    def times(self, name: str, parser: TimeParser) -> tuple[NDArray[np.int64], Mask]:
        return TimeReader(**vars(parser)).read(self.columns[name], name, self.faults)
