"""Times, as microseconds since the epoch."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.calendars import DAY, zone_named
from sketchfit._base.messages import Message, Option
from sketchfit._base.times import now
from sketchfit._events.faults import Fault, Faults, Mask
from sketchfit._events.values.dates import has_clock, parse_date, stamp_format, strptime
from sketchfit._events.values.spelling import MISSING_MARKS, PLAIN
from sketchfit._events.values.text import MIXED, as_text, lost_in_float32, parse_distinct, to_mask
from sketchfit._events.values.zones import localised, pattern_without_zone, without_zone

EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
MICROSECOND = dt.timedelta(microseconds=1)
NANOSECONDS = {"d": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def _start_of(year: int) -> int:
    return (dt.datetime(year, 1, 1, tzinfo=dt.UTC) - EPOCH) // MICROSECOND


# Sentinels such as 0001-01-01 and 9999-12-31 lie outside, and every window inside has a date.
_EARLIEST, LATEST = _start_of(1000), _start_of(9000)
# These years span less than a factor of 1000, so a number fits them in one unit at most.
_PLAUSIBLE = _start_of(1980), _start_of(2100)
_EXCEL_EPOCH, _EXCEL_DAYS = dt.datetime(1899, 12, 30), (61, 2_900_000)  # before that it counts a 29 February 1900
_GUESSED_UNITS = ("s", "ms", "us", "ns")

_NUMBER, _INTEGER = re.compile(PLAIN), re.compile(r"[+-]?[0-9]{1,30}")
_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]{1,5})?[eE]\+(?:0?[89]|1[0-9])")  # as a spreadsheet or %g shows an epoch time
_YEAR = 366 * 86_400 * 10**6
_DECIMAL_COMMA = re.compile(r"[0-9]{4,},[0-9]+")
_DAY = r"\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])"
_CLOCK = r"[T ](?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,6})?)?"
_ZONED, _NAIVE = pa.timestamp("us", "UTC"), pa.timestamp("us")
_PATTERNS = {
    _ZONED: rf"^{_DAY}{_CLOCK}(?:Z|[+-](?:[01]\d|2[0-3])(?::?[0-5]\d)?)$",
    _NAIVE: rf"^{_DAY}(?:{_CLOCK})?$",
    pa.int64(): r"^-?\d{1,18}$|^[1-8]\d{18}$",
    pa.float64(): r"^\d{1,15}\.\d+$",
}

Times = NDArray[np.int64]


@dataclass(frozen=True)
class TimeReader:
    """Reads each value on its own evidence, never on that of its neighbours, which change with the batching."""

    unit: str = "auto"
    format: str | None = None
    timezone: str = "UTC"
    date_timezone: str | None = None
    """The zone in which a date without a clock is that day, if it is not `timezone`."""

    def parse(self, text: str) -> int | None:
        """The time that a text spells, or None if it marks a missing one."""
        text = text.strip()
        if text.lower() in MISSING_MARKS:
            return None
        if self.format is not None:
            time = self._formatted(text, self.format)
        elif _ROUNDED.fullmatch(text):
            raise Fault("bad_time", "a number that has lost digits: write times in full")
        elif _NUMBER.fullmatch(text):
            time = self._from_epoch(int(text) if _INTEGER.fullmatch(text) else float(text))
        elif _DECIMAL_COMMA.fullmatch(text):
            time = self._from_epoch(float(text.replace(",", ".")))
        else:
            time = self._dated(text)
        if not _EARLIEST <= time < LATEST:
            raise Fault("bad_time", "which lies outside the years 1000 to 8999")
        return time

    def read(self, column: pa.Array, name: str, faults: Faults) -> tuple[Times, Mask]:
        """The times, and which are missing."""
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
        """Whether its first value is a date without a clock."""
        first = column.drop_null()[:1]
        west, east = (replace(self, date_timezone=zone).read(first, "", Faults())[0] for zone in ("Etc/GMT+1", "UTC"))
        return bool((west != east).any())

    @property
    def _dates_are_in_utc(self) -> bool:
        return (self.date_timezone or self.timezone) == "UTC"

    def _typed_parts(self, column: pa.Array, name: str, faults: Faults) -> Iterator[tuple[slice | Mask, pa.Array]]:
        """The parts of a column that Arrow can read as timestamps or numbers."""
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
        """The times, and which of them are beyond doubt. `parse` decides on the others."""
        kind, valid = column.type, to_mask(column.is_valid())
        if pa.types.is_timestamp(kind):
            times, settled = _scaled(column.cast(pa.int64()).fill_null(0).to_numpy(), kind.unit)
            if kind.tz is None and self.timezone != "UTC":
                settled[:] = False
            return times, settled & valid
        numbers = column.fill_null(0).to_numpy()
        times, settled = np.zeros(len(numbers), dtype=np.int64), np.zeros(len(numbers), dtype=np.bool_)
        for unit in _GUESSED_UNITS if self.unit == "auto" else (self.unit,):
            scaled, fits = _scaled(numbers, unit)
            if self.unit == "auto":
                fits &= (scaled >= _PLAUSIBLE[0]) & (scaled < min(now() + _YEAR, _PLAUSIBLE[1]))
            np.copyto(times, scaled, where=fits)
            settled |= fits
            if settled.all():
                break
        return times, settled & valid

    def _from_epoch(self, number: float) -> int:
        if not abs(number) < 1e30:
            raise Fault("bad_time", "which lies outside the years 1000 to 8999")
        if self.unit == "excel":
            if not _EXCEL_DAYS[0] <= number < _EXCEL_DAYS[1]:
                raise Fault("bad_time", "which is no spreadsheet date from March 1900 on")
            moment = _EXCEL_EPOCH + dt.timedelta(milliseconds=round(number * 86_400_000))
            return self._localised(moment if number % 1 else moment.date())
        whole = math.floor(number)
        if self.unit == "d" and self.date_timezone and number == whole and _EARLIEST <= whole * DAY < LATEST:
            return self._localised(EPOCH.date() + dt.timedelta(days=whole))
        for unit in _GUESSED_UNITS if self.unit == "auto" else (self.unit,):
            time = whole * NANOSECONDS[unit] // 1000 + round((number - whole) * (NANOSECONDS[unit] // 1000))
            if self.unit != "auto" or _PLAUSIBLE[0] <= time < _PLAUSIBLE[1]:
                # 2024050110 is a time in 2034. Many a true time of today spells a date too, but is not years ahead.
                if self.unit == "auto" and time >= now() + _YEAR and (pattern := stamp_format(str(whole))):
                    cure = Message("pass {}, or {}", Option("time_format", repr(pattern)), Option("time_unit", unit))
                    raise Fault("ambiguous_time", "which is a date's digits, or an epoch time years ahead: " + cure)
                return time
        as_date = Option("time_format", repr(pattern) if (pattern := stamp_format(str(whole))) else "")
        cure = Message("pass {} for a date, or {time_unit} (excel for a spreadsheet's day numbers)", as_date)
        raise Fault("ambiguous_time", "which is no epoch time from 1980 to 2099: " + cure)

    def _dated(self, text: str) -> int:
        try:
            return self._localised(parse_date(text))
        except Fault as fault:
            bare, zone = without_zone(text)
            if zone is None:
                raise
            try:
                moment = parse_date(bare)
            except Fault as cause:
                raise (cause if cause.code == "ambiguous_time" else fault) from None
            return self._localised(moment, zone)

    def _formatted(self, text: str, pattern: str) -> int:
        """A zone that the pattern leaves out counts too, and so does one that it has as plain letters."""
        for bare, own_pattern, zone in pattern_without_zone(text, pattern):
            with suppress(ValueError, re.error):
                moment = strptime(bare, own_pattern)
                return self._localised(moment if has_clock(own_pattern) else moment.date(), zone)
        raise Fault("bad_time", Message("which does not match {time_format} {!r}", pattern))

    def _localised(self, moment: dt.date, zone: str | None = None) -> int:
        """A day whose midnight the clocks skip starts when they change, as a window does."""
        if not isinstance(moment, dt.datetime):
            own = None if zone else zone_named(self.date_timezone or self.timezone)
            moment = dt.datetime.combine(moment, dt.time(), own)
        return (localised(moment, zone, self.timezone) - EPOCH) // MICROSECOND


def _scaled(numbers: NDArray[np.int64] | NDArray[np.float64], unit: str) -> tuple[Times, Mask]:
    """Counts of a unit as microseconds, and which of them lie in range."""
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
    return counts * step, (counts >= _EARLIEST // step) & (counts < LATEST // step)


def _cast(texts: pa.Array, target: pa.DataType) -> pa.Array | None:
    try:
        return texts.cast(target)
    except pa.ArrowInvalid:
        return None


def _cast_what_fits(texts: pa.Array, target: pa.DataType) -> pa.Array:
    """Halves the column around a well-formed non-date, such as 30 February, and leaves nulls there."""
    if (typed := _cast(texts, target)) is not None:
        return typed
    if len(texts) <= 64:
        return pa.nulls(len(texts), target)
    half = len(texts) // 2
    return pa.concat_arrays([_cast_what_fits(texts[:half], target), _cast_what_fits(texts[half:], target)])
