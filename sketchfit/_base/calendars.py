"""Calendar days and months in a time zone.

Days and months differ in length, but the arithmetic of windows needs them all alike. So windows are laid out in **even
time**, an imaginary time in which every day has 24 hours and every month 31 days. A `Calendar` converts between that
and real time. Both are in microseconds.
"""

from __future__ import annotations

import datetime as dt
import zoneinfo
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sketchfit._base.errors import OptionError
from sketchfit._base.messages import Option
from sketchfit._base.times import SECOND

DAY = 86_400 * SECOND
WEEK, MONTH = 7 * DAY, 31 * DAY

EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_QUARTER = 900 * SECOND  # of an hour
_FIRST_MONDAY = 4  # days after the epoch


def zone_named(name: str, option: str = "timezone") -> dt.tzinfo:
    """Looks up a time zone by its IANA name. The error for an unknown name mentions `option`."""
    try:
        return dt.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise OptionError.of("{} {!r} is unknown: use a name like Europe/Berlin", Option(option), name) from None


def in_local_time(instant: str | None, zone: str | None) -> str | None:
    """Rewrites an ISO 8601 time as local time in `zone`, with its offset. Without a zone it is unchanged."""
    if instant is None or zone is None:
        return instant
    return dt.datetime.fromisoformat(instant).astimezone(zone_named(zone)).isoformat()


def to_local_times(times: Any, zone: str) -> Any:
    """Converts an array of UTC times to local time in `zone`.

    The offset is looked up once for each quarter of an hour, since offsets only change on a whole quarter.
    """
    if zone == "UTC":
        return times
    quarters, places = np.unique(times // _QUARTER, return_inverse=True)
    moments = (
        (EPOCH + dt.timedelta(microseconds=each * _QUARTER)).astimezone(zone_named(zone)) for each in quarters.tolist()
    )
    return (
        times
        + np.array([(each.utcoffset() or dt.timedelta()).total_seconds() for each in moments], np.int64)[places]
        * SECOND
    )


@dataclass(frozen=True)
class Calendar:
    """Converts between real time and even time, for the days or the months of one time zone."""

    zone: str
    unit: int
    """The calendar's unit, which is `DAY` or `MONTH`."""
    mondays: bool = False
    """Whether days count from a Monday. The epoch was a Thursday."""

    def even(self, times: Any) -> Any:
        """The start, in even time, of the day or month that contains a time. It also takes an array of times."""
        # No zone is a whole day away from UTC, so the number of the day or month in UTC is off by one at most.
        if self.unit == MONTH:
            guesses = np.asarray(times, "datetime64[us]").astype("datetime64[M]").astype(np.int64)
        else:
            guesses = np.asarray(times) // DAY - _FIRST_MONDAY * self.mondays
        distinct, places = np.unique(guesses, return_inverse=True)
        own, following = (
            np.array([_start(self, number + step) for number in distinct.tolist()], np.int64)[places] for step in (0, 1)
        )
        evens = (guesses - 1 + (times >= own) + (times >= following)) * self.unit
        return evens if np.ndim(times) else int(evens.item())

    def real(self, even: int) -> int:
        """The real time at which the day or month that contains this even time starts."""
        return _start(self, even // self.unit)


def same_days(times: Any, zone: str, other: str) -> Any:
    """Moves each time that is midnight in `zone` to midnight of the same date in `other`. Other times stay."""
    days, places = np.unique(Calendar(zone, DAY).even(times), return_inverse=True)
    old, new = (np.array([*map(Calendar(each, DAY).real, days.tolist())], np.int64)[places] for each in (zone, other))
    return np.where(times == old, new, times)


@lru_cache(maxsize=2**16)
def _start(calendar: Calendar, number: int) -> int:
    """The real time at which a calendar's day or month with this number starts.

    If the clocks skip midnight, a day starts when they change. If they show it twice, it starts at the first.
    """
    if calendar.unit == MONTH:
        midnight = EPOCH.replace(year=1970 + number // 12, month=1 + number % 12)
    else:
        midnight = EPOCH + dt.timedelta(days=number + _FIRST_MONDAY * calendar.mondays)
    return (midnight.replace(tzinfo=zone_named(calendar.zone)) - EPOCH) // dt.timedelta(microseconds=1)
