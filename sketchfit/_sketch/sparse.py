"""The update kernel for wide rows that are mostly 0, as categories make them. It touches only the other columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._base.weighted import Floats
from sketchfit._sketch.convert import convert
from sketchfit._sketch.lanes import LANES, Words, lowest_bit, nonzero_bits, padded, prefetch
from sketchfit._sketch.placement import TILE, Layout, place
from sketchfit._sketch.shape import COUNT, KEY_SUM, SQUARE_SUM, VALUES
from sketchfit._sketch.word_arithmetic import halves_residue, multiply, wrapping_add

_NARROWEST = 64  # features. The dense kernel adds eight columns as fast as this one adds one


class Entries(NamedTuple):
    """Each row's values that are not 0, padded with zeros."""

    counts: Words
    columns: Words
    values: Floats


def entries_of(features: Floats, others: Floats, by_column: bool, first_column: int = VALUES) -> Entries | None:
    """None unless every row is sparse. If `by_column`, the features are transposed, as `others` always are."""
    width, count = features.shape if by_column else features.shape[::-1]
    if width < _NARROWEST:
        return None
    for room in dict.fromkeys([LANES, padded(min(width // LANES, 64))]):  # most rows fit one cache line
        entries = Entries(np.zeros(count, np.int64), np.zeros((count, room), np.int64), np.zeros((count, room)))
        if _find(features, by_column, first_column, entries) and _find(others, True, first_column + width, entries):
            return entries
    return None


@kernel
def _find(values: Floats, by_column: bool, first_column: int, entries: Entries) -> bool:
    for outer in range(len(values)):
        line = values[outer]
        for start in range(0, len(line), 64):  # a run of zeros is passed at once
            left = len(line) - start
            bits = nonzero_bits(line, start) if left >= 64 else wrapping_add(1 << left, -1)
            while bits:
                inner, bits = start + lowest_bit(bits), bits & wrapping_add(bits, -1)
                if line[inner] != 0:
                    row, column = (inner, outer) if by_column else (outer, inner)
                    at = entries.counts[row]
                    if at == entries.values.shape[1]:
                        return False
                    entries.columns[row, at], entries.values[row, at] = first_column + column, line[inner]
                    entries.counts[row] = at + 1
    return True


@kernel
def add_entries(
    index: Words,
    addresses: Words,
    cells: Words,
    used: int,
    layout: Layout,
    ids: Words,
    signs: NDArray[np.int8],
    tables: NDArray[np.int8],
    entries: Entries,
    start: int,
    direction: int,
    work: Words,
    places: Words,
) -> tuple[int, int, bool]:
    """As the dense kernel. A tile's rows are all checked before any is added."""
    keys, copies, width = places[layout.copies], layout.copies, cells.shape[2]
    for first in range(start, len(ids), TILE):
        size = min(TILE, len(ids) - first)
        if used + size * copies > len(addresses):
            return first, used, True
        used = place(index, addresses, used, layout, ids[first:], tables[first:], size, keys, places)
        for i in range(size):
            columns, count, sign = entries.columns[first + i], entries.counts[first + i], np.int64(signs[first + i])
            lanes, multipliers = -(-count // LANES) * LANES, work[i, 2]
            for at in range(lanes):
                multipliers[at] = layout.multipliers[columns[at]]
                for copy in range(copies if at <= count else 0):  # the padding stands for column 0
                    prefetch(cells, places[copy, i] * 2 * width + columns[at])
                    if columns[at] < LANES:
                        prefetch(cells, (places[copy, i] * 2 + 1) * width + columns[at])
            values = entries.values[first + i][:lanes]
            lower, upper, valid = convert(values, (sign | 1) * direction, multipliers, work[i, 0], work[i, 1])
            if not valid:
                return first, used, False
            checksum = halves_residue(lower + sign * direction * layout.multipliers[COUNT], upper)
            multipliers[0] = multiply(checksum, keys[i])
        for i in range(size):
            columns, change, key_sum = entries.columns[first + i], signs[first + i] * direction, work[i, 2, 0]
            for copy in range(copies):
                cell = cells[places[copy, i]]
                _add(cell, COUNT, change, change >> 63)
                _add(cell, KEY_SUM, key_sum, 0)
                _add(cell, SQUARE_SUM, multiply(key_sum, keys[i]), 0)
                for at in range(entries.counts[first + i]):
                    _add(cell, columns[at], work[i, 0, at], work[i, 1, at])
    return len(ids), used, True


@helper
def _add(cell: Words, column: int, low: int, high: int) -> None:
    cell[0, column] = total = wrapping_add(cell[0, column], low)
    high = wrapping_add(high, np.uint64(total) < np.uint64(low))
    if column < LANES or high:  # a category's 1 seldom reaches its high word, which is on another cache line
        cell[1, column] = wrapping_add(cell[1, column], high)
