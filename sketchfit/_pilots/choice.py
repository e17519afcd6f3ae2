"""What the ways of choosing a pilot have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from sketchfit._regression.analysis import Analysis
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows

Chooser = Callable[[Callable[[], Rows]], Sequence[Pilot] | None]
"""Gives the pilots for rows that are about to go into buckets, or None if they had better wait for more.

Its argument gives those rows, in the order in which they came.
"""


def no_pilots(rows: Callable[[], Rows]) -> Sequence[Pilot]:
    return ()


class Pilots(Protocol):
    @property
    def why_none(self) -> str:
        """What a snapshot says if its window got no pilot."""

    def of_windows(self, key: str | None, starts: Sequence[int], rows: Callable[[], Rows]) -> Sequence[Pilot] | None:
        """Those that rows must follow if they belong to all of these windows. See `Chooser`."""

    def learn(self, key: str | None, start: int, analysis: Analysis) -> None:
        """Hears of each fit."""
