"""Computes the buckets of small sketches, which store only their changes, so that their digests can be taken.

A bucket holds the sums of the rows that are hashed to it, and its address is its number in the sketch. Each row is
added to several buckets, as that many copies. A cell is one bucket's sums, and a slot is its place in the array of
cells. A record is one stored change, as 64-bit words, and a tile is a few rows that are handled at once.

The addresses are sorted first, so the cells are made in their final order, and no hash table is filled and then copied.
The tests compare the result with that of `update.add_rows`.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.jit import helper, kernel
from sketchfit._base.weighted import Floats
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.lanes import Words, add_cell, clear, padded, prefetch_cell
from sketchfit._sketch.loose import FEATURES, ID, SIGN, Records
from sketchfit._sketch.placement import TILE, Layout, bucket_of, key_of, layout_of, level_of
from sketchfit._sketch.shape import VALUES
from sketchfit._sketch.slots import export_cell
from sketchfit._sketch.update import OUT_OF_RANGE, convert_tile

_COPY_BITS = 32  # an entry is `address << 32 | row * copies + copy`


def buckets_of(records: Records) -> list[Buckets]:
    """Sums each sketch's changes into buckets. The results are views of shared arrays."""
    shape, words, bounds = records
    layout, features, width = layout_of(shape), len(shape.features), padded(shape.columns)
    entries, slots = np.empty((2, len(words) * shape.copies), np.int64)
    _place(words, features, layout, entries)
    for start, end in pairwise((bounds * shape.copies).tolist()):
        entries[start:end].sort()
    ends = np.zeros(len(bounds), np.int64)
    _assign_slots(entries, bounds, shape.copies, slots, ends)
    memory, addresses = np.empty((ends[-1], 2, width), np.int64), entries[: ends[-1]].copy()
    cells = memory.reshape(-1)[: ends[-1] * 2 * shape.columns].reshape(-1, 2, shape.columns)
    scratch = np.zeros((TILE, width)), np.zeros((TILE, 2, width), np.int64), np.empty((4, TILE), np.int64)
    if not _fill(words, bounds, features, layout, slots, ends, addresses, memory, cells, *scratch):
        raise InputError(OUT_OF_RANGE)
    return [Buckets(shape, addresses[start:end], cells[start:end]) for start, end in pairwise(ends.tolist())]


@kernel
def _place(words: Words, features: int, layout: Layout, entries: Words) -> None:
    """Writes a sortable entry for each copy of each row: its bucket's address, and in the low bits its own index."""
    for row in range(len(words)):
        key, table = key_of(words[row, ID], layout.salt), layout.tables > 1 and words[row, FEATURES + features] > 0
        base = (level_of(key, layout.limits) * layout.tables + table) * layout.buckets
        for copy in range(layout.copies):
            at = row * layout.copies + copy
            entries[at] = base + bucket_of(key, copy, layout.block) << _COPY_BITS | at


@kernel
def _assign_slots(entries: Words, bounds: Words, copies: int, slots: Words, ends: Words) -> None:
    """Fills in the slot of each copy's bucket, and in `ends` where each sketch's slots end.

    The sorted `entries` are overwritten from the start with the address of each slot.
    """
    used = 0
    for sketch in range(len(bounds) - 1):
        before = -1
        for at in range(bounds[sketch] * copies, bounds[sketch + 1] * copies):
            address, copy = entries[at] >> _COPY_BITS, entries[at] & (1 << _COPY_BITS) - 1
            used += address != before
            slots[copy] = used - 1
            entries[used - 1] = before = address
        ends[sketch + 1] = used


@kernel
def _fill(
    words: Words,
    bounds: Words,
    features: int,
    layout: Layout,
    slots: Words,
    ends: Words,
    addresses: Words,
    memory: Words,
    cells: Words,
    values: Floats,
    tile: Words,
    work: Words,
) -> bool:
    """Sums the rows into padded cells in `memory`, and packs those that are not zero into `cells`.

    `cells` is a view of the start of `memory`. `ends` and `addresses` are updated to match it. The last three arguments
    are scratch. Returns whether all values were in range.
    """
    kept, begin, copies, keys, signs, bits = 0, 0, layout.copies, work[0], work[1], values.view(np.int64)
    for sketch in range(len(bounds) - 1):
        end = ends[sketch + 1]
        clear(memory[begin:end])
        for first in range(bounds[sketch], bounds[sketch + 1], TILE):
            size, own = min(TILE, bounds[sketch + 1] - first), slots[first * copies :]
            for i in range(size):
                record = words[first + i]
                keys[i], signs[i] = key_of(record[ID], layout.salt), record[SIGN]
                lay_out(record, features, layout.tables > 1, bits[i, VALUES : cells.shape[2]])
                for copy in range(copies):
                    prefetch_cell(memory, own[i * copies + copy])
            if not convert_tile(values, signs, keys, size, np.int64(1), layout.multipliers, tile, work[2], work[3]):
                return False
            for i in range(size):
                for copy in range(copies):
                    add_cell(memory, own[i * copies + copy], tile, i)
        for slot in range(begin, end):
            cell = memory[slot]
            if (kept + 1) * cells.shape[2] > slot * memory.shape[2]:  # its new place overlaps its old one
                cell = tile[0]
                clear(tile[:1])
                add_cell(tile, 0, memory, slot)
            addresses[kept] = addresses[slot]
            kept += export_cell(cell, cells[kept])
        ends[sketch + 1], begin = kept, end
    return True


@helper
def lay_out(record: Words, features: int, has_class: bool, values: Words) -> None:
    """Copies a record's values in the order of a bucket's columns.

    A label that is a class is left out, because each class has buckets of its own.
    """
    source = record[FEATURES:]
    for column in range(len(values)):
        values[column] = source[column]
    if has_class and len(values) > features:
        values[features] = source[features + 1]
