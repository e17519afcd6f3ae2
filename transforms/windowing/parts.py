"""A part is some of a pane's events. Parts add up to a window in any order."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import apache_beam as beam
import msgspec

from sketchfit._pilots.choice import Chooser, no_pilots
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from transforms.sketch import SketchFn
from transforms.windowing.coders import RowsCoder, SketchCoder

# A part's marks, as bits.
HURRY = 1
"""Asks for a snapshot without waiting for the watermark."""
BEHIND, OPENING = 2, 4
"""As the `EventBatch` that it came from says."""
AMENDED = 8
"""Of a window's total: events have come after it was first final."""
RESTORES = 16
"""It is a closed window's whole sketch, brought back from storage."""

# In the coded form: the counts of rejected events, pilots, and what it is a piece of, follow the header.
_COUNTED, _GUIDED, _PIECE = _EXTRAS = 128, 64, 32
_HEADER, _LENGTH = struct.Struct("<qqqB?"), struct.Struct("<I")
_OVERHEAD = 256  # what a part costs beside its data, so that many tiny ones are folded too


class Piece(NamedTuple):
    """Where a part belongs that was cut from a larger one."""

    whole: int
    number: int
    is_last: bool


@dataclass(frozen=True, eq=False)
class Part:
    data: Rows | Sketch
    """The rows or their sketch, whichever is smaller."""
    changes: int
    events: int
    """An update whose rows part ways counts where its `before` goes."""
    pane_start: int
    marks: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    """The events that were rejected, by code. A part may hold nothing else."""
    pilots: Sequence[Pilot] = ()
    """In a bounded run, those that its pane's sketch is to follow."""
    piece: Piece | None = None

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + _OVERHEAD


class PartCoder(beam.coders.Coder):
    """Checkpoints and savepoints hold these bytes, so they must stay readable."""

    def encode(self, part: Part) -> bytes:
        is_rows = isinstance(part.data, Rows)
        marks = part.marks | _COUNTED * bool(part.rejected) | _GUIDED * bool(part.pilots) | _PIECE * bool(part.piece)
        extras = [msgspec.json.encode(part.rejected)] if part.rejected else []
        extras += [msgspec.msgpack.encode([pilot.encode() for pilot in part.pilots])] if part.pilots else []
        extras += [msgspec.msgpack.encode(part.piece)] if part.piece else []
        header = _HEADER.pack(part.changes, part.events, part.pane_start, marks, is_rows)
        header += b"".join(_LENGTH.pack(len(extra)) + extra for extra in extras)
        return header + (RowsCoder() if is_rows else SketchCoder()).encode(part.data)  # type: ignore[arg-type]

    def decode(self, encoded: bytes) -> Part:
        changes, events, pane_start, marks, is_rows = _HEADER.unpack_from(encoded)
        start, extras = _HEADER.size, {}
        for mark in _EXTRAS:
            if marks & mark:
                end = start + _LENGTH.size + _LENGTH.unpack_from(encoded, start)[0]
                extras[mark], start = encoded[start + _LENGTH.size : end], end
        rejected = msgspec.json.decode(extras[_COUNTED]) if marks & _COUNTED else {}
        pilots = tuple(map(Pilot.decode, msgspec.msgpack.decode(extras[_GUIDED]))) if marks & _GUIDED else ()
        piece = msgspec.msgpack.decode(extras[_PIECE], type=Piece) if marks & _PIECE else None
        data = (RowsCoder() if is_rows else SketchCoder()).decode(encoded[start:])
        return Part(data, changes, events, pane_start, marks & ~sum(_EXTRAS), rejected, pilots, piece)

    def estimate_size(self, part: Part) -> int:
        return part.nbytes

    def to_type_hint(self) -> type:
        return Part


beam.coders.registry.register_coder(Part, PartCoder)


def sketch_of(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> Sketch:
    """Rows follow the pilots of the parts that are in buckets already. If none is, pilots are chosen."""
    sketch, small, large = Sketch(shape), list[Rows | Sketch](), list[Rows | Sketch]()
    for part in parts:
        (large if isinstance(part.data, Sketch) and part.data.has_buckets else small).append(part.data)
    if not large and sum(part.changes for part in parts) > shape.most_kept:
        sketch.follow(choose(lambda: Rows.concatenate([rows for each in small if (rows := _rows_in(each))])))
    return SketchFn(shape).add_inputs(sketch, large + small)


def _rows_in(data: Rows | Sketch) -> Rows | None:
    return data if isinstance(data, Rows) else data.kept_changes()


def rejected_in(parts: Iterable[Part], less: Iterable[Part] = ()) -> dict[str, int]:
    counts: dict[str, int] = {}
    for sign, some in ((1, parts), (-1, less)):
        for part in some:
            for code, count in part.rejected.items():
                counts[code] = counts.get(code, 0) + sign * count
    return {code: count for code, count in counts.items() if count}


def fold(parts: Sequence[Part], shape: Shape, choose: Chooser = no_pilots) -> Part:
    """The sum of some parts, in its smaller form."""
    filled = [part for part in parts if part.changes] or parts[:1]
    rows = [part.data for part in filled if isinstance(part.data, Rows)]
    changes, events = sum(part.changes for part in parts), sum(part.events for part in parts)
    data: Rows | Sketch
    if len(rows) == len(filled) and _rows_are_smaller(sum(each.nbytes for each in rows), changes, shape):
        data = rows[0] if len(rows) == 1 else Rows.concatenate(rows)
    else:
        data = filled[0].data if len(filled) == 1 and not rows else sketch_of(filled, shape, choose)
    marks = parts[-1].marks & BEHIND | OPENING * any(part.marks & OPENING for part in parts)
    return Part(data, changes, events, parts[-1].pane_start, marks, rejected_in(parts))


def _rows_are_smaller(nbytes: int, changes: int, shape: Shape) -> bool:
    return changes <= shape.most_kept or nbytes <= shape.expected_bytes(changes)
