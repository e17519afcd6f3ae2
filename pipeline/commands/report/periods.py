"""The windows of a report, which all keys share: their order, their names and their places on a time axis."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import pairwise
from operator import lt
from typing import NamedTuple

from sketchfit import Snapshot
from sketchfit._base.calendars import zone_named
from sketchfit._snapshots.document import is_cumulative

_DAY = timedelta(days=1)
_MONTHS = "January February March April May June July August September October November December"


class Period(NamedTuple):
    name: str
    """Such as "July 2013"."""
    last: str
    """A name for sentences such as "no rows after ...": its last day or month, or its end if that is not midnight."""
    time: str
    """The local time at which the period is drawn: its start or, if windows overlap, the start of its newest part."""
    step: int
    """How many windows it lies after the first, with those counted that no key has."""


class Periods(list[Period]):
    """Every window that any key has, in order of time. A run without windows has one period."""

    slide: timedelta | None = None
    """The shortest time from one window to the next."""
    are_cumulative = are_sliding = False
    slides_in_a_window: int | None = None
    """How many slides make up one window, or None if windows do not slide or that is not a whole number."""

    def __init__(self, snapshots: Iterable[Snapshot], timezone: str | None) -> None:
        spans = {each.end: each for each in snapshots}
        ends, zone = sorted(filter(None, spans)), zone_named(timezone or "UTC")
        self._places = {end: place for place, end in enumerate(ends or [None])}
        if not ends:
            self.append(Period("all rows", "all rows", "all rows", 0))
            return
        starts = [spans[end].start or end for end in ends]
        self.slide = slide = min([ends[0] - starts[0], *(later - earlier for earlier, later in pairwise(ends))])
        self.are_cumulative = is_cumulative(spans[ends[0]].fields)
        self.are_sliding = not self.are_cumulative and any(map(lt, starts[1:], ends))
        for start, end, before in zip(starts, ends, [None, *ends], strict=False):
            steps = int((end - before) / slide + 0.25) if before else 0  # days and months differ in length
            newest = start if end - start < 1.5 * slide else before if before and steps == 1 else end - slide
            first, last, drawn = (each.astimezone(zone).replace(tzinfo=None) for each in (start, end, newest))
            names = _names(first, last, self.are_cumulative)
            self.append(Period(*names, drawn.isoformat(" "), self[-1].step + steps if self else 0))
        # Only in windows of whole slides does one start where another ends.
        adjacent = [(self._places[start], place) for place, start in enumerate(starts) if start in self._places]
        if self.are_sliding and adjacent:
            self.slides_in_a_window = min(self[later].step - self[earlier].step for earlier, later in adjacent)

    def at(self, step: int) -> Period:
        """The period at a step at which some key has a window."""
        return self[bisect_left(self, step, key=lambda period: period.step)]

    def place_of(self, snapshot: Snapshot) -> int:
        return self._places[snapshot.end]


def _names(start: datetime, end: datetime, holds_all: bool) -> tuple[str, str]:
    """A period's `name` and `last`. Whole days and months are named by the first and the last that it holds."""
    if any(each.time() != datetime.min.time() for each in (start, end)):
        unit = "minutes" if not any(each.second or each.microsecond for each in (start, end)) else "auto"
        first, last = start.isoformat(" ", unit), end.isoformat(" ", unit)
        if start.date() == end.date() and not holds_all:
            return f"{first} to {last.partition(' ')[2]}", last
    elif start.day == end.day == 1:
        first, last = (f"{_MONTHS.split()[each.month - 1]} {each.year}" for each in (start, end - _DAY))
    else:
        first, last = start.date().isoformat(), (end - _DAY).date().isoformat()
    return f"up to {last}" if holds_all else first if first == last else f"{first} to {last}", last
