"""The sketch: a linear map from a window's rows to a few thousand exact sums.

A row belongs to one level h, with probability (b - 1) / b^(h + 1), and is added to s of that level's N buckets. The
choices are hashes of its id, and the sums are integers, so sketches of one shape form a commutative group: any order
and any split of the same changes gives the same bits, and a deleted row leaves nothing behind.

In Munteanu, Omlor and Woodruff, "Almost Linear Constant-Factor Sketching for l1 and Logistic Regression" (2023):

    N   Shape.buckets        level 0    the sum of all levels
    s   Shape.copies         level h    the sum of level h and the deeper ones
    b   Shape.level_ratio    level h_m  the rows that `peel` takes out
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from transforms.errors import InputError
from transforms.sketch import kernels, wire
from transforms.sketch.buckets import Buckets
from transforms.sketch.compiler import read_only
from transforms.sketch.fixed_point import MAX_MAGNITUDE
from transforms.sketch.ids import hash_ids
from transforms.sketch.peeling import peel
from transforms.sketch.placement import layout_of
from transforms.sketch.rows import Rows
from transforms.sketch.shape import COUNT, Shape

__all__ = ["Sketch", "warm_up"]


class Sketch:
    """Takes memory only for the buckets that rows have touched. One thread at a time may change it."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._used = 0
        self._index = np.full(1, kernels.FREE)
        self._addresses = np.empty(0, np.int64)
        self._cells = np.empty((0, 2, shape.columns), np.int64)

    def apply(self, rows: Rows) -> None:
        """Makes all of the changes or, if one of them is invalid, none."""
        shape = self.shape
        values = (
            [rows.features] + ([] if shape.logistic else [rows.targets]) + ([rows.weights] if shape.weighted else [])
        )
        values = read_only(np.column_stack(values), np.float64)
        if len(rows) and not np.abs(values).max() <= MAX_MAGNITUDE:
            raise InputError("out of range")
        classes = read_only(rows.targets if shape.logistic else np.zeros(len(rows)), np.int8)
        ids, signs = read_only(rows.ids.view(np.int64), np.int64), read_only(rows.signs, np.int8)
        done = 0
        while done < len(rows):
            self._reserve(max(self._used + shape.copies, shape.expected_buckets(len(rows))))
            done, self._used = kernels.add_rows(
                self._index,
                self._addresses,
                self._cells,
                self._used,
                layout_of(shape),
                ids,
                signs,
                classes,
                values,
                done,
            )

    def __iadd__(self, other: Sketch) -> Sketch:
        return self._combine(other, 1)

    def __isub__(self, other: Sketch) -> Sketch:
        return self._combine(other, -1)

    def __add__(self, other: Sketch) -> Sketch:
        return self.copy()._combine(other, 1)

    def __sub__(self, other: Sketch) -> Sketch:
        return self.copy()._combine(other, -1)

    def __neg__(self) -> Sketch:
        return Sketch(self.shape) - self

    def __eq__(self, other: object) -> bool:
        return self.to_wire() == other.to_wire() if isinstance(other, Sketch) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch.from_wire, (self.to_wire(),)

    def __repr__(self) -> str:
        return f"<Sketch of {self.rows} rows and {len(self.shape.features)} features>"

    def copy(self) -> Sketch:
        return Sketch(self.shape)._combine(self, 1)

    @property
    def rows(self) -> int:
        """Inserts less deletes."""
        return int(self._cells[: self._used, 0, COUNT].sum()) // self.shape.copies

    @property
    def stored_rows(self) -> int:
        """The buckets that are not zero."""
        return len(self.buckets())

    @property
    def nbytes(self) -> int:
        """The memory in use, which is also about the length of `to_wire()`."""
        return self._used * self.shape.bucket_bytes

    @property
    def digest(self) -> str:
        """Equal for equal sketches."""
        return wire.digest(self.buckets())

    def buckets(self) -> Buckets:
        """A copy of the contents."""
        order = np.argsort(self._addresses[: self._used])
        cells = np.empty((self._used, 2, self.shape.columns), np.int64)
        kept = kernels.export(self._cells, order, cells)
        return Buckets(self.shape, self._addresses[order[:kept]], cells[:kept])

    def to_wire(self) -> bytes:
        return wire.encode(self.buckets())

    @staticmethod
    def from_wire(encoded: bytes | memoryview) -> Sketch:
        buckets = wire.decode(encoded)
        sketch = Sketch(buckets.shape)
        sketch._add(buckets.addresses, buckets.cells, 1)
        return sketch

    def _combine(self, other: Sketch, sign: int) -> Sketch:
        if not isinstance(other, Sketch):
            return NotImplemented
        self.shape.require_same(other.shape)
        self._add(other._addresses[: other._used], other._cells[: other._used], sign)
        return self

    def _add(self, addresses: NDArray[np.int64], cells: NDArray[np.int64], sign: int) -> None:
        self._reserve(self._used + len(addresses))
        slots, self._used = kernels.assign_slots(
            self._index, self._addresses, self._used, read_only(addresses, np.int64)
        )
        kernels.add_cells(self._cells, slots, read_only(cells, np.int64), sign)

    def _reserve(self, slots: int) -> None:
        if slots <= len(self._addresses):
            return
        slots = max(slots + self.shape.copies, len(self._addresses) * 3 // 2)
        addresses, cells = self._addresses[: self._used], self._cells[: self._used]
        self._index = np.full(2 ** (2 * slots).bit_length(), kernels.FREE)
        self._addresses = np.empty(slots, np.int64)
        self._cells = np.zeros((slots, *cells.shape[1:]), np.int64)
        self._cells[: self._used] = cells
        kernels.assign_slots(self._index, self._addresses, 0, read_only(addresses, np.int64))


def warm_up() -> None:
    """Compiles every kernel, or loads it from the cache."""
    sketch = Sketch(Shape(["x"]))
    sketch.apply(Rows(hash_ids(["a"]), np.ones(1, np.int8), np.ones((1, 1)), np.ones(1)))
    peel((sketch + sketch).buckets())
