"""Parses one time from text into microseconds since the epoch. It avoids Arrow, so that predictions need none.

## Times

A time may be in ISO 8601, or look like `2024/5/1 2:00 PM`, `01.05.2024` or `1 May 2024`. For other forms,
`--time_format` takes a `strptime` pattern, whose `%f` takes up to nine digits.

A time without a zone is in `--timezone`, or else UTC. An abbreviation such as `EDT` must belong to `--timezone`. A date
alone is that day in `--window_timezone`, or else UTC. Parquet's INT96 times are in UTC.

A number counts from the Unix epoch, in whichever unit puts it between 1980 and 2099, or in `--time_unit`: `d`, `s`,
`ms`, `us`, `ns`, or `excel` for a spreadsheet's day numbers.

These are rejected:

- Dates such as `01/02/2024`, without `--time_format`.
- Without `--time_unit`, numbers that fit no unit, and those such as `2024050110` that look like a date and would lie
  over a year ahead.
- Numbers that have lost digits, such as `1.71456E+12` and 32-bit floats.
- Local times that a change of the clocks skipped or repeated.
- Years outside 1000 to 8999.
"""

from __future__ import annotations

import datetime as dt
import math
import re
from contextlib import suppress
from dataclasses import dataclass

from sketchfit._base.calendars import DAY, EPOCH, zone_named
from sketchfit._base.messages import Message, Option, advice
from sketchfit._base.times import now
from sketchfit._values.dates import (
    digits_date_format,
    has_time_of_day,
    localised,
    parse_date,
    pattern_without_zone,
    strptime,
    without_zone,
)
from sketchfit._values.faults import Fault
from sketchfit._values.spelling import MISSING_MARKS, PLAIN

MICROSECOND = dt.timedelta(microseconds=1)
NANOSECONDS = {"d": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def _start_of(year: int) -> int:
    return (dt.datetime(year, 1, 1, tzinfo=dt.UTC) - EPOCH) // MICROSECOND


# The accepted times. They exclude sentinels such as 0001-01-01 and 9999-12-31, and leave room for a window's bounds.
EARLIEST, LATEST = _start_of(1000), _start_of(9000)
# The times by which a number's unit is guessed. They span less than a factor of 1000, so at most one unit can fit.
PLAUSIBLE = _start_of(1980), _start_of(2100)
# Day numbers below 61 are refused, because Excel counts a 29 February 1900 that never was.
_EXCEL_EPOCH, _EXCEL_DAYS = dt.datetime(1899, 12, 30), (61, 2_900_000)
GUESSED_UNITS = ("s", "ms", "us", "ns")

_NUMBER, _INTEGER = re.compile(PLAIN), re.compile(r"[+-]?[0-9]{1,30}")
_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]{1,5})?[eE]\+(?:0?[89]|1[0-9])")  # as a spreadsheet or %g shows an epoch time
YEAR = 366 * 86_400 * 10**6  # microseconds
_DECIMAL_COMMA = re.compile(r"[0-9]{4,},[0-9]+")


@dataclass(frozen=True)
class TimeParser:
    """Parses times with a given unit, format and time zone.

    Each value is read on its own. Guessing its form from other values would make the result depend on the batching.
    """

    unit: str = "auto"
    format: str | None = None
    timezone: str = "UTC"
    date_timezone: str | None = None
    """The zone of a date that has no time of day, if it is not `timezone`."""

    def parse(self, text: str) -> int | None:
        """The time that a text spells, or None if it marks a missing one."""
        text = text.strip()
        if text.lower() in MISSING_MARKS:
            return None
        if self.format is not None:
            time = self._parse_with_format(text, self.format)
        elif _ROUNDED.fullmatch(text):
            raise Fault("bad_time", "a number that has lost digits: write times in full")
        elif _NUMBER.fullmatch(text):
            time = self._from_epoch(int(text) if _INTEGER.fullmatch(text) else float(text))
        elif _DECIMAL_COMMA.fullmatch(text):
            time = self._from_epoch(float(text.replace(",", ".")))
        else:
            time = self._parse_written(text)
        if not EARLIEST <= time < LATEST:
            raise Fault("bad_time", "which lies outside the years 1000 to 8999")
        return time

    def _from_epoch(self, number: float) -> int:
        """Converts a number in the parser's unit.

        With `auto`, the unit is the one that gives a year from 1980 to 2099.
        """
        if not abs(number) < 1e30:
            raise Fault("bad_time", "which lies outside the years 1000 to 8999")
        if self.unit == "excel":
            if not _EXCEL_DAYS[0] <= number < _EXCEL_DAYS[1]:
                raise Fault("bad_time", "which is not a spreadsheet date from March 1900 on")
            moment = _EXCEL_EPOCH + dt.timedelta(milliseconds=round(number * 86_400_000))
            return self._localised(moment if number % 1 else moment.date())
        whole = math.floor(number)
        if self.unit == "d" and self.date_timezone and number == whole and EARLIEST <= whole * DAY < LATEST:
            return self._localised(EPOCH.date() + dt.timedelta(days=whole))
        for unit in GUESSED_UNITS if self.unit == "auto" else (self.unit,):
            time = whole * NANOSECONDS[unit] // 1000 + round((number - whole) * (NANOSECONDS[unit] // 1000))
            if self.unit != "auto" or PLAUSIBLE[0] <= time < PLAUSIBLE[1]:
                # As an epoch time, 2024050110 is in 2034. Many real epoch times look like a date's digits too,
                # so only those that lie over a year ahead are refused.
                if self.unit == "auto" and time >= now() + YEAR and (pattern := digits_date_format(str(whole))):
                    cure = advice("pass {}, or {}", Option("time_format", repr(pattern)), Option("time_unit", unit))
                    raise Fault("ambiguous_time", "which could be a date's digits or an epoch time years ahead" + cure)
                return time
        as_date = Option("time_format", repr(pattern) if (pattern := digits_date_format(str(whole))) else "")
        cure = advice("pass {} for a date, or {time_unit} (excel for a spreadsheet's day numbers)", as_date)
        raise Fault("ambiguous_time", "which is not an epoch time from 1980 to 2099" + cure)

    def _parse_written(self, text: str) -> int:
        """Parses a written date or time without a `format`. The text may name its zone."""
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

    def _parse_with_format(self, text: str, pattern: str) -> int:
        """Parses a text with a `strptime` pattern.

        A zone in the text counts even if the pattern leaves it out, or has it as plain letters.
        """
        for bare, own_pattern, zone in pattern_without_zone(text, pattern):
            with suppress(ValueError, re.error):
                moment = strptime(bare, own_pattern)
                return self._localised(moment if has_time_of_day(own_pattern) else moment.date(), zone)
        raise Fault("bad_time", Message("which does not match {time_format} {!r}", pattern))

    def _localised(self, moment: dt.date, zone: str | None = None) -> int:
        """Converts a date or a time to microseconds, in `zone` or else in the parser's own zone.

        If daylight saving skips a date's midnight, the date starts when the clocks change, as a daily window does.
        """
        if not isinstance(moment, dt.datetime):
            own = None if zone else zone_named(self.date_timezone or self.timezone)
            moment = dt.datetime.combine(moment, dt.time(), own)
        return (localised(moment, zone, self.timezone) - EPOCH) // MICROSECOND
