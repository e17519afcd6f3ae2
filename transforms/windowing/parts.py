"""A stream's parts: what their marks mean, and how they add up to a window in any order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from sketchfit._pilots.choice import Chooser, no_pilots
from sketchfit._sketch.loose import cancelled
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import DELETE, Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part, WindowSum
from transforms.sketch import SketchFn

# A part's marks, as bits.
HURRY = 1
"""Asks for a snapshot without waiting for the watermark."""
BEHIND, OPENING = 2, 4
"""As the `EventBatch` that it came from says."""
AMENDED = 8
"""Of a window's total: events have come after it was first final."""
ON_ROUTINE = AMENDED
"""Of a part on its way to an open window: its pane will send more."""
RESTORES = 16
"""It is a closed window's whole sketch, brought back from storage."""


def sum_of(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> WindowSum:
    """Rows follow the pilots of the parts that are in buckets already. If none is, pilots are chosen."""
    return _sum(parts, shape, _pilots_for(parts, shape, choose) or ())


def fold(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> Part:
    """The sum of some parts, as rows or as a sketch, whichever is smaller. Rows that wait for a pilot stay rows."""
    filled = [part for part in parts if part.changes] or parts[:1]
    rows = [part.data for part in filled if isinstance(part.data, Rows)]
    counts = reduce(Counts.plus, (part.counts for part in parts))
    data: Rows | Sketch
    if len(rows) == len(filled) and _rows_are_smaller(sum(each.nbytes for each in rows), counts.changes, shape):
        data = _rows_of(filled)
    elif len(filled) == 1 and not rows:
        data = filled[0].data
    else:
        pilots = _pilots_for(filled, shape, choose)
        data = _rows_of(filled) if pilots is None else _sum(filled, shape, pilots)
    marks = parts[-1].marks & BEHIND | OPENING * any(part.marks & OPENING for part in parts)
    return Part(data, counts, parts[-1].pane_start, marks)


def without_deleted(part: Part, shape: Shape, choose: Chooser) -> Part:
    """The same part, in a form that holds no row that it also deletes."""
    if isinstance(part.data, Rows) and not (part.data.signs == DELETE).any():
        return part
    if _pilots_for([part], shape, choose) is None:  # they wait as rows
        left = cancelled(_rows_of([part]), shape)
        return replace(part, data=replace(left, signs=left.signs.astype(np.int8)))
    return replace(part, data=sum_of([part], shape, choose).without_deleted())


def _sum(parts: Sequence[Part], shape: Shape, pilots: Sequence[Pilot]) -> WindowSum:
    (total := WindowSum(shape)).follow(pilots)
    return SketchFn(shape).add_inputs(total, sorted(parts, key=lambda part: not _has_buckets(part)))


def _pilots_for(parts: Sequence[Part], shape: Shape, choose: Chooser) -> Sequence[Pilot] | None:
    outgrows = sum(part.changes for part in parts) > shape.most_kept and not any(map(_has_buckets, parts))
    return choose(lambda: _rows_of(parts)) if outgrows else ()


def _has_buckets(part: Part) -> bool:
    return isinstance(part.data, Sketch) and part.data.has_buckets


def _rows_of(parts: Sequence[Part]) -> Rows:
    """None of them may have buckets."""
    kept = (part.data if isinstance(part.data, Rows) else part.data.kept_changes() for part in parts)
    rows = [replace(each, signs=each.signs.astype(np.int8, copy=False)) for each in kept if each is not None]
    return rows[0] if len(rows) == 1 else Rows.concatenate(rows)


def _rows_are_smaller(nbytes: int, changes: int, shape: Shape) -> bool:
    return changes <= shape.most_kept or nbytes <= shape.expected_bytes(changes)
