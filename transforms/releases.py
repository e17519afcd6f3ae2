"""Reads what earlier releases left in a runner's state. The other modules of this folder know only today's format.

The steps of release 0.3 are still part of `streaming/graph.py`, which keeps all labels together.
"""

from __future__ import annotations

from dataclasses import replace

from sketchfit._sketch.shape import Shape
from sketchfit._snapshots.releases import ROW_SHARES_OF_0_2
from sketchfit._stream.parts import sum_of
from sketchfit._stream.table import Key, PartStore

# Release 0.1


def separate_total_of_0_1(key: Key, pile: PartStore, recent: PartStore, shape: Shape) -> None:
    """Takes the recent panes out of a cumulative total's pile, which held them too."""
    if parts := pile.read(key):
        rest = sum_of(parts, shape) - sum_of(recent.read(key), shape)
        pile.replace(key, [replace(parts[-1], data=rest, counts=rest.counts)])


def last_moment_of_0_1(span: tuple[int, int, int]) -> int:
    """The last moment that `RejectLate` had to wait for. It lay in the cell `span`, as there was no cell `ahead`."""
    return span[2]


# Release 0.2


def row_shares_of_0_2(has_rows: bool, shares: int) -> int:
    """The number of shares of a log of rows that has no head. An empty one fits the job's own `shares`."""
    return ROW_SHARES_OF_0_2 if has_rows else shares
