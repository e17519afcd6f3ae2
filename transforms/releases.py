"""Reads what earlier releases left in a runner's state. The other modules of this folder know only today's format.

The Beam steps that resume a job of release 0.3 are in `streaming/graph.py`, so that all steps' labels are in one file.
"""

from __future__ import annotations

from dataclasses import replace

from sketchfit._sketch.shape import Shape
from sketchfit._snapshots.releases import ROW_SHARES_OF_0_2
from sketchfit._stream.parts import sum_of
from sketchfit._stream.table import Key, PartStore

# Release 0.1


def separate_total_of_0_1(key: Key, pile: PartStore, recent: PartStore, shape: Shape) -> None:
    """Subtracts the `recent` panes (slices of time) from a cumulative total's `pile` (its stored partial sums).

    Release 0.1 stored them in both places.
    """
    if parts := pile.read(key):
        rest = sum_of(parts, shape) - sum_of(recent.read(key), shape)
        pile.replace(key, [replace(parts[-1], data=rest, counts=rest.counts)])


def last_moment_of_0_1(span: tuple[int, int, int]) -> int:
    """The last watermark that the step `RejectLate` was waiting for, which release 0.1 kept in the state `span`."""
    return span[2]


# Release 0.2


def row_shares_of_0_2(has_rows: bool, shares: int) -> int:
    """Into how many groups the ids of `--upsert` were divided, for a log of rows that does not record the number.

    Only release 0.2 wrote rows to such a log. An empty log fits the job's own number, `shares`.
    """
    return ROW_SHARES_OF_0_2 if has_rows else shares
