"""A stream's parts: what their marks mean, how they add up to a window in any order, and how they are stored."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import apache_beam as beam
import msgspec
import numpy as np

from sketchfit._pilots.choice import Chooser, no_pilots
from sketchfit._sketch.loose import cancelled
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import DELETE, Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part, Piece, WindowSum
from transforms.sketch import SketchFn
from transforms.windowing.coders import RowsCoder, SizedCoder

_PART_HEADER, _LENGTH = struct.Struct("<qqqB?"), struct.Struct("<I")
# Bits beside a part's marks: the counts of rejected events, pilots, and what it is a piece of, follow the header.
_COUNTED, _GUIDED, _PIECE = _EXTRAS = 128, 64, 32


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


class PartCoder(SizedCoder):
    """Dataflow's `--update` checks that no coder has changed, and a graph names this one by its module and class."""

    kind = Part

    def encode(self, part: Part) -> bytes:
        is_rows, rejected = isinstance(part.data, Rows), part.counts.rejected
        marks = part.marks | _COUNTED * bool(rejected) | _GUIDED * bool(part.pilots) | _PIECE * bool(part.piece)
        extras = [msgspec.json.encode(rejected)] if rejected else []
        extras += [msgspec.msgpack.encode([pilot.encode() for pilot in part.pilots])] if part.pilots else []
        extras += [msgspec.msgpack.encode(part.piece)] if part.piece else []
        header = _PART_HEADER.pack(part.changes, part.counts.events, part.pane_start, marks, is_rows)
        header += b"".join(_LENGTH.pack(len(extra)) + extra for extra in extras)
        return header + (RowsCoder().encode(part.data) if isinstance(part.data, Rows) else part.data.to_wire())

    def decode(self, encoded: bytes) -> Part:
        changes, events, pane_start, marks, is_rows = _PART_HEADER.unpack_from(encoded)
        start, extras = _PART_HEADER.size, {}
        for mark in _EXTRAS:
            if marks & mark:
                end = start + _LENGTH.size + _LENGTH.unpack_from(encoded, start)[0]
                extras[mark], start = encoded[start + _LENGTH.size : end], end
        rejected = msgspec.json.decode(extras[_COUNTED]) if marks & _COUNTED else {}
        pilots = tuple(map(Pilot.decode, msgspec.msgpack.decode(extras[_GUIDED]))) if marks & _GUIDED else ()
        piece = msgspec.msgpack.decode(extras[_PIECE], type=Piece) if marks & _PIECE else None
        data = (RowsCoder().decode if is_rows else Sketch.from_wire)(encoded[start:])
        return Part(data, Counts(changes, events, rejected), pane_start, marks & ~sum(_EXTRAS), pilots, piece)


beam.coders.registry.register_coder(Part, PartCoder)
