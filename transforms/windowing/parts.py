"""A stream's parts: what their marks mean, and how they add up to a window in any order."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

from sketchfit._pilots.choice import Chooser, no_pilots
from sketchfit._sketch.rows import Rows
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
RESTORES = 16
"""It is a closed window's whole sketch, brought back from storage."""


def sum_of(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> WindowSum:
    """Rows follow the pilots of the parts that are in buckets already. If none is, pilots are chosen."""
    combiner, total = SketchFn(shape), WindowSum(shape)
    parts = sorted(parts, key=lambda part: isinstance(part.data, Rows) or not part.data.has_buckets)
    is_large = parts and isinstance(parts[0].data, Sketch) and parts[0].data.has_buckets
    if not is_large and sum(part.changes for part in parts) > shape.most_kept:
        total.follow(choose(lambda: Rows.concatenate([rows for part in parts if (rows := _rows_in(part.data))])))
    return combiner.add_inputs(total, parts)


def _rows_in(data: Rows | Sketch) -> Rows | None:
    return data if isinstance(data, Rows) else data.kept_changes()


def fold(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> Part:
    """The sum of some parts, as rows or as a sketch, whichever is smaller."""
    filled = [part for part in parts if part.changes] or parts[:1]
    rows = [part.data for part in filled if isinstance(part.data, Rows)]
    counts = reduce(Counts.plus, (part.counts for part in parts))
    data: Rows | Sketch
    if len(rows) == len(filled) and _rows_are_smaller(sum(each.nbytes for each in rows), counts.changes, shape):
        data = rows[0] if len(rows) == 1 else Rows.concatenate(rows)
    else:
        data = filled[0].data if len(filled) == 1 and not rows else sum_of(filled, shape, choose)
    marks = parts[-1].marks & BEHIND | OPENING * any(part.marks & OPENING for part in parts)
    return Part(data, counts, parts[-1].pane_start, marks)


def _rows_are_smaller(nbytes: int, changes: int, shape: Shape) -> bool:
    return changes <= shape.most_kept or nbytes <= shape.expected_bytes(changes)
