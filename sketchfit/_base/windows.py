"""Which windows there are. Events are sketched once, into panes; a window is a sum of panes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from sketchfit._base.errors import OptionError
from sketchfit._base.times import format_duration, format_instant, parse_duration, parse_instant

RETAIN = "90d"
"""For how long after its last change a closed window can be amended, by default."""

MAX_OVERLAP = 1_000
"""How many panes a sliding window may span."""


@dataclass(frozen=True, order=True)
class Window:
    """From `start` up to `end`, in microseconds since the epoch. A cumulative one holds all before `start` too."""

    start: int
    end: int
    cumulative: bool = False

    def to_dict(self) -> dict[str, Any]:
        bounds = {"start": format_instant(self.start), "end": format_instant(self.end)}
        return {**bounds, "cumulative": True} if self.cumulative else bounds

    @staticmethod
    def from_dict(fields: dict[str, Any]) -> Window:
        return Window(parse_instant(fields["start"]), parse_instant(fields["end"]), fields.get("cumulative", False))


@dataclass(frozen=True, init=False)
class Windows:
    """The windows of event time for which models are fitted. They are aligned to the Unix epoch, in UTC.

    Give a duration as a number of seconds, or as text such as `"90s"`, `"1h"` or `"7d"`. Attributes are in
    microseconds.

    Args:
        size: The length of a window.
        slide: How often a window starts. If that is less than `size`, windows overlap.
        cumulative: Whether each window also holds every earlier event.
        allowed_lateness: In a stream, events that come more than this long after their window's end are rejected.
            Without it no event is too late: it amends its window.
        early: In a stream, how often a window that is still open gets a snapshot.

    Example:
        >>> Windows("1h", slide="15m").pane == Windows(900).size
        True
    """

    size: int
    slide: int
    cumulative: bool
    allowed_lateness: int
    early: int | None
    amends: bool
    """Whether no `allowed_lateness` was given."""

    def __init__(
        self,
        size: str | float,
        *,
        slide: str | float | None = None,
        cumulative: bool = False,
        allowed_lateness: str | float | None = None,
        early: str | float | None = None,
    ) -> None:
        vars(self).update(
            size=parse_duration(size, "--window"),
            slide=parse_duration(size if slide is None else slide, "--slide"),
            cumulative=cumulative,
            allowed_lateness=parse_duration(0 if allowed_lateness is None else allowed_lateness, "--allowed_lateness"),
            amends=allowed_lateness is None,
            early=None if early is None else parse_duration(early, "--early"),
        )
        if 0 in (self.size, self.slide, self.early):
            raise OptionError("--window, --slide and --early must be longer than zero")
        if self.slide > self.size:
            raise OptionError("--slide is longer than --window, so some events would fall in no window")
        if cumulative and self.slide != self.size:
            raise OptionError("--cumulative windows cannot slide: leave out --slide")
        if self.size // self.pane > MAX_OVERLAP:
            raise OptionError(
                f"--window would span {self.size // self.pane:,} panes of {format_duration(self.pane)}, "
                f"and the limit is {MAX_OVERLAP:,}: choose a longer --slide that divides it"
            )

    @property
    def pane(self) -> int:
        return math.gcd(self.size, self.slide)

    def starting_at(self, start: int) -> Window:
        return Window(start, start + self.size, self.cumulative)

    def starts_around(self, pane_start: int) -> range:
        """The starts of the fixed or sliding windows that contain a pane."""
        return range(pane_start - pane_start % self.slide, pane_start - self.size, -self.slide)

    def expiry(self, pane_start: int) -> int:
        """Once the watermark is here, the pane's first window is final."""
        return pane_start + self.pane + self.allowed_lateness
