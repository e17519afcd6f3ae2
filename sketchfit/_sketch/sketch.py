"""The sketch: a linear map from a window's rows to a few thousand exact sums.

A bucket is a sum of rows, and the buckets are arranged in levels. A row belongs to one level h, with probability
(b - 1) / b^(h + 1), and is added to s of that level's N buckets. The choices are hashes of its id, and the sums are
integers, so sketches of one shape (columns, size and seed) form a commutative group: any order and any split of the
same changes gives the same bits, and a deleted row leaves nothing behind.

A small sketch stores its changes one by one instead, as "loose" rows. A large one also keeps moments (the sums of the
products of every two columns) and sums by group, such as by cluster. A pilot is an earlier model of similar rows. A
guide is the extra sums and sample that the sketch keeps for one pilot, from which a large window is fitted more
precisely.

In Munteanu, Omlor and Woodruff, "Almost Linear Constant-Factor Sketching for l1 and Logistic Regression" (2023),
the symbols and levels correspond to ours as follows (h_m is the paper's deepest level):

    N           Shape.buckets
    s           Shape.copies
    b           Shape.level_ratio
    level 0     the sum of all of our levels
    level h     the sum of our level h and the deeper ones
    level h_m   the single rows that `peel` reads back from the buckets
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.jit import kernel
from sketchfit._base.messages import counted
from sketchfit._base.weighted import Floats
from sketchfit._losses import LOSSES
from sketchfit._sketch import loose, wire
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.group_tables import GroupTables, layouts_of
from sketchfit._sketch.guide import Guide
from sketchfit._sketch.ids import hash_ids, ids_among_keys
from sketchfit._sketch.loose_buckets import buckets_of
from sketchfit._sketch.moments import MomentSums, grid_of
from sketchfit._sketch.netting import net
from sketchfit._sketch.peeling import peel
from sketchfit._sketch.pilot import AXES, Pilot, Tuning
from sketchfit._sketch.placement import addresses_of, keys_of
from sketchfit._sketch.rows import MAX_MAGNITUDE, NARROWEST, Rows, Sparse
from sketchfit._sketch.shape import COUNT, Shape
from sketchfit._sketch.slots import Slots
from sketchfit._sketch.update import OUT_OF_RANGE, add_rows

_RANGE = -MAX_MAGNITUDE, MAX_MAGNITUDE
_MOST_COPIED = 8192  # for fewer values than this, a copy costs less than two of NumPy's reductions


class Sketch:
    """The sums that stand for a window's rows, as the Beam transforms pass them on. Sketches add and subtract exactly.

    A small sketch stores its changes, and is fitted exactly. A larger one stores the buckets that are not zero, and
    the rows' second moments and sums by group. Only one thread at a time may change it. To insert rows by hand, use
    `sketchfit.Sketch`.

    Example:
        >>> sketch = Sketch(Shape(["x"]))
        >>> Sketch.from_wire(sketch.to_wire()) == sketch + sketch - sketch
        True
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._loose = bytearray()
        self._changes: int | None = 0  # None once the changes are summed into buckets
        self._guides: dict[str, Guide] = {}  # by pilot digest; they stay empty until there are buckets
        self._mixed = False  # whether a guide was lost, by adding a sketch that lacked its pilot

    # Most windows never have buckets, so these three are made on first use.
    @cached_property
    def _slots(self) -> Slots:
        return Slots(self.shape)

    @cached_property
    def _moments(self) -> MomentSums | None:
        """The rows' moments, or None once a large sketch of release 0.1 or 0.2, which has none, was added."""
        return MomentSums(grid_of(self.shape))

    @cached_property
    def _groups(self) -> GroupTables:
        return GroupTables(self.shape, layouts_of(self.shape))

    def apply(self, rows: Rows) -> None:
        """Applies a batch of changes. If one is invalid, raises `InputError` and applies none."""
        _check(rows, self.shape)
        if self._changes is None and rows.is_whole:  # the kernel checks the range, and undoes a bad batch
            self._add_rows(rows)
        elif not _within(rows.values.values if isinstance(rows.values, Sparse) else rows.values, *_RANGE):
            raise InputError(OUT_OF_RANGE)
        elif self._changes is not None and self._changes + len(rows) <= self.shape.most_kept:
            self._loose += loose.pack(rows, self.shape)
            self._changes += len(rows)
        else:
            self.outgrow()
            self._add_rows(rows)

    def __iadd__(self, other: Sketch) -> Self:
        return self._combine(other, 1)

    def __isub__(self, other: Sketch) -> Self:
        return self._combine(other, -1)

    def __add__(self, other: Sketch) -> Self:
        return self.copy()._combine(other, 1)

    def __sub__(self, other: Sketch) -> Self:
        return self.copy()._combine(other, -1)

    def __neg__(self) -> Sketch:
        return Sketch(self.shape) - self

    def __eq__(self, other: object) -> bool:
        return self.digest == other.digest if isinstance(other, Sketch) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_wire, (self.to_wire(),)

    def __repr__(self) -> str:
        return f"<Sketch of {counted(self.rows, 'row')} and {counted(len(self.shape.features), 'feature')}>"

    def copy(self) -> Self:
        """An equal sketch, which can be changed without changing this one."""
        return type(self)(self.shape)._combine(self, 1)

    @property
    def rows(self) -> int:
        """The net number of rows: inserts minus deletes."""
        if not self.has_buckets:
            return int(loose.words_of(self._loose, self.shape)[:, loose.SIGN].sum())
        return int(self._slots.cells[: self._slots.used, 0, COUNT].sum()) // self.shape.copies

    @property
    def stored_rows(self) -> int:
        """The number of buckets that are not zero."""
        return len(self.buckets())

    @property
    def nbytes(self) -> int:
        """The approximate size in memory, which is also about the length of `to_wire()`."""
        guides = sum(guide.nbytes for guide in self._guides.values()) if self._guides else 0
        if not self.has_buckets:
            return len(self._loose) + guides
        moments = self._moments.nbytes if self._moments else 0
        return self._slots.used * self.shape.bucket_bytes + moments + self._groups.nbytes + guides

    @property
    def digest(self) -> str:
        """The SHA-256 of the buckets. It is the same for the same rows, with or without `precise`."""
        return wire.digest(self.buckets())

    def buckets(self) -> Buckets:
        """A copy of the buckets. A small sketch computes them from its stored changes."""
        return buckets_of(kept_records([self]))[0] if self._loose else self._slots.export()

    def to_wire(self) -> bytes:
        """Encodes the sketch as bytes. Equal sketches can give different bytes, so compare their digests instead."""
        return wire.encode(self.contents())

    @classmethod
    def from_wire(cls, encoded: bytes | memoryview) -> Self:
        """The inverse of `to_wire`."""
        return cls.from_contents(wire.decode(encoded))

    @property
    def has_buckets(self) -> bool:
        """Whether the sketch sums its changes into buckets, instead of storing them. :meta private:"""
        return self._changes is None

    def kept_changes(self, borrow: bool = False) -> Rows | None:
        """The stored changes, or None if the sketch has buckets.

        With `borrow`, a view and not a copy. :meta private:
        """
        return None if self.has_buckets else loose.unpack(self._loose, self.shape, borrow)

    def outgrow(self) -> None:
        """Makes the sketch large: sums its stored changes into buckets, as all later ones will be. :meta private:"""
        kept, self._loose, self._changes = self.kept_changes(), bytearray(), None
        if kept:
            self._add_rows(kept)

    def follow(self, pilots: Iterable[Pilot]) -> None:
        """Starts a guide for each pilot. Does nothing if the sketch already has buckets. :meta private:"""
        for pilot in () if self.has_buckets else pilots:
            if pilot.digest not in self._guides:
                self._guides[pilot.digest] = Guide(self.shape, pilot)

    def follow_only(self, pilot: Pilot) -> None:
        """Drops the guides of all other pilots. :meta private:"""
        self._guides = {digest: guide for digest, guide in self._guides.items() if digest == pilot.digest}

    def without_deleted(self) -> Sketch:
        """The same sketch, in a form that holds no row that has been deleted. :meta private:"""
        if (kept := self.kept_changes()) is None:
            return self
        packed = loose.pack(loose.cancelled(kept, self.shape), self.shape)
        return Sketch.from_contents(wire.Contents(self._slots.export(), packed, self._changes))

    def among_keys(self, key: str) -> Self:
        """This sketch of one key, with the ids that its rows have in the sketch that pools all keys.

        Two keys may use the same id, so in the pool each id is hashed with its key. Rows that are already in buckets
        cannot be changed, and keep their ids. :meta private:
        """
        if not (kept := self.kept_changes()):
            return self
        ids, part = ids_among_keys(kept.ids, [key], np.zeros(1, np.intp)), self.copy()
        part._loose = bytearray(loose.pack(replace(kept, ids=ids), self.shape))
        return part

    def contents(self) -> wire.Contents:
        """A copy of everything that the sketch holds. :meta private:"""
        guides = [self._guides[digest].export() for digest in sorted(self._guides)]
        moments = self._moments.export() if self.has_buckets and self._moments else None
        beside = guides, self._mixed, moments, self._groups.export() if self.has_buckets else {}
        return wire.Contents(self._slots.export(), bytes(self._loose), self._changes, *beside)

    @classmethod
    def from_contents(cls, contents: wire.Contents) -> Self:
        """The inverse of `contents`. :meta private:"""
        sketch = cls(contents.buckets.shape)
        sketch.follow(guided.pilot for guided in contents.guides)
        sketch._loose, sketch._changes, sketch._mixed = bytearray(contents.packed), contents.changes, contents.mixed
        if contents.changes is None:
            sketch._slots.add(contents.buckets.addresses, contents.buckets.cells, 1)
            sketch._moments = sketch._moments and sketch._moments.add(contents.moments)
            sketch._groups.add(contents.groups)
            for guided in contents.guides:
                sketch._guides[guided.pilot.digest].add(guided)
        return sketch

    def packed(self) -> tuple[Shape, bytearray]:
        """The shape and the stored changes, as `from_packed` takes them, without a copy. :meta private:"""
        return self.shape, self._loose

    @staticmethod
    def from_packed(shape: Shape, packed: bytearray) -> Sketch:
        """Wraps valid packed rows in a sketch, without a copy. They may exceed `Shape.most_kept`. :meta private:"""
        sketch = Sketch(shape)
        sketch._loose, sketch._changes = packed, len(packed) // loose.record_type(shape).itemsize
        return sketch

    def _add_rows(self, rows: Rows, direction: int = 1) -> None:
        """Adds rows to the buckets, moments, sums by group and guides, or with direction -1 subtracts them."""
        for piece in rows.pieces():
            add_rows(self._slots, piece, direction)
            if self._moments:
                others = [piece.targets] * (not self.shape.logistic) + [np.ones(len(piece))]
                self._moments.apply(piece, piece.values, np.array(others), direction)
            self._groups.apply(piece, direction)
            for guide in self._guides.values():
                for dense in piece.pieces(dense=True):
                    guide.apply(dense, direction)

    def _combine(self, other: Sketch, sign: int) -> Self:
        """Adds another sketch in place, or with sign -1 subtracts it."""
        if not isinstance(other, Sketch):
            return NotImplemented
        shape = self.shape
        shape.require_same(other.shape)
        if other._changes is None:
            self._add_buckets(other, sign)
            return self
        if other._guides:
            self.follow(guide.pilot for guide in other._guides.values())
        if self._changes is not None and sign < 0:
            rows = [loose.unpack(self._loose, shape), loose.opposite(loose.unpack(other._loose, shape), shape)]
            left = loose.cancelled(Rows.concatenate(rows), shape)
            self._loose, self._changes = (
                bytearray(loose.pack(left, shape)),
                max(self._changes - other._changes, len(left)),
            )
            if self._changes > shape.most_kept:
                self.outgrow()
        elif self._changes is not None and self._changes + other._changes <= shape.most_kept:
            self._loose += bytes(other._loose) if other is self else other._loose
            self._changes += other._changes
        else:
            theirs = loose.unpack(other._loose, shape, borrow=True)
            self.outgrow()
            if theirs:
                self._add_rows(theirs, sign)
        return self

    def _add_buckets(self, other: Sketch, sign: int) -> None:
        """Adds a sketch that has buckets. A guide must have seen every row, so only those that both have are kept."""
        if self._changes is not None:
            self._guides = {digest: Guide(self.shape, guide.pilot) for digest, guide in other._guides.items()}
            self.outgrow()
        shared = {digest: guide for digest, guide in self._guides.items() if digest in other._guides}
        self._mixed |= other._mixed or (not shared and bool(self._guides or other._guides))
        self._guides = shared
        for digest, guide in shared.items():
            guide.add(other._guides[digest].export(), sign)
        self._moments = self._moments and self._moments.add(other._moments.export() if other._moments else None, sign)
        self._groups.add(other._groups.export(), sign)
        slots = other._slots
        self._slots.add(slots.addresses[: slots.used], slots.cells[: slots.used], sign)


