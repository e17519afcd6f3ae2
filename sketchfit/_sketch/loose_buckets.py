"""The buckets of a small sketch's changes, which its digest needs.

They are made in the order of their addresses, so each is written once, and no table of slots is filled and then copied.
The tests compare them with those of `add_rows`.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.jit import helper, kernel
from sketchfit._base.weighted import Floats
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.lanes import Words, add_cell, padded
from sketchfit._sketch.loose import FEATURES, ID, SIGN
from sketchfit._sketch.placement import TILE, Layout, bucket_of, key_of, layout_of, level_of
from sketchfit._sketch.shape import VALUES, Shape
from sketchfit._sketch.slots import export_cell
from sketchfit._sketch.update import OUT_OF_RANGE, convert_tile

_ROW_BITS = 32  # an entry is `address << 32 | row`


def buckets_of(words: Words, shape: Shape) -> Buckets:
    """Of changes, as `loose.words_of` has them."""
    layout, features = layout_of(shape), len(shape.features)
    entries = np.empty(len(words) * shape.copies, np.int64)
    _place(words, features, layout, entries)
    entries.sort()
    addresses = np.empty(count := _count(entries), np.int64)
    cells, width = np.empty((count, 2, shape.columns), np.int64), padded(shape.columns)
    scratch = np.zeros((TILE, width)), np.zeros((TILE + 1, 2, width), np.int64), np.empty((4, TILE), np.int64)
    if (count := _fill(words, features, layout, entries, addresses, cells, *scratch)) < 0:
        raise InputError(OUT_OF_RANGE)
    return Buckets(shape, addresses[:count], cells[:count])


@kernel
def _place(words: Words, features: int, layout: Layout, entries: Words) -> None:
    for row in range(len(words)):
        key, table = key_of(words[row, ID], layout.salt), layout.tables > 1 and words[row, FEATURES + features] > 0
        base = (level_of(key, layout.limits) * layout.tables + table) * layout.buckets
        for copy in range(layout.copies):
            entries[row * layout.copies + copy] = base + bucket_of(key, copy, layout.block) << _ROW_BITS | row


@kernel
def _count(entries: Words) -> int:
    count = min(len(entries), 1)
    for at in range(1, len(entries)):
        count += entries[at] >> _ROW_BITS != entries[at - 1] >> _ROW_BITS
    return count


@kernel
def _fill(
    words: Words,
    features: int,
    layout: Layout,
    entries: Words,
    addresses: Words,
    cells: Words,
    values: Floats,
    tile: Words,
    work: Words,
) -> int:
    """Returns how many buckets are not zero, or -1 for an invalid value. The `tile` has a last cell for their sums."""
    kept, keys, signs, bits = 0, work[0], work[1], values.view(np.int64)
    for first in range(0, len(entries), TILE):
        size = min(TILE, len(entries) - first)
        for i in range(size):
            record = words[entries[first + i] & (1 << _ROW_BITS) - 1]
            keys[i], signs[i] = key_of(record[ID], layout.salt), record[SIGN]
            lay_out(record, features, layout.tables > 1, bits[i, VALUES : cells.shape[2]])
        if not convert_tile(values, signs, keys, size, np.int64(1), layout.multipliers, tile, work[2], work[3]):
            return -1
        for i in range(size):
            add_cell(tile, TILE, tile, i)
            address = entries[first + i] >> _ROW_BITS
            if first + i + 1 == len(entries) or entries[first + i + 1] >> _ROW_BITS != address:
                addresses[kept] = address
                kept += export_cell(tile[TILE], cells[kept])
                tile[TILE] = 0
    return kept


@helper
def lay_out(record: Words, features: int, has_class: bool, values: Words) -> None:
    """Copies a record's values as a cell has them: without a class, which chose the table."""
    source = record[FEATURES:]
    for column in range(len(values)):
        values[column] = source[column]
    if has_class and len(values) > features:
        values[features] = source[features + 1]
