"""Chooses the buckets that a row is added to, from a hash of its id and the seed. That hash is called the row's key.

A bucket holds the sums of its rows. A sketch has one table of buckets for each class, or a single one if the label is a
number. A table has several levels, each of which gets fewer rows than the last, and a row goes to one of them. A level
is cut into blocks, and one copy of the row is added to one bucket of each block. A bucket's address is
`(level * tables + table) * buckets + bucket`. Its slot is its place in the array of the buckets that are in use.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.lanes import Words, padded
from sketchfit._sketch.shape import COUNT, VALUES, Shape
from sketchfit._sketch.slots import claim
from sketchfit._sketch.word_arithmetic import GOLDEN, PRIME, mix, shift_right, wrapping_multiply

TILE = 32
"""How many rows a kernel handles at once, so that their buckets can be fetched from memory in parallel."""
MULTIPLIER_BITS = 18  # small enough that a checksum's sum over 32-bit halves of all columns fits a word


class Layout(NamedTuple):
    """The parts of a `Shape` that the compiled kernels need, with the constants that follow from its seed."""

    salt: int
    """The hashed seed."""
    tables: int
    buckets: int
    copies: int
    block: int
    """The number of buckets in a block."""
    limits: NDArray[np.int64]
    """A row lies deeper than level h if its key is below `limits[h]`."""
    multipliers: NDArray[np.int64]
    """One multiplier for each column of a bucket, including the padding.

    A row's checksum, which `peeling.py` uses, is the sum of its columns times these, modulo the prime 2^61 - 1.
    """


@lru_cache(maxsize=64)
def layout_of(shape: Shape) -> Layout:
    salt = int(hash_ids(np.array([shape.seed])).view(np.int64)[0])
    limits = np.array([PRIME // shape.level_ratio ** (level + 1) for level in range(64)], np.int64)
    hashes = hash_ids(np.arange(padded(shape.columns)) ^ salt)
    multipliers = (hashes >> np.uint64(64 - MULTIPLIER_BITS)).astype(np.int64) | 1
    multipliers[COUNT + 1 : VALUES] = 0
    return Layout(salt, shape.tables, shape.buckets, shape.copies, shape.block, limits, multipliers)


def keys_of(ids: NDArray[np.uint64], shape: Shape) -> NDArray[np.int64]:
    keys = np.empty(len(ids), np.int64)
    _keys(read_only(ids.view(np.int64), np.int64), layout_of(shape).salt, keys)
    return keys


def addresses_of(keys: NDArray[np.int64], tables: NDArray[np.int64], shape: Shape) -> NDArray[np.int64]:
    """The addresses of the buckets that each row is added to, in an array of shape (rows, copies)."""
    addresses = np.empty((len(keys), shape.copies), np.int64)
    _addresses(read_only(keys, np.int64), read_only(tables, np.int64), layout_of(shape), addresses)
    return addresses


@kernel
def _keys(ids: NDArray[np.int64], salt: int, keys: NDArray[np.int64]) -> None:
    for i in range(len(ids)):
        keys[i] = key_of(ids[i], salt)


@kernel
def _addresses(keys: NDArray[np.int64], tables: NDArray[np.int64], layout: Layout, out: NDArray[np.int64]) -> None:
    for i in range(len(keys)):
        base = (level_of(keys[i], layout.limits) * layout.tables + tables[i]) * layout.buckets
        for copy in range(layout.copies):
            out[i, copy] = base + bucket_of(keys[i], copy, layout.block)


@helper
def key_of(hashed_id: int, salt: int) -> int:
    """A row's key: a seeded hash of its id, modulo the prime. Its level and buckets follow from it."""
    return min(shift_right(mix(hashed_id ^ salt), 3), PRIME - 1)


@helper
def level_of(key: int, limits: NDArray[np.int64]) -> int:
    level = (key < limits[0]) + (key < limits[1]) + (key < limits[2])  # spares most rows an unpredictable branch
    while key < limits[level]:
        level += 1
    return level


@helper
def bucket_of(key: int, copy: int, block: int) -> int:
    """The bucket of one copy of a row. It is the same on every level and in every table, so those can be added up."""
    return copy * block + (shift_right(mix(key ^ wrapping_multiply(copy + 1, GOLDEN)), 32) * block >> 32)


@helper
def place(
    index: Words,
    addresses: Words,
    used: int,
    layout: Layout,
    ids: Words,
    tables: NDArray[np.int8],
    size: int,
    keys: Words,
    places: Words,
) -> int:
    """Fills in `keys`, and in `places` the slot of each copy's bucket, for `size` rows.

    `index` is the hash table that finds an address's slot, `addresses` has each slot's address, and `used` counts the
    slots (see `Slots`). A bucket that has no slot yet gets one. Returns the new `used`.
    """
    for i in range(size):
        keys[i] = key_of(ids[i], layout.salt)
    for copy in range(layout.copies):
        for i in range(size):
            places[copy, i] = bucket_of(keys[i], copy, layout.block)
    for i in range(size):
        base = (level_of(keys[i], layout.limits) * layout.tables + tables[i]) * layout.buckets
        for copy in range(layout.copies):
            places[copy, i] = slot = claim(index, addresses, used, base + places[copy, i])
            used = max(used, slot + 1)
    return used
