"""The update kernel: adds rows to their buckets.

It takes a tile of rows at a time. Converting and hashing run down the tile's columns, where the loops are long enough
to vectorise; the additions then run along its rows.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from transforms.errors import InputError
from transforms.sketch.compiler import helper, kernel, read_only
from transforms.sketch.fixed_point import FRACTION_BITS, MAX_MAGNITUDE
from transforms.sketch.lanes import LANES, Words, add_cell, zero_words
from transforms.sketch.placement import Layout, bucket_of, key_of, layout_of, level_of
from transforms.sketch.rows import Rows
from transforms.sketch.shape import COUNT, KEY_SUM, SQUARE_SUM, VALUES
from transforms.sketch.slots import Slots, claim
from transforms.sketch.words import PRIME, multiply, residue, shift_right

TILE = 64
OUT_OF_RANGE = f"a sketch takes only finite values within ±{MAX_MAGNITUDE:g}"

Floats = NDArray[np.float64]


def add_rows(slots: Slots, rows: Rows, direction: int = 1) -> None:
    """Adds all rows, or with direction -1 takes them away. If a value is out of range, nothing changes."""
    shape, count = slots.shape, len(rows)
    by_column = rows.features.strides[0] < rows.features.strides[1]
    steps = (1, count) if by_column else (len(shape.features), 1)
    others = ([] if shape.logistic else [rows.targets]) + ([rows.weights] if shape.weighted else [])
    columns = (
        read_only(rows.ids.view(np.int64), np.int64),
        read_only(rows.signs, np.int8),
        read_only(rows.targets if shape.logistic else np.zeros(count), np.int8),
        read_only(rows.features.T if by_column else rows.features, np.float64).reshape(-1),
        np.array(others, np.float64).reshape(len(others), count),
    )
    # The spare lanes keep the tile's rows from falling into the same cache sets.
    scratch = zero_words(TILE, 2 * slots.cells.shape[2] + LANES), np.empty((5 + shape.copies, TILE), np.int64)
    done, valid = 0, True
    slots.reserve(shape.expected_buckets(count) + min(count, TILE) * shape.copies)
    while done < count and valid:
        slots.reserve(slots.used + min(count - done, TILE) * shape.copies)
        table = slots.index, slots.addresses, slots.cells, slots.used
        done, slots.used, valid = _add_rows(
            *table, layout_of(shape), *columns, *steps, done, direction, *scratch, np.empty(TILE)
        )
    if not valid:
        add_rows(slots, rows[:done], -direction)
        raise InputError(OUT_OF_RANGE)


@kernel
def _add_rows(
    index: Words,
    addresses: Words,
    cells: Words,
    used: int,
    layout: Layout,
    ids: Words,
    signs: NDArray[np.int8],
    tables: NDArray[np.int8],
    features: Floats,
    others: Floats,
    row_step: int,
    column_step: int,
    start: int,
    direction: int,
    tile: Words,
    work: Words,
    values: Floats,
) -> tuple[int, int, bool]:
    """Stops early where the slots run out or a value is invalid. Returns the rows done and the slots used."""
    width, multipliers = cells.shape[2], layout.multipliers
    last_feature = len(multipliers) - len(others)
    lows, highs, lower, upper, keys = work[0], work[1], work[2], work[3], work[4]
    for first in range(start, len(ids), TILE):
        size = min(TILE, len(ids) - first)
        if used + size * layout.copies > len(addresses):
            return first, used, True
        own_ids, own_signs, own_tables = ids[first:], signs[first:], tables[first:]
        for i in range(size):
            count = own_signs[i] * direction
            tile[i, COUNT], tile[i, width + COUNT] = count, count >> 63
            lower[i], upper[i] = count * multipliers[COUNT], 0

        for column in range(VALUES, len(multipliers)):
            if column < last_feature:
                source, step = features[first * row_step + (column - VALUES) * column_step :], row_step
            else:
                source, step = others[column - last_feature, first:], 1  # type: ignore[assignment]
            for i in range(size):
                values[i] = source[np.uint64(i * step)]
            if not _convert(values, own_signs, direction, multipliers[column], size, lows, highs, lower, upper):
                return first, used, False
            for i in range(size):
                tile[i, np.uint64(column)], tile[i, np.uint64(width + column)] = lows[i], highs[i]

        for i in range(size):
            keys[i] = key_of(own_ids[i], layout.salt)
        for copy in range(layout.copies):
            for i in range(size):
                work[5 + copy, i] = bucket_of(keys[i], copy, layout.block)
        for i in range(size):
            checksum = residue(((upper[i] << 32) & PRIME) + (upper[i] >> 29) + lower[i])
            tile[i, KEY_SUM] = key_sum = multiply(checksum, keys[i])
            tile[i, SQUARE_SUM] = multiply(key_sum, keys[i])
            base = (level_of(keys[i], layout.limits) * layout.tables + own_tables[i]) * layout.buckets
            for copy in range(layout.copies):
                work[5 + copy, i] = slot = claim(index, addresses, used, base + work[5 + copy, i])
                used = max(used, slot + 1)
        for i in range(size):
            for copy in range(layout.copies):
                add_cell(cells, work[5 + copy, i], tile, i * tile.shape[1])
    return len(ids), used, True


@helper
def _convert(
    values: Floats,
    signs: NDArray[np.int8],
    direction: int,
    multiplier: int,
    size: int,
    lows: Words,
    highs: Words,
    lower: Words,
    upper: Words,
) -> bool:
    """One column to fixed point. Its share of each row's checksum is added to `lower + upper × 2^32`."""
    invalid = 0
    for i in range(size):
        value = values[i] * (-direction if signs[i] < 0 else direction)
        in_range = abs(value) <= MAX_MAGNITUDE
        invalid |= not in_range
        value = value if in_range else 0.0
        whole = np.rint(value)
        part = np.int64(np.rint((value - whole) * 2.0**FRACTION_BITS))
        floor = np.int64(whole) + (part >> FRACTION_BITS)
        lows[i] = low = (floor << FRACTION_BITS) | (part & (2**FRACTION_BITS - 1))
        highs[i] = high = floor >> (64 - FRACTION_BITS)
        folded = (low & PRIME) + shift_right(low, 61) + 8 * high
        lower[i] += multiplier * (folded & 0xFFFFFFFF)
        upper[i] += multiplier * (folded >> 32)
    return not invalid
