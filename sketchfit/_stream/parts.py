"""A stream's parts: what their marks mean, and how they add up to a window in any order.

A part holds some events of a pane (a slice of event time), as packed bytes, as `Rows` or as a sketch. Its marks are bit
flags. A sketch keeps up to `shape.most_kept` changes as they are, and beyond that sums them into buckets. When it first
does so, it must choose its pilots, which are earlier models of similar data that make a large window's fit more
precise. A `Chooser` picks them, or says to wait for one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from sketchfit._pilots.choice import Chooser, no_pilots
from sketchfit._sketch import loose
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import DELETE, Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part, WindowSum

MOST_PACKED = 2**20
"""The size in bytes up to which a part's rows stay packed, and a window is stored with others in one shard of state."""

# A part's marks, as bits.
HURRY = 1
"""The part asks for a snapshot without waiting for the watermark."""
BEHIND, OPENING = 2, 4
"""BEHIND says that the part was read from a backlog, so its snapshot may wait longer for more parts.

OPENING says that it was read before the run first caught up, so the current window gets an early first snapshot.
"""
AMENDED = 8
"""A mark on a window's total, which says that events have come after the window was first final."""
ON_ROUTINE = AMENDED
"""A mark on a part for an open window, which says that its pane will send more parts.

It can use the same bit as `AMENDED`, because it is never set on a window's total.
"""
RESTORES = 16
"""The part is a closed window's whole sketch, brought back from storage."""
MOVES_OUT = 256
"""The part is empty, and says that this pane or window has state of its own from now on, outside its shard."""


def sum_of(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> WindowSum:
    """Adds parts into a sketch. It uses the pilots of the parts that have buckets, or else those of `choose`."""
    return _sum(parts, shape, _pilots_for(parts, shape, choose) or ())


def fold(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> Part:
    """Adds parts into one, as rows or as a sketch, whichever is smaller. Rows that wait for a pilot stay rows."""
    changes = events = opening = size = 0
    packed, has_rejected = [], False
    for part in parts:
        counts = part.counts
        changes, events, opening = changes + counts.changes, events + counts.events, opening | part.marks & OPENING
        has_rejected = has_rejected or bool(counts.rejected or counts.gaps)
        if isinstance(part.data, bytes):
            packed.append(part.data)
            size += len(part.data)
    counts = reduce(Counts.plus, (part.counts for part in parts)) if has_rejected else Counts(changes, events)
    is_small = len(packed) == len(parts) and changes <= shape.most_kept and size <= MOST_PACKED
    data = b"".join(packed) if is_small else _data_of([unpacked(part, shape) for part in parts], changes, shape, choose)
    return Part(data, counts, parts[-1].pane_start, parts[-1].marks & BEHIND | opening)


def unpacked(part: Part, shape: Shape) -> Part:
    """The part with any packed bytes turned into `Rows`."""
    return replace(part, data=_rows_of([part], shape)) if isinstance(part.data, bytes) else part


def without_deleted(part: Part, shape: Shape, choose: Chooser) -> Part:
    """The part without the rows that it both inserts and deletes."""
    if isinstance(part.data, bytes) and DELETE not in memoryview(part.data).cast("q")[loose.SIGN :: _words(shape)]:
        return part
    if isinstance(part.data, Rows) and not (part.data.signs == DELETE).any():
        return part
    if _pilots_for([part], shape, choose) is None:  # the rows stay rows until there is a pilot
        left = loose.cancelled(_rows_of([part], shape), shape)
        return replace(part, data=replace(left, signs=left.signs.astype(np.int8)))
    return replace(part, data=sum_of([part], shape, choose).without_deleted())


def _words(shape: Shape) -> int:
    """The length of a packed row, in 64-bit words."""
    return loose.record_type(shape).itemsize // 8


def _data_of(parts: Sequence[Part], changes: int, shape: Shape, choose: Chooser) -> Rows | Sketch | bytes:
    """The data of these parts' sum: rows while they are smaller or wait for a pilot, and otherwise a sketch."""
    filled = [part for part in parts if part.changes] or parts[:1]
    rows = [part.data for part in filled if isinstance(part.data, Rows)]
    size = sum(each.nbytes for each in rows)
    if len(rows) == len(filled) and (changes <= shape.most_kept or size <= shape.expected_bytes(changes)):
        return _rows_of(filled, shape)
    if len(filled) == 1 and not rows:
        return filled[0].data
    pilots = _pilots_for(filled, shape, choose)
    return _rows_of(filled, shape) if pilots is None else _sum(filled, shape, pilots)


def _sum(parts: Sequence[Part], shape: Shape, pilots: Sequence[Pilot]) -> WindowSum:
    """Adds parts into a `WindowSum` (a sketch with the counts of its events) that uses these pilots."""
    (total := WindowSum(shape)).follow(pilots)
    for part in sorted(parts, key=_has_buckets, reverse=True):
        total.take(part)
    return total


def _pilots_for(parts: Sequence[Part], shape: Shape, choose: Chooser) -> Sequence[Pilot] | None:
    """The pilots to use if these parts' sum is the first to need buckets, and otherwise (). None means to wait."""
    outgrows = sum(part.changes for part in parts) > shape.most_kept and not any(map(_has_buckets, parts))
    return choose(lambda: _rows_of(parts, shape)) if outgrows else ()


def _has_buckets(part: Part) -> bool:
    return isinstance(part.data, Sketch) and part.data.has_buckets


def _rows_of(parts: Sequence[Part], shape: Shape) -> Rows:
    """The rows of parts that have no buckets."""
    kept = (
        loose.unpack(data, shape)
        if isinstance(data, bytes)
        else data
        if isinstance(data, Rows)
        else data.kept_changes()
        for data in (part.data for part in parts)
    )
    rows = [replace(each, signs=each.signs.astype(np.int8, copy=False)) for each in kept if each is not None]
    return rows[0] if len(rows) == 1 else Rows.concatenate(rows)
