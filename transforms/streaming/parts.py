"""Parts of a window, and the pile in which a step keeps them."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from transforms.sketch import SketchFn
from transforms.windowing.coders import RowsCoder, SketchCoder

_HEADER = struct.Struct("<qqq??")
_OVERHEAD = 256  # what a part costs beside its data, so that many tiny ones are folded too
_SMALLEST_FOLD = 64 * 1024


@dataclass(frozen=True, eq=False)
class Part:
    """Some of a pane's events: as rows or as their sketch, whichever is smaller."""

    data: Rows | Sketch
    changes: int
    events: int
    pane_start: int
    hurry: bool = False
    """Asks for a snapshot without waiting for the watermark."""

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + _OVERHEAD


class PartCoder(beam.coders.Coder):
    def encode(self, part: Part) -> bytes:
        is_rows = isinstance(part.data, Rows)
        header = _HEADER.pack(part.changes, part.events, part.pane_start, part.hurry, is_rows)
        return header + (RowsCoder() if is_rows else SketchCoder()).encode(part.data)  # type: ignore[arg-type]

    def decode(self, encoded: bytes) -> Part:
        *fields, is_rows = _HEADER.unpack_from(encoded)
        return Part((RowsCoder() if is_rows else SketchCoder()).decode(encoded[_HEADER.size :]), *fields)

    def estimate_size(self, part: Part) -> int:
        return part.nbytes

    def to_type_hint(self) -> type:
        return Part


beam.coders.registry.register_coder(Part, PartCoder)


def sketch_of(parts: Sequence[Part], shape: Shape) -> Sketch:
    combiner = SketchFn(shape)
    return combiner.add_inputs(combiner.create_accumulator(), (part.data for part in parts))


def fold(parts: Sequence[Part], shape: Shape) -> Part:
    """The sum of some parts, in its smaller form."""
    rows = [part.data for part in parts if isinstance(part.data, Rows)]
    changes = sum(part.changes for part in parts)
    data: Rows | Sketch
    if len(rows) == len(parts) and sum(each.nbytes for each in rows) <= shape.expected_bytes(changes):
        data = rows[0] if len(rows) == 1 else Rows.concatenate(rows)
    else:
        data = parts[0].data if len(parts) == 1 and not rows else sketch_of(parts, shape)
    return Part(data, changes, sum(part.events for part in parts), parts[-1].pane_start)


class Pile:
    """Parts in a bag. Adding one only appends; when the bag has doubled it is folded, so it stays near one sketch."""

    PARTS = beam.transforms.userstate.BagStateSpec("parts", PartCoder())
    SIZES = beam.transforms.userstate.ReadModifyWriteStateSpec(
        "sizes", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 2)
    )

    def __init__(self, parts: Any, sizes: Any, shape: Shape) -> None:
        self._parts, self._sizes, self._shape = parts, sizes, shape

    def add(self, part: Part) -> None:
        size, folded_size = self._sizes.read() or (0, part.nbytes)
        size += part.nbytes
        self._parts.add(part)
        self._sizes.write((size, folded_size))
        if size > max(2 * folded_size, _SMALLEST_FOLD):
            self.total()

    def total(self) -> Part | None:
        """Folds the pile into one part, which it keeps."""
        if total := self.take():
            self._parts.add(total)
            self._sizes.write((total.nbytes, total.nbytes))
        return total

    def take(self) -> Part | None:
        """Folds the pile into one part, and frees its state."""
        parts = list(self._parts.read())
        self.clear()
        return fold(parts, self._shape) if parts else None

    def clear(self) -> None:
        self._parts.clear()
        self._sizes.clear()
