"""Adds wide rows that are mostly 0, as from one-hot categories, to their buckets. It skips the zeros.

A bucket is the sum of the rows that a hash has sent to it, and its cell is its 128-bit sums. A slot is a cell's place
in the array `cells`. An entry is one value that is not 0, with its column. `update.py` adds dense rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._sketch.convert import convert
from sketchfit._sketch.lanes import LANES, Words, lowest_bit, nonzero_bits, padded, prefetch
from sketchfit._sketch.placement import TILE, Layout, place
from sketchfit._sketch.rows import NARROWEST, SHARE, Sparse
from sketchfit._sketch.shape import COUNT, KEY_SUM, SQUARE_SUM, VALUES
from sketchfit._sketch.word_arithmetic import halves_residue, multiply, wrapping_add


class Entries(NamedTuple):
    """Each row's values that are not 0, with their columns. Both are padded with zeros beyond the row's count."""

    counts: Words
    columns: Words
    values: Floats


def entries_of(features: Floats | Sparse, others: Floats) -> Entries | None:
    """Finds the values that are not 0 in the features and in further columns, such as the targets.

    `others` has those further columns, in the shape (columns, rows). Returns None unless every row is sparse.
    """
    (count, width), others = features.shape, read_only(others, np.float64)
    if isinstance(features, Sparse):
        entries = _empty_entries(count, padded(features.values.shape[1] + len(others)))
        _copy_nonzero(read_only(features.columns.T, np.int32), read_only(features.values.T, np.float64), entries)
        _append_nonzero(others, True, width, entries)
        return entries
    for room in dict.fromkeys([LANES, padded(min(width // SHARE, 64))]) if width >= NARROWEST else ():
        entries = _empty_entries(count, room)  # the first try gives each row one cache line, which is often enough
        if _append_nonzero(*lines_of(features), 0, entries) and _append_nonzero(others, True, width, entries):
            return entries
    return None


def lines_of(features: Floats) -> tuple[Floats, bool]:
    """The features as a C-ordered array, and whether they were transposed for that.

    The kernels call that flag `by_column`. A line is one row of the array: a feature if it is set, else a data row.
    """
    by_column = features.strides[0] < features.strides[1]
    return read_only(features.T if by_column else features, np.float64), by_column


def dense_columns(entries: Entries, chosen: NDArray[np.bool_]) -> Floats:
    """Expands the chosen columns into a dense array of shape (columns, rows)."""
    lines = np.zeros((np.count_nonzero(chosen), len(entries.counts)))
    _spread(entries, np.where(chosen, chosen.cumsum() - 1, -1), lines)
    return read_only(lines, np.float64)


def _empty_entries(count: int, room: int) -> Entries:
    return Entries(np.zeros(count, np.int64), np.zeros((count, room), np.int64), np.zeros((count, room)))


@kernel
def _copy_nonzero(columns: NDArray[np.int32], values: Floats, entries: Entries) -> None:
    """Copies the values that are not 0 from the transposed arrays of a `Sparse` to `entries`."""
    for row in range(values.shape[1]):
        for line in range(len(values)):
            if values[line, row] != 0:
                at = entries.counts[row]
                entries.columns[row, at], entries.values[row, at] = columns[line, row], values[line, row]
                entries.counts[row] = at + 1


@kernel
def _spread(entries: Entries, places: Words, lines: Floats) -> None:
    """Writes each entry to its column's place in `lines`. A column whose place is -1 is skipped."""
    for row in range(len(entries.counts)):
        for at in range(entries.counts[row]):
            line = places[entries.columns[row, at]]
            if line >= 0:
                lines[line, row] = entries.values[row, at]


@kernel
def _append_nonzero(values: Floats, by_column: bool, first_column: int, entries: Entries) -> bool:
    """Appends the values that are not 0 to each row's entries. Returns False if a row runs out of room."""
    for outer in range(len(values)):
        line = values[outer]
        for start in range(0, len(line), 64):  # skips up to 64 zeros at once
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
    """Adds sparse rows from `start` on, and stops early if the slots run out or a value is out of range.

    Returns the number of rows done, the number of slots used, and whether all values were in range. The rows are taken
    a tile (a small block) at a time, and a tile's rows are all checked before any is added.

    The first four arguments are those of a `Slots`, the hash table of buckets. Each row is added to `layout.copies`
    buckets. Beside its values, it adds to their counts and to their two fingerprints, `KEY_SUM` and `SQUARE_SUM`. Those
    are sums of a checksum of the row times its key (its hashed id) and the key's square, and tell whether a bucket
    holds just one row. `work` and `places` are scratch arrays.
    """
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
                multipliers[at] = layout.multipliers[VALUES + columns[at]]
            for copy in range(copies):
                cell = places[copy, i] * 2 * width
                prefetch(cells, cell)
                prefetch(cells, cell + width)
                for at in range(count):
                    prefetch(cells, cell + VALUES + columns[at])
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
                    _add(cell, VALUES + columns[at], work[i, 0, at], work[i, 1, at])
    return len(ids), used, True


@helper
def _add(cell: Words, column: int, low: int, high: int) -> None:
    """Adds a 128-bit number to one column of a cell."""
    cell[0, column] = total = wrapping_add(cell[0, column], low)
    high = wrapping_add(high, np.uint64(total) < np.uint64(low))
    # Adding a category's 1 seldom changes the high word. That is on another cache line, so adding 0 is skipped.
    if column < LANES or high:
        cell[1, column] = wrapping_add(cell[1, column], high)
