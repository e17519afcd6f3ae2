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

from sketchfit._base.errors import InputError
from sketchfit._sketch import loose, wire
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.fixed_point import MAX_MAGNITUDE
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.peeling import peel
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import COUNT, Shape
from sketchfit._sketch.slots import Slots
from sketchfit._sketch.update import OUT_OF_RANGE, add_rows

__all__ = ["Sketch", "warm_up"]


class Sketch:
    """The sums that stand for a window's rows, as the Beam transforms pass them on. Sketches add and subtract exactly.

    A small sketch stores its rows. A larger one stores only the buckets that are not zero. Only one thread at a time
    may change it. To insert rows by hand, use `sketchfit.Sketch`.

    Example:
        >>> sketch = Sketch(Shape(["x"]))
        >>> Sketch.from_wire(sketch.to_wire()) == sketch + sketch - sketch
        True
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._loose = bytearray()  # until there are slots
        self._slots = Slots(shape)

    def apply(self, rows: Rows) -> None:
        """Makes all of the changes or, if one of them is invalid, none."""
        _check(rows, self.shape)
        if not self._can_keep(len(rows) * loose.record_type(self.shape).itemsize):
            add_rows(self._settled(), rows)
        elif np.abs(rows.features).max(initial=0) <= MAX_MAGNITUDE:
            self._loose += loose.pack(rows, self.shape)
        else:
            raise InputError(OUT_OF_RANGE)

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
        return self.digest == other.digest if isinstance(other, Sketch) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch.from_wire, (self.to_wire(),)

    def __repr__(self) -> str:
        return f"<Sketch of {self.rows} rows and {len(self.shape.features)} features>"

    def copy(self) -> Sketch:
        return Sketch(self.shape)._combine(self, 1)

    @property
    def rows(self) -> int:
        """Inserts less deletes."""
        if self._loose:
            return int(loose.unpack(self._loose, self.shape).signs.sum())
        return int(self._slots.cells[: self._slots.used, 0, COUNT].sum()) // self.shape.copies

    @property
    def stored_rows(self) -> int:
        """The buckets that are not zero."""
        return len(self.buckets())

    @property
    def nbytes(self) -> int:
        """About the length of `to_wire()`, and the memory in use."""
        return len(self._loose) + self._slots.used * self.shape.bucket_bytes

    @property
    def digest(self) -> str:
        """Equal for equal sketches."""
        return wire.digest(self.buckets())

    def buckets(self) -> Buckets:
        """A copy of the contents."""
        return (self.copy()._settled() if self._loose else self._slots).export()

    def to_wire(self) -> bytes:
        """Equal sketches can give different bytes: compare their digests."""
        return wire.encode(self._slots.export(), bytes(self._loose))

    @staticmethod
    def from_wire(encoded: bytes | memoryview) -> Sketch:
        buckets, packed = wire.decode(encoded)
        sketch = Sketch(buckets.shape)
        sketch._slots.add(buckets.addresses, buckets.cells, 1)
        if packed:
            sketch.apply(loose.unpack(packed, sketch.shape))
        return sketch

    def _can_keep(self, size: int) -> bool:
        room = self.shape.buckets * loose.record_type(self.shape).itemsize
        return not self._slots.used and len(self._loose) + size <= room

    def _settled(self) -> Slots:
        """The slots, with any loose rows moved into them."""
        if self._loose:
            add_rows(self._slots, loose.unpack(self._loose, self.shape))
            self._loose = bytearray()
        return self._slots

    def _combine(self, other: Sketch, sign: int) -> Sketch:
        if not isinstance(other, Sketch):
            return NotImplemented
        self.shape.require_same(other.shape)
        packed, slots = bytes(other._loose), other._slots
        if slots.used:
            self._settled().add(slots.addresses[: slots.used], slots.cells[: slots.used], sign)
        elif sign > 0 and self._can_keep(len(packed)):
            self._loose += packed
        elif packed:
            add_rows(self._settled(), loose.unpack(packed, self.shape), sign)
        return self


def _check(rows: Rows, shape: Shape) -> None:
    """All but the features' range, which the kernel checks as it goes. It trusts the rest."""
    count, width = len(rows), len(shape.features)
    if (rows.weights is not None) != shape.weighted:
        raise InputError("this sketch needs a weight for each row" if shape.weighted else "this sketch has no weights")
    columns = (rows.ids, rows.signs, rows.targets, rows.ids if rows.weights is None else rows.weights)
    if rows.features.shape != (count, width) or any(column.shape != (count,) for column in columns):
        raise InputError(f"each row needs one id, one sign, one target and {width} features")
    if rows.ids.dtype != np.uint64:
        raise InputError("the rows' ids must come from hash_ids")
    if rows.signs.dtype.kind != "i" or rows.signs.min(initial=0) < -1 or rows.signs.max(initial=0) > 1:
        raise InputError("a row's sign must be INSERT, DELETE or ADD")
    if shape.logistic and not ((rows.targets == 0) | (rows.targets == 1)).all():
        raise InputError("for logistic loss, each target must be 0 or 1")
    if not shape.logistic and not np.abs(rows.targets).max(initial=0) <= MAX_MAGNITUDE:
        raise InputError(OUT_OF_RANGE)
    if rows.weights is not None and not ((rows.weights >= 0) & (rows.weights <= MAX_MAGNITUDE)).all():
        raise InputError(f"a weight must be from 0 to {MAX_MAGNITUDE:g}")


def warm_up() -> None:
    """Compiles every kernel, or loads it from the cache."""
    sketch = Sketch(Shape(["x"]))
    sketch.apply(Rows(hash_ids(["a"]), np.ones(1, np.int8), np.ones((1, 1)), np.ones(1)))
    peel(Sketch.from_wire(sketch.to_wire()).buckets())
