"""The byte buffers that the Numba parsers of JSON and other formats read, and the Arrow arrays that they fill."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._values.faults import Mask

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Spans:
    """A sequence of events, stored as ranges of one byte buffer."""

    data: bytes
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]

    @classmethod
    def of(cls, values: Sequence[bytes]) -> Spans:
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        ends = np.cumsum(lengths)
        return cls(b"".join(values), ends - lengths, ends)

    @property
    def array(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.data, np.uint8)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, event: int) -> bytes:
        return self.data[self.starts[event] : self.ends[event]]

    def __iter__(self) -> Iterator[bytes]:
        return (self.data[start:end] for start, end in zip(self.starts.tolist(), self.ends.tolist(), strict=True))


def binary_array(offsets: NDArray[np.int32], data: NDArray[np.uint8], valid: Mask) -> pa.Array:
    """Wraps buffers as an Arrow array of bytes, with nulls where `valid` is False."""
    buffers = [_bitmap(valid), pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(valid), buffers)


def number_array(values: NDArray[np.int64] | NDArray[np.float64], valid: Mask) -> pa.Array:
    """Wraps NumPy values as an Arrow array, with nulls where `valid` is False."""
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(valid), [_bitmap(valid), pa.py_buffer(values)])


def _bitmap(valid: Mask) -> pa.Buffer | None:
    """Arrow's validity bitmap for a mask, or None if every value is valid."""
    return None if valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