def kept_records(sketches: Sequence[Sketch]) -> loose.Records:
    """The stored changes of several small sketches of one shape, concatenated."""
    return loose.joined([sketch._loose for sketch in sketches], sketches[0].shape)


def _within(values: np.ndarray, low: float, high: float, only_ends: bool = False) -> bool:
    """Whether all values lie from `low` to `high`, or with `only_ends` equal one of the two. NaN fails both tests."""
    if values.size > _MOST_COPIED and not only_ends:
        return bool(values.min() >= low and values.max() <= high)
    return _are_within(values.astype(np.float64).ravel("K"), low, high, only_ends)


@kernel
def _are_within(values: Floats, low: float, high: float, only_ends: bool) -> bool:
    found = True
    for at in range(len(values)):
        value = values[at]
        found &= (value == low) | (value == high) if only_ends else (low <= value) & (value <= high)
    return found


def _check(rows: Rows, shape: Shape) -> None:
    """Raises `InputError` unless the rows suit the shape. The features' range is checked later, as they are added."""
    count, width = len(rows), len(shape.features)
    if (rows.weights is not None) != shape.weighted:
        raise InputError("this sketch needs a weight for each row" if shape.weighted else "this sketch has no weights")
    lengths = {
        rows.ids.shape,
        rows.signs.shape,
        rows.targets.shape,
        (count,) if rows.weights is None else rows.weights.shape,
    }
    if rows.values.shape != (count, width) or lengths != {(count,)}:
        raise InputError(f"each row needs one id, one sign, one target and {counted(width, 'feature')}")
    if (np.empty((count, 0)) if rows.groups is None else rows.groups).shape != (count, len(shape.group_fields)):
        raise InputError("the rows must be read with the same `cluster_field` and `absorb` as their sketch has")
    if rows.ids.dtype != np.uint64:
        raise InputError("the rows' ids must come from hash_ids")
    if rows.signs.dtype.kind != "i" or not _within(rows.signs, -1.0, 1.0):
        raise InputError("a row's sign must be INSERT, DELETE or ADD")
    if shape.logistic and not _within(rows.targets, 0.0, 1.0, only_ends=True):
        raise InputError("for logistic loss, each target must be 0 or 1")
    if not shape.logistic and not _within(rows.targets, *_RANGE):
        raise InputError(OUT_OF_RANGE)
    if rows.weights is not None and not _within(rows.weights, 0.0, MAX_MAGNITUDE):
        raise InputError(f"a weight must be from 0 to {MAX_MAGNITUDE:g}")


def warm_up() -> None:
    """Compiles every Numba kernel of the sketch, or loads it from Numba's cache."""
    sketch = Sketch(Shape(["x"], logistic=False, robust_errors=True))
    sketch.apply(rows := Rows(hash_ids(["a"]), np.ones(1, np.int8), np.ones((1, 1)), np.ones(1)))
    sketch.buckets()
    net(kept_records([sketch]))
    sketch.outgrow()
    peel(Sketch.from_wire(sketch.to_wire()).buckets()).buckets.sums()
    addresses_of(keys := keys_of(rows.ids, sketch.shape), keys % 2, sketch.shape)
    for loss in LOSSES:
        Guide(sketch.shape, Pilot("", Tuning(*[1.0] * len(Tuning._fields)), np.ones((2, 3 + AXES)), loss)).apply(rows)
    wide = Sparse(np.zeros((1, 1), np.int32), np.ones((1, 1)), NARROWEST)
    Sketch(Shape(list(map(str, range(wide.width)))))._add_rows(replace(rows, values=wide))
