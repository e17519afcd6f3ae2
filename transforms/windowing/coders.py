"""How sketches and rows cross a shuffle and lie in state. Checkpoints hold these bytes, so they must stay readable."""

from __future__ import annotations

import struct

import apache_beam as beam
import numpy as np

from sketchfit._sketch.rows import Rows
from sketchfit._sketch.sketch import Sketch

_ROWS_HEADER = struct.Struct("<II?7x")  # rows, features, weighted


class SketchCoder(beam.coders.Coder):
    """A sketch as its own versioned wire format."""

    def encode(self, value: Sketch) -> bytes:
        return value.to_wire()

    def decode(self, encoded: bytes) -> Sketch:
        return Sketch.from_wire(encoded)

    def estimate_size(self, value: Sketch) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return Sketch


class RowsCoder(beam.coders.Coder):
    """Rows as their columns, end to end and little-endian."""

    def encode(self, value: Rows) -> bytes:
        numbers = [value.features, value.targets] + ([] if value.weights is None else [value.weights])
        return b"".join(
            [
                _ROWS_HEADER.pack(*value.features.shape, value.weights is not None),
                value.ids.astype("<u8", copy=False).tobytes(),
                *(column.astype("<f8", copy=False).tobytes() for column in numbers),
                value.signs.tobytes(),
            ]
        )

    def decode(self, encoded: bytes | memoryview) -> Rows:
        count, width, weighted = _ROWS_HEADER.unpack_from(encoded)
        body = np.frombuffer(encoded, np.uint8, offset=_ROWS_HEADER.size).copy()  # aligned and writable
        ids, features, targets, weights, signs = np.split(body, np.cumsum([1, width, 1, weighted]) * 8 * count)
        return Rows(
            ids.view("<u8"),
            signs.view(np.int8),
            features.view("<f8").reshape(count, width),
            targets.view("<f8"),
            weights.view("<f8") if weighted else None,
        )

    def estimate_size(self, value: Rows) -> int:
        return value.nbytes

    def to_type_hint(self) -> type:
        return Rows


beam.coders.registry.register_coder(Sketch, SketchCoder)
beam.coders.registry.register_coder(Rows, RowsCoder)
