"""Peeling reads rows back from buckets: it subtracts a row that is alone in one bucket from its others, and repeats.

A bucket holds the sums of the rows that are hashed to it. Each row goes to one level (a set of buckets), and a copy of
it is added to several buckets there. With three copies, peeling recovers every row of a level that has fewer than 0.81
rows for each bucket.

Two extra sums, the fingerprints, tell whether a bucket holds one row. Let v be a row's checksum (a fixed linear
combination of its values) and k its key (its hashed id). The fingerprints are Σvk and Σvk², and Σv follows from the
bucket's other sums. Modulo the prime 2^61 - 1, (Σvk)² = Σv · Σvk² holds when there is one key, and otherwise only by a
chance of about 2^-60. The key is then Σvk / Σv.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.placement import Layout, bucket_of, layout_of
from sketchfit._sketch.shape import KEY_SUM, SQUARE_SUM
from sketchfit._sketch.slots import add_signed
from sketchfit._sketch.word_arithmetic import fold, halves_residue, invert, multiply, wide_residue


@dataclass(frozen=True, eq=False)
class Peeled:
    """The result of peeling.

    Which rows come out depends on their ids alone, so they are a uniform sample of their class, or of all rows.
    """

    buckets: Buckets
    """The buckets after peeling.

    Each peeled row stays in the bucket where it was found, and is gone from its others.
    """
    keys: NDArray[np.int64]
    """The key (hashed id) of each bucket's peeled row, or -1.

    The bucket holds the sum of all changes with that id, which need not amount to exactly one row.
    """
    left: NDArray[np.bool_]
    """A mask of the buckets that still hold several rows."""


def peel(buckets: Buckets, in_place: bool = False) -> Peeled:
    """Reads back every row that can be peeled. With `in_place`, the given buckets are overwritten."""
    shape = buckets.shape
    cells = buckets.cells if in_place else np.array(buckets.cells, np.int64)
    keys = np.full(len(buckets), -1)
    emptied = np.zeros(len(buckets), np.bool_)
    pending = np.arange(len(buckets) * (shape.copies + 1))
    _peel(read_only(buckets.addresses, np.int64), cells, layout_of(shape), pending, keys, emptied)
    return Peeled(Buckets(shape, buckets.addresses, cells), keys, (keys < 0) & ~emptied)


@kernel
def _peel(
    addresses: Words, cells: Words, layout: Layout, pending: Words, keys: Words, emptied: NDArray[np.bool_]
) -> None:
    """The kernel of `peel`. `pending` is a stack of the buckets to examine, which starts with all of them.

    It writes each lone row's key to `keys`, and marks in `emptied` the buckets that have nothing left.
    """
    waiting = len(addresses)
    while waiting:
        waiting -= 1
        slot = pending[waiting]
        if keys[slot] >= 0:
            continue
        total = _checksum(cells, slot, layout.multipliers)
        key_sum = wide_residue(cells[slot, 0, KEY_SUM], cells[slot, 1, KEY_SUM])
        square_sum = wide_residue(cells[slot, 0, SQUARE_SUM], cells[slot, 1, SQUARE_SUM])
        emptied[slot] = total == key_sum == square_sum == 0
        if total == 0 or multiply(key_sum, key_sum) != multiply(total, square_sum):
            continue
        keys[slot] = key = multiply(key_sum, invert(total))
        first = addresses[slot] - addresses[slot] % layout.buckets
        for copy in range(layout.copies):
            address = first + bucket_of(key, copy, layout.block)
            other, end = 0, len(addresses) - 1
            while other < end:
                middle = (other + end) // 2
                other, end = (middle + 1, end) if addresses[middle] < address else (other, middle)
            if other != slot and addresses[other] == address:
                add_signed(cells, other, cells, slot, -1)
                pending[waiting] = other
                waiting += 1


@helper
def _checksum(cells: Words, slot: int, multipliers: Words) -> int:
    """The sum of the checksums of a bucket's rows, Σv, modulo the prime."""
    lower = upper = 0
    for column in range(cells.shape[2]):
        folded = fold(cells[slot, 0, column], cells[slot, 1, column])
        lower += multipliers[column] * (folded & 0xFFFFFFFF)
        upper += multipliers[column] * (folded >> 32)
    return halves_residue(lower, upper)
