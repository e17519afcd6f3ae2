"""Lets terms (the formulas for features) read their fields from Python records, so that a prediction needs no Arrow."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sketchfit._sketch.rows import MAX_MAGNITUDE
from sketchfit._sketch.text_hash import hash_text
from sketchfit._terms.sources import Read
from sketchfit._values.faults import Fault, Faults, Mask, quote
from sketchfit._values.paths import NOT_AN_OBJECT, lookup
from sketchfit._values.spelling import admissible, one_spelling, parse_number, text_of
from sketchfit._values.time_text import TimeParser


class RecordFields:
    """Implements the `Fields` protocol for Python records. `sources.py` describes its methods.

    A fault is a reason to reject a row. Tests check that it agrees with `ColumnFields`, which reads Arrow columns.
    """

    def __init__(self, records: Sequence[Any]) -> None:
        self.size, self.faults = len(records), Faults()
        self._records = [record if isinstance(record, Mapping) else {} for record in records]
        for row, record in enumerate(records):
            if record is not self._records[row]:
                self.faults.add(row, *NOT_AN_OBJECT)

    def has(self, name: str) -> bool:
        return any(lookup(record, name) is not None for record in self._records)

    def has_float16(self, name: str) -> bool:
        return {type(lookup(record, name)) for record in self._records} - {type(None)} == {np.float16}

    def numbers(self, name: str) -> Read:
        given = [record.get(name) for record in self._records]
        if all(type(value) in (float, int) and abs(value) <= MAX_MAGNITUDE for value in given):  # type: ignore[arg-type]
            return np.array(given, np.float64), None
        values, missing = self.parsed(name, parse_number)
        return admissible(values, name, self.faults), missing

    def parsed(self, name: str, parse: Callable[[str], float | None]) -> Read:
        return self._each(name, lambda value, text: parse(text), np.float64)

    def hashed(self, name: str, width: int, by_value: bool) -> Read:
        def place(text: str) -> int | None:
            text = unicodedata.normalize("NFC", one_spelling(text) if by_value else text)
            return hash_text(text) % width if text else None

        return self.parsed(name, place)

    def times(self, name: str, parser: TimeParser) -> tuple[NDArray[np.int64], Mask]:
        # A date or a datetime is not written in the user's time format, so it gets a parser without that format.
        typed = TimeParser(timezone=parser.timezone)
        return self._each(name, lambda value, text: (typed if hasattr(value, "year") else parser).parse(text), np.int64)

    def _each(self, name: str, parse: Callable[[Any, str], Any], kind: DTypeLike) -> tuple[NDArray[Any], Mask]:
        """Calls `parse(value, text)` on a field of each record. Returns the results and a mask of the missing."""
        values, missing = np.zeros(self.size, kind), np.zeros(self.size, np.bool_)
        for row, record in enumerate(self._records):
            text = None
            try:
                found = None if (text := text_of(value := lookup(record, name))) is None else parse(value, text)
                values[row], missing[row] = found or 0, found is None
            except Fault as fault:
                said = fault.reason if text is None else f"is {quote(text)}, " + fault.reason
                self.faults.add(row, fault.code, f"{name!r} " + said)
        return values, missing
