"""Defines the windows of event time.

Events are sketched once, into panes, which are slices of event time that do not overlap. A window is a sum of panes.
Calendar windows are laid out in even time, in which every day has 24 hours and every month 31 days (see
`calendars.py`).

## Limits of windows

A run on files may have up to 100,000 windows, not counting keys. A sliding window may span up to 1,000 slides, where
`--window 1h --slide 5m` spans 12.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._base.calendars import DAY, MONTH, WEEK, Calendar, zone_named
from sketchfit._base.errors import OptionError
from sketchfit._base.keywords import IN_BEAM, checks_keywords
from sketchfit._base.options import option
from sketchfit._base.times import format_duration, format_instant, parse_duration, parse_instant

RETAIN = "90d"
"""The default time, from its last change, during which a closed window can still be amended."""

STREAMS = "streams"
"""The section of `--help` for the flags that only a stream uses."""

MAX_OVERLAP = 1_000
"""How many panes a sliding window may span."""

# `is_small` is false for a window with this many rows for each parameter, or with this share of the usual rows.
_ENOUGH_ROWS = 100
_SMALL_SHARE = 0.1


@dataclass(frozen=True, order=True)
class Window:
    """One window, from `start` up to `end` in microseconds since the epoch.

    A cumulative window also holds every event before `start`.
    """

    start: int
    end: int
    cumulative: bool = False

    def to_dict(self) -> dict[str, Any]:
        bounds = {"start": format_instant(self.start), "end": format_instant(self.end)}
        return {**bounds, "cumulative": True} if self.cumulative else bounds

    @staticmethod
    def from_dict(fields: Mapping[str, Any]) -> Window:
        return Window(parse_instant(fields["start"]), parse_instant(fields["end"]), fields.get("cumulative", False))


@checks_keywords(IN_BEAM)
@dataclass(frozen=True, init=False)
class Windows:
    """The windows of event time for which models are fitted. By default they are aligned to the Unix epoch, in UTC.

    Give a duration as a number of seconds, or as text such as `"90s"`, `"1h"`, `"7d"` or, for calendar months, `"1mo"`.
    Attributes are in microseconds, and count a month as 31 days.

    Args:
        size: The length of a window.
        slide: How often a window starts. If that is less than `size`, windows overlap.
        cumulative: Whether each window also holds every earlier event.
        allowed_lateness: In a stream, events that come more than this long after their window's end are rejected.
            Without it no event is too late: it amends its window.
        early: In a stream, how often a window that is still open gets a snapshot.
        timezone: Days, weeks and months start at midnight by this zone's clocks, and weeks on Monday.

    Example:
        >>> Windows("1h", slide="15m").pane == Windows(900).size
        True
    """

    size: int = option(
        metavar="TIME",
        help="a window's length, such as 30s, 5m, 1h, 7d or 1mo",
        default_note="default: one model",
        renamed="window",
    )
    slide: int = option(metavar="TIME", help="start a window this often")
    cumulative: bool = option(False, help="each window also holds all earlier events", negatable=True)
    allowed_lateness: int = option(
        metavar="TIME", help="in a stream, reject events later than this", default_note="default: they amend the window"
    )
    early: int | None = option(metavar="TIME", help="write snapshots of open windows this often", section=STREAMS)
    amends: bool = True
    """Whether late events amend their windows, which they do unless `allowed_lateness` was given."""
    timezone: str | None = option(
        None,
        "ZONE",
        "start days, weeks (on Monday) and months at midnight in this zone",
        renamed="window_timezone",
        listed_after="window",
    )
    _calendar: Calendar | None = None

    def __init__(
        self,
        size: str | float,
        *,
        slide: str | float | None = None,
        cumulative: bool = False,
        allowed_lateness: str | float | None = None,
        early: str | float | None = None,
        timezone: str | None = None,
    ) -> None:
        slide = size if slide is None else slide
        if (in_months := bool(_months(size))) != bool(_months(slide)):
            raise OptionError.of("{window} and {slide} must both be in months, or neither")
        vars(self).update(
            size=_months(size) * MONTH or parse_duration(size, "window"),
            slide=_months(slide) * MONTH or parse_duration(slide, "slide"),
            timezone=timezone,
            cumulative=cumulative,
            allowed_lateness=parse_duration(0 if allowed_lateness is None else allowed_lateness, "allowed_lateness"),
            amends=allowed_lateness is None,
            early=None if early is None else parse_duration(early, "early"),
        )
        if 0 in (self.size, self.slide, self.early):
            raise OptionError.of("{window}, {slide} and {early} must be longer than zero")
        if self.slide > self.size:
            raise OptionError.of("{slide} is longer than {window}, so some events would fall in no window")
        if cumulative and self.slide != self.size:
            raise OptionError.of("{cumulative} windows cannot slide: leave out {slide}")
        vars(self)["_calendar"] = self._calendar_for(in_months)
        if self.size // self.pane > MAX_OVERLAP:
            raise OptionError.of(
                "{window} would span {:,} panes of {}, and the limit is {:,}: choose a longer {slide} that divides it",
                self.size // self.pane,
                self._format_length(self.pane),
                MAX_OVERLAP,
            )

    @property
    def pane(self) -> int:
        """The length of a pane in microseconds. Panes are the slices of time that windows are added up from."""
        return math.gcd(self.size, self.slide)

    def starting_at(self, start: int) -> Window:
        """The window that starts at this time, in microseconds since 1970."""
        return Window(start, self.real(self.even(start) + self.size), self.cumulative)

    def starts_around(self, pane_start: int) -> Sequence[int]:
        """The starts of the fixed or sliding windows that contain the pane at `pane_start`, the latest first."""
        even = self.even(pane_start)
        starts = range(even - even % self.slide, even - self.size, -self.slide)
        return list(dict.fromkeys(map(self.real, starts))) if self._calendar else starts

    def expiry(self, pane_start: int) -> int:
        """The watermark at which the first window that contains this pane becomes final."""
        return self.pane_end(pane_start) + self.allowed_lateness

    def pane_start(self, times: Any) -> Any:
        """The start of the pane that holds a time, or each of an array of times."""
        return self.real(self.even(times) // self.pane * self.pane)

    def pane_end(self, times: Any) -> Any:
        """The end of the pane that holds each time."""
        return self.real((self.even(times) // self.pane + 1) * self.pane)

    def even(self, times: Any) -> Any:
        """Converts times to even time, in which every day has 24 hours and every month 31 days.

        Only calendar windows need that, and a time then becomes the start of its day or month. For other windows the
        times are returned as they are.
        """
        return self._calendar.even(times) if self._calendar else times

    def real(self, evens: Any) -> Any:
        """Converts the bounds of panes from even time back to real time."""
        if self._calendar is None or not np.ndim(evens):
            return self._calendar.real(int(evens)) if self._calendar else evens
        distinct, places = np.unique(evens, return_inverse=True)
        return np.array([*map(self._calendar.real, distinct.tolist())], np.int64)[places]

    def settings(self) -> dict[str, str | None]:
        """The windows' size, slide and zone, as `run.json` stores them."""
        return {
            "window": self._format_length(self.size),
            "slide": self._format_length(self.slide),
            "window_timezone": self.timezone,
        }

    def _calendar_for(self, in_months: bool) -> Calendar | None:
        """The calendar that these windows follow, or None if they have a fixed length."""
        if self.timezone is None:
            return Calendar("UTC", MONTH) if in_months else None
        zone_named(self.timezone, "window_timezone")
        if self.pane % DAY:
            raise OptionError.of("{window_timezone} needs a {window} and a {slide} of whole days, weeks or months")
        # Windows that start weeks apart must start on Mondays, whatever their length.
        return Calendar(self.timezone, MONTH if in_months else DAY, mondays=not in_months and not self.slide % WEEK)

    def _format_length(self, length: int) -> str:
        return f"{length // MONTH}mo" if self._calendar and self._calendar.unit == MONTH else format_duration(length)


def is_small(rows: int, parameters: int, usual: float) -> bool:
    """Whether a window has few rows for its parameters, and far fewer than the `usual` number.

    That is typical of a window that has only just begun. It has nothing to do with whether a sketch is small.
    """
    return rows < min(_ENOUGH_ROWS * parameters, _SMALL_SHARE * usual)


def _months(duration: str | float) -> int:
    """The number of months in a duration such as `3mo`, or 0 for any other duration."""
    found = re.fullmatch(r"([1-9]\d{0,2}) ?mo", str(duration).strip())
    return int(found[1]) if found else 0
