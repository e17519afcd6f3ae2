"""Days and months by a zone's clocks.

They differ in length, and windows are easier if all are alike. So windows are laid out in **even time**, in which every
day has 24 hours and every month 31 days, and a calendar translates between that and real time.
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
_QUARTER = 900 * SECOND
_FIRST_MONDAY = 4  # days after the epoch


def zone_named(name: str, option: str = "timezone") -> dt.tzinfo:
    try:
        return dt.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise OptionError.of("{} {!r} is unknown: use a name like Europe/Berlin", Option(option), name) from None


def by_clocks(instant: str | None, zone: str | None) -> str | None:
    """An ISO 8601 time with the zone's offset, if there is a zone."""
    if instant is None or zone is None:
        return instant
    return dt.datetime.fromisoformat(instant).astimezone(zone_named(zone)).isoformat()


def on_clocks(times: Any, zone: str) -> Any:
    """An array of times, each moved by the zone's offset at that time. Clocks change on a whole quarter of an hour."""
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
    zone: str
    unit: int
    """`DAY` or `MONTH`."""
    mondays: bool = False
    """Whether days count from a Monday. The epoch was a Thursday."""

    def even(self, times: Any) -> Any:
        """The start, in even time, of the unit that holds a time, or each of an array."""
        # No zone is a day away from UTC, so the unit by UTC's clocks is off by one at most.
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
        """The moment at which a unit starts."""
        return _start(self, even // self.unit)


def same_days(times: Any, zone: str, other: str) -> Any:
    """An array of times, with those at which a day starts in `zone` moved to the start of that day in the `other`."""
    days, places = np.unique(Calendar(zone, DAY).even(times), return_inverse=True)
    old, new = (np.array([*map(Calendar(each, DAY).real, days.tolist())], np.int64)[places] for each in (zone, other))
    return np.where(times == old, new, times)


@lru_cache(maxsize=2**16)
def _start(calendar: Calendar, number: int) -> int:
    """If the clocks skip midnight, a day starts when they change. If they show it twice, it starts at the first."""
    if calendar.unit == MONTH:
        midnight = EPOCH.replace(year=1970 + number // 12, month=1 + number % 12)
    else:
        midnight = EPOCH + dt.timedelta(days=number + _FIRST_MONDAY * calendar.mondays)
    return (midnight.replace(tzinfo=zone_named(calendar.zone)) - EPOCH) // dt.timedelta(microseconds=1)
