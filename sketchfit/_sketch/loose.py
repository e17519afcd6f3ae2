"""Packs and unpacks loose rows: the changes that a small sketch stores one by one, instead of summing them.

Each change is a record of fixed length. The records give an exact fit, and take less room than the buckets (sums of
rows) of a large sketch would. A `Shape` says which columns a sketch's rows have.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape

ID, SIGN, FEATURES = range(3)
"""The positions of a record's 64-bit words.

After the features come the target, any weight, and any hashes of the row's values of `--cluster_field` and `--absorb`.
"""


class Records(NamedTuple):
    """The changes of several sketches of one shape, laid end to end for the compiled Numba functions."""

    shape: Shape
    words: NDArray[np.int64]
    """The records as 64-bit words, one row of the array for each."""
    bounds: NDArray[np.int64]
    """Where each sketch's records begin, and where the last ones end."""


@lru_cache(maxsize=64)
def record_type(shape: Shape) -> np.dtype:
    """The NumPy type of one stored change. Its fields are named like those of `Rows`."""
    numbers = [("features", "<f8", (len(shape.features),)), ("targets", "<f8"), ("weights", "<f8")]
    groups = [("groups", "<f8", (len(shape.group_fields),))] if shape.group_fields else []
    return np.dtype([("ids", "<u8"), ("signs", "<i8"), *numbers[: 2 + shape.weighted], *groups])


def records_of(rows: Rows, shape: Shape) -> NDArray[np.void]:
    records = np.empty(len(rows), record_type(shape))
    for name in records.dtype.names or ():
        records[name] = getattr(rows, name)
    return records


def pack(rows: Rows, shape: Shape) -> bytes:
    """The rows as bytes, with one record for each."""
    return records_of(rows, shape).tobytes()


def unpack(packed: bytes | bytearray, shape: Shape, borrow: bool = False) -> Rows:
    """The inverse of `pack`. With `borrow` the rows are a view of `packed`, which must then not change."""
    records = np.frombuffer(packed if borrow else bytes(packed), record_type(shape))
    weights = records["weights"] if shape.weighted else None
    groups = records["groups"] if shape.group_fields else None
    return Rows(records["ids"], records["signs"], records["features"], records["targets"], weights, groups)


def words_of(packed: bytes | bytearray, shape: Shape) -> NDArray[np.int64]:
    """A view of packed records as 64-bit words, one row of the array for each."""
    return np.frombuffer(memoryview(packed).toreadonly(), "<i8").reshape(-1, record_type(shape).itemsize // 8)


def joined(packed: Sequence[bytes | bytearray], shape: Shape) -> Records:
    """Concatenates the packed changes of several sketches. A single sketch's are not copied."""
    bounds = np.array([0, *accumulate(map(len, packed))]) // record_type(shape).itemsize
    return Records(shape, words_of(packed[0] if len(packed) == 1 else b"".join(packed), shape), bounds)


def opposite(rows: Rows, shape: Shape) -> Rows:
    """The changes that undo these: a delete for an insert, and an insert for a delete.

    An add (sign 0) adds amounts to an existing row's values, so its opposite adds the negative amounts.
    """
    flips = np.where(rows.signs == 0, -1.0, 1.0)
    targets = rows.targets if shape.logistic else rows.targets * flips
    weights = None if rows.weights is None else rows.weights * flips
    return Rows(rows.ids, -rows.signs, rows.features * flips[:, None], targets, weights, rows.groups)


def cancelled(rows: Rows, shape: Shape) -> Rows:
    """Drops the changes that undo each other, and sorts the rest, so that their order of arrival leaves no trace."""
    rows = _without_negative_zeros(rows[np.argsort(rows.ids)])
    if not (follows := np.diff(rows.ids) == 0).any():
        return rows
    repeated = np.append(follows, False) | np.append(False, follows)
    both = rows[repeated], _without_negative_zeros(opposite(rows[repeated], shape))
    kinds, which = np.unique(np.concatenate([_as_byte_strings(each, shape) for each in both]), return_inverse=True)
    own, opposed = (np.bincount(half, minlength=len(kinds)) for half in np.split(which, 2))
    left = Rows.concatenate([rows[~repeated], unpack(np.repeat(kinds, np.maximum(own - opposed, 0)).tobytes(), shape)])
    return left[np.argsort(left.ids, kind="stable")]


def _without_negative_zeros(rows: Rows) -> Rows:
    weights = None if rows.weights is None else rows.weights + 0.0
    return replace(rows, values=rows.features + 0.0, targets=rows.targets + 0.0, weights=weights)


def _as_byte_strings(rows: Rows, shape: Shape) -> NDArray[np.bytes_]:
    """Each row as one byte string, so that NumPy can compare whole rows."""
    return np.frombuffer(pack(rows, shape), f"S{record_type(shape).itemsize}")
