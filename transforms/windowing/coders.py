"""How sketches, rows and parts cross a shuffle and lie in state. Checkpoints hold these bytes: keep them readable."""

from __future__ import annotations

import struct
from itertools import pairwise

import apache_beam as beam
import msgspec
import numpy as np

from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part, Piece, WindowSum

_ROWS_HEADER = struct.Struct("<II?7x")  # rows, features, weighted
_SUM, _SUM_HEADER = b"SUM1", struct.Struct("<4sI")
_PART_HEADER, _LENGTH = struct.Struct("<qqqB?"), struct.Struct("<I")
# Bits beside a part's marks: the counts of rejected events, pilots, and what it is a piece of, follow the header.
_COUNTED, _GUIDED, _PIECE = _EXTRAS = 128, 64, 32


class _SizedCoder(beam.coders.Coder):
    kind: type

    def estimate_size(self, value: Sketch | Rows | Part) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return self.kind


class SketchCoder(_SizedCoder):
    """A sketch as its own versioned wire format. A `WindowSum` has its counts before that."""

    kind = Sketch

    def encode(self, value: Sketch) -> bytes:
        counts = msgspec.msgpack.encode(value.counts) if isinstance(value, WindowSum) else None
        return (_SUM_HEADER.pack(_SUM, len(counts)) + counts if counts else b"") + value.to_wire()

    def decode(self, encoded: bytes) -> WindowSum:
        start = _SUM_HEADER.size + _SUM_HEADER.unpack_from(encoded)[1] if encoded.startswith(_SUM) else 0
        total = WindowSum.from_wire(memoryview(encoded)[start:])
        if start:
            total.counts = msgspec.msgpack.decode(encoded[_SUM_HEADER.size : start], type=Counts)
        return total


class RowsCoder(_SizedCoder):
    """Rows as their columns, end to end and little-endian."""

    kind = Rows

    def encode(self, value: Rows) -> bytes:
        numbers = [value.features, value.targets] + ([] if value.weights is None else [value.weights])
        return b"".join(
            [
                _ROWS_HEADER.pack(*value.values.shape, value.weights is not None),
                value.ids.astype("<u8", copy=False).tobytes(),
                *(column.astype("<f8", copy=False).tobytes() for column in numbers),
                value.signs.tobytes(),
            ]
        )

    def decode(self, encoded: bytes | memoryview) -> Rows:
        count, width, weighted = _ROWS_HEADER.unpack_from(encoded)
        body = np.frombuffer(encoded, np.uint8, offset=_ROWS_HEADER.size).copy()  # aligned and writable
        ends = (8 * count * columns for columns in (0, 1, 1 + width, 2 + width, 2 + width + weighted))
        ids, features, targets, weights, signs = (body[start:end] for start, end in pairwise([*ends, len(body)]))
        return Rows(
            ids.view("<u8"),
            signs.view(np.int8),
            features.view("<f8").reshape(count, width),
            targets.view("<f8"),
            weights.view("<f8") if weighted else None,
        )


class PartCoder(_SizedCoder):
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


for _kind, _coder in ((Sketch, SketchCoder), (WindowSum, SketchCoder), (Rows, RowsCoder), (Part, PartCoder)):
    beam.coders.registry.register_coder(_kind, _coder)
