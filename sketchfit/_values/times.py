"""Reads columns of times as microseconds since the epoch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.times import now
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.text import MIXED, as_text, lost_in_float32, parse_distinct, to_mask
from sketchfit._values.time_text import EARLIEST, GUESSED_UNITS, LATEST, NANOSECONDS, PLAUSIBLE, YEAR, TimeParser

_DAY = r"\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])"
_CLOCK = r"[T ](?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,6})?)?"
_ZONED, _NAIVE = pa.timestamp("us", "UTC"), pa.timestamp("us")
# The texts that Arrow can cast to each type.
_PATTERNS = {
    _ZONED: rf"^{_DAY}{_CLOCK}(?:Z|[+-](?:[01]\d|2[0-3])(?::?[0-5]\d)?)$",
    _NAIVE: rf"^{_DAY}(?:{_CLOCK})?$",
    pa.int64(): r"^-?\d{1,18}$|^[1-8]\d{18}$",
    pa.float64(): r"^\d{1,15}\.\d+$",
}

Times = NDArray[np.int64]


@dataclass(frozen=True)
class TimeReader(TimeParser):
    """Reads a column of times. Arrow reads the usual spellings, and leaves the others to `parse`."""

    def read(self, column: pa.Array, name: str, faults: Faults) -> tuple[Times, Mask]:
        """Reads a column as microseconds since the epoch. Also returns a mask of the missing times."""
        faults.add_where(lost_in_float32(column), "bad_time", f"{name!r} is a 32-bit float, which has lost digits")
        reader = replace(self, unit="auto", format=None) if pa.types.is_temporal(column.type) else self
        if pa.types.is_date(column.type) and self._dates_are_in_utc:
            column, reader = column.cast(pa.timestamp("ms")), TimeReader()
        times, settled = np.zeros(len(column), dtype=np.int64), np.zeros(len(column), dtype=np.bool_)
        for rows, typed in reader._typed_parts(column, name, faults):
            times[rows], settled[rows] = reader._from_typed(typed)
        missing = np.zeros(len(column), dtype=np.bool_)
        if not settled.all():
            rest, rest_faults = np.flatnonzero(~settled), Faults()
            texts = as_text(column.take(rest), name, rest_faults)
            times[rest], missing[rest] = parse_distinct(texts, reader.parse, np.int64, name, rest_faults)
            faults.adopt(rest_faults, rest)
        return times, missing

    def has_dates(self, column: pa.Array) -> bool:
        """Whether a column's first value is a date without a time of day."""
        first = column.drop_null()[:1]  # only a date is affected by `date_timezone`
        west, east = (replace(self, date_timezone=zone).read(first, "", Faults())[0] for zone in ("Etc/GMT+1", "UTC"))
        return bool((west != east).any())

    @property
    def _dates_are_in_utc(self) -> bool:
        return (self.date_timezone or self.timezone) == "UTC"

    def _typed_parts(self, column: pa.Array, name: str, faults: Faults) -> Iterator[tuple[slice | Mask, pa.Array]]:
        """Yields the parts of a column that Arrow can read as timestamps or numbers, each with its rows."""
        kind = column.type
        if self.format is not None or self.unit == "excel" or (self.unit == "d" and self.date_timezone):
            return
        if pa.types.is_timestamp(kind) or pa.types.is_signed_integer(kind) or kind == pa.float64():
            yield slice(None), column
            return
        if kind == MIXED:
            numbers, texts = column.flatten()
            yield from self._text_parts(texts)
            yield to_mask(numbers.is_valid()), numbers.drop_null()
            return
        yield from self._text_parts(as_text(column, name, faults))

    def _text_parts(self, texts: pa.Array) -> Iterator[tuple[slice | Mask, pa.Array]]:
        """Yields the texts that Arrow can cast to timestamps or numbers, as pairs of their rows and the cast values."""
        if not self._dates_are_in_utc and pc.any(dates := pc.match_substring_regex(texts, rf"^\s*{_DAY}\s*$")).as_py():
            texts = pc.if_else(dates, None, texts)
        for target in (_ZONED, _NAIVE):
            if _cast(texts[:1], target) is not None and (typed := _cast(texts, target)) is not None:
                yield slice(None), typed
                return
        if not pc.all(pc.ascii_is_decimal(texts)).as_py():
            texts = pc.replace_substring_regex(pc.ascii_trim_whitespace(texts), r"(:\d\d\.\d{6})\d+", r"\1")
        left = np.ones(len(texts), dtype=np.bool_)
        for target, pattern in _PATTERNS.items():
            rows = to_mask(pc.match_substring_regex(texts, pattern))
            if rows.any():
                yield rows, _cast_what_fits(texts.filter(rows), target)
                left &= ~rows
                if not left.any():
                    return

    def _from_typed(self, column: pa.Array) -> tuple[Times, Mask]:
        """Converts timestamps or numbers to microseconds. Also returns a mask of the values that this has settled.

        The others, such as a null, a local time or a number of no clear unit, must be read one by one with `parse`.
        """
        kind, valid = column.type, to_mask(column.is_valid())
        if pa.types.is_timestamp(kind):
            times, settled = _scaled(column.cast(pa.int64()).fill_null(0).to_numpy(), kind.unit)
            if kind.tz is None and self.timezone != "UTC":
                settled[:] = False
            return times, settled & valid
        numbers = column.fill_null(0).to_numpy()
        times, settled = np.zeros(len(numbers), dtype=np.int64), np.zeros(len(numbers), dtype=np.bool_)
        for unit in GUESSED_UNITS if self.unit == "auto" else (self.unit,):
            scaled, fits = _scaled(numbers, unit)
            if self.unit == "auto":
                fits &= (scaled >= PLAUSIBLE[0]) & (scaled < min(now() + YEAR, PLAUSIBLE[1]))
            np.copyto(times, scaled, where=fits)
            settled |= fits
            if settled.all():
                break
        return times, settled & valid


def _scaled(numbers: NDArray[np.int64] | NDArray[np.float64], unit: str) -> tuple[Times, Mask]:
    """Converts counts of a unit to microseconds, and marks those that lie in range."""
    step = NANOSECONDS[unit] // 1000
    if numbers.dtype.kind == "f":
        small = np.abs(numbers) < 2.0**62
        numbers = np.where(small, numbers, 0.0)
        whole = np.floor(numbers)
        times, fits = _scaled(whole.astype(np.int64), unit)
        times += np.rint((numbers - whole) * step).astype(np.int64)
        return times, fits & small & (times < LATEST)
    counts = numbers.astype(np.int64, copy=False)
    if not step:
        return counts // 1000, np.ones(len(counts), dtype=np.bool_)
    return counts * step, (counts >= EARLIEST // step) & (counts < LATEST // step)


def _cast(texts: pa.Array, target: pa.DataType) -> pa.Array | None:
    """Casts a column, or returns None if any of its values is invalid."""
    try:
        return texts.cast(target)
    except pa.ArrowInvalid:
        return None


def _cast_what_fits(texts: pa.Array, target: pa.DataType) -> pa.Array:
    """Casts a column, bisecting it around invalid values such as 30 February. Small parts that fail become nulls."""
    if (typed := _cast(texts, target)) is not None:
        return typed
    if len(texts) <= 64:
        return pa.nulls(len(texts), target)
    half = len(texts) // 2
    return pa.concat_arrays([_cast_what_fits(texts[:half], target), _cast_what_fits(texts[half:], target)])
