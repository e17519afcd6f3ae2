"""A part is some of a pane's events. Parts add up to a window in any order."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import apache_beam as beam
import msgspec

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

_COUNTED = 128  # in the coded form: the counts of rejected events follow the header
_HEADER, _LENGTH = struct.Struct("<qqqB?"), struct.Struct("<I")
_OVERHEAD = 256  # what a part costs beside its data, so that many tiny ones are folded too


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

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + _OVERHEAD


class PartCoder(beam.coders.Coder):
    """Checkpoints and savepoints hold these bytes, so they must stay readable."""

    def encode(self, part: Part) -> bytes:
        is_rows, counts = isinstance(part.data, Rows), msgspec.json.encode(part.rejected) if part.rejected else b""
        header = _HEADER.pack(part.changes, part.events, part.pane_start, part.marks | _COUNTED * bool(counts), is_rows)
        if counts:
            header += _LENGTH.pack(len(counts)) + counts
        return header + (RowsCoder() if is_rows else SketchCoder()).encode(part.data)  # type: ignore[arg-type]

    def decode(self, encoded: bytes) -> Part:
        changes, events, pane_start, marks, is_rows = _HEADER.unpack_from(encoded)
        start, rejected = _HEADER.size, {}
        if marks & _COUNTED:
            start += _LENGTH.size + _LENGTH.unpack_from(encoded, start)[0]
            rejected = msgspec.json.decode(encoded[_HEADER.size + _LENGTH.size : start])
        data = (RowsCoder() if is_rows else SketchCoder()).decode(encoded[start:])
        return Part(data, changes, events, pane_start, marks & ~_COUNTED, rejected)

    def estimate_size(self, part: Part) -> int:
        return part.nbytes

    def to_type_hint(self) -> type:
        return Part


beam.coders.registry.register_coder(Part, PartCoder)


def sketch_of(parts: Sequence[Part], shape: Shape) -> Sketch:
    combiner = SketchFn(shape)
    return combiner.add_inputs(combiner.create_accumulator(), (part.data for part in parts))


def rejected_in(parts: Iterable[Part], less: Iterable[Part] = ()) -> dict[str, int]:
    counts: dict[str, int] = {}
    for sign, some in ((1, parts), (-1, less)):
        for part in some:
            for code, count in part.rejected.items():
                counts[code] = counts.get(code, 0) + sign * count
    return {code: count for code, count in counts.items() if count}


def fold(parts: Sequence[Part], shape: Shape) -> Part:
    """The sum of some parts, in its smaller form."""
    filled = [part for part in parts if part.changes] or parts[:1]
    rows = [part.data for part in filled if isinstance(part.data, Rows)]
    changes, events = sum(part.changes for part in parts), sum(part.events for part in parts)
    data: Rows | Sketch
    if len(rows) == len(filled) and _rows_are_smaller(sum(each.nbytes for each in rows), changes, shape):
        data = rows[0] if len(rows) == 1 else Rows.concatenate(rows)
    else:
        data = filled[0].data if len(filled) == 1 and not rows else sketch_of(filled, shape)
    marks = parts[-1].marks & BEHIND | OPENING * any(part.marks & OPENING for part in parts)
    return Part(data, changes, events, parts[-1].pane_start, marks, rejected_in(parts))


def _rows_are_smaller(nbytes: int, changes: int, shape: Shape) -> bool:
    return changes <= shape.block or nbytes <= shape.expected_bytes(changes)  # so few rows need no estimate
