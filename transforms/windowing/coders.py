"""The coders with which sketches and rows cross a shuffle and are stored in state.

Checkpoints hold these bytes, so every later release must be able to read them.
"""

from __future__ import annotations

import struct
from itertools import accumulate, pairwise
from typing import Any

import apache_beam as beam
import msgspec
import numpy as np

from sketchfit._sketch.rows import Rows
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, WindowSum

_ROWS_HEADER = struct.Struct("<II?xH4x")  # rows, features, weighted, columns of groups
_SUM, _SUM_HEADER = b"SUM1", struct.Struct("<4sI")  # the tag of a `WindowSum`, and the length of its counts


class SizedCoder(beam.coders.Coder):
    """A coder for one `kind` of value, whose size it tells without encoding it."""

    kind: type

    def estimate_size(self, value: Any) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return self.kind


class SketchCoder(SizedCoder):
    """Encodes a sketch in its own versioned wire format. A `WindowSum` has its counts before that."""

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


class RowsCoder(SizedCoder):
    """Encodes rows as their columns, end to end and little-endian."""

    kind = Rows

    def encode(self, value: Rows) -> bytes:
        numbers = [each for each in (value.features, value.targets, value.weights, value.groups) if each is not None]
        grouped = 0 if value.groups is None else value.groups.shape[1]
        return b"".join(
            [
                _ROWS_HEADER.pack(*value.values.shape, value.weights is not None, grouped),
                value.ids.astype("<u8", copy=False).tobytes(),
                *(column.astype("<f8", copy=False).tobytes() for column in numbers),
                value.signs.tobytes(),
            ]
        )

    def decode(self, encoded: bytes | memoryview) -> Rows:
        count, width, weighted, grouped = _ROWS_HEADER.unpack_from(encoded)
        body = np.frombuffer(encoded, np.uint8, offset=_ROWS_HEADER.size).copy()  # aligned and writable
        ends = [*accumulate(8 * count * columns for columns in (0, 1, width, 1, weighted, grouped)), len(body)]
        ids, features, targets, weights, groups, signs = (body[start:end] for start, end in pairwise(ends))
        return Rows(
            ids.view("<u8"),
            signs.view(np.int8),
            features.view("<f8").reshape(count, width),
            targets.view("<f8"),
            weights.view("<f8") if weighted else None,
            groups.view("<f8").reshape(count, grouped) if grouped else None,
        )


for _kind, _coder in ((Sketch, SketchCoder), (WindowSum, SketchCoder), (Rows, RowsCoder)):
    beam.coders.registry.register_coder(_kind, _coder)
