"""The update kernel: adds rows to their buckets, in loops that vectorise across a tile (a small block) of rows.

A bucket is a sum of rows. A sketch has a table of buckets for each class, or one for a numeric target, and each table
has levels that get fewer and fewer rows. A hash of a row's id, its key, chooses its level and `copies` buckets there
(see `placement.py`). A cell is one bucket's 128-bit sums, and a slot is its place in the arrays of a `Slots`.
`sparse.py` takes the rows that are mostly 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._sketch.convert import convert
from sketchfit._sketch.lanes import LANES, Words, add_cell, prefetch, prefetch_cell, zero_words
from sketchfit._sketch.placement import TILE, Layout, layout_of, place
from sketchfit._sketch.rows import MAX_MAGNITUDE, Rows
from sketchfit._sketch.shape import COUNT, KEY_SUM, SQUARE_SUM, VALUES
from sketchfit._sketch.slots import Slots
from sketchfit._sketch.sparse import add_entries, entries_of, lines_of
from sketchfit._sketch.word_arithmetic import halves_residue, multiply

OUT_OF_RANGE = f"a sketch takes only finite values within ±{MAX_MAGNITUDE:g}"


def add_rows(slots: Slots, rows: Rows, direction: int = 1, levels: NDArray[np.integer] | None = None) -> None:
    """Adds rows to their buckets, or with direction -1 subtracts them.

    If a value is out of range, it raises `InputError` and nothing changes. Any `levels`, from 0 to 63, replace those
    that follow from the rows' ids.
    """
    shape, count = slots.shape, len(rows)
    layout, tables = layout_of(shape), rows.targets if shape.logistic else np.zeros(count)
    if levels is not None:  # the kernel then uses level 0 throughout, and the table's number carries the real level
        layout, tables = layout._replace(limits=np.zeros_like(layout.limits)), levels * shape.tables + tables
    listed = ([] if shape.logistic else [rows.targets]) + ([rows.weights] if shape.weighted else [])
    others = read_only(np.array(listed, np.float64).reshape(len(listed), count), np.float64)
    of_rows = read_only(rows.ids.view(np.int64), np.int64), read_only(rows.signs, np.int8), read_only(tables, np.int8)
    width, places = slots.cells.shape[2], zero_words(3 + shape.copies, TILE)
    if entries := entries_of(rows.values, others):
        run, given, scratch = add_entries, [entries], [zero_words(TILE, 3, entries.values.shape[1]), places]
    else:
        features, by_column = lines_of(rows.features)
        run, given = _add_rows, list[Any]([features, others, by_column])
        scratch = [zero_words(TILE, width).view(np.float64), zero_words(TILE, 2, width), places]
    done, valid = 0, True
    slots.reserve(shape.expected_buckets(count) + min(count, TILE) * shape.copies)
    while done < count and valid:
        slots.reserve(slots.used + min(count - done, TILE) * shape.copies)
        table = slots.index, slots.addresses, slots.cells, slots.used
        done, slots.used, valid = run(*table, layout, *of_rows, *given, done, direction, *scratch)
    if not valid:
        add_rows(slots, rows[:done], -direction, None if levels is None else levels[:done])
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
    by_column: bool,
    start: int,
    direction: int,
    values: Floats,
    tile: Words,
    places: Words,
) -> tuple[int, int, bool]:
    """Adds dense rows from `start` on, and stops early if the slots run out or a value is out of range.

    `others` has any targets and weights, transposed. The last three arguments are scratch. Returns the number of rows
    done, the number of slots used, and whether all values were in range.
    """
    copies = layout.copies
    keys, lowers, uppers = places[copies], places[copies + 1], places[copies + 2]
    for first in range(start, len(ids), TILE):
        size = min(TILE, len(ids) - first)
        if used + size * copies > len(addresses):
            return first, used, True
        used = place(index, addresses, used, layout, ids[first:], tables[first:], size, keys, places)
        _gather(features, others, by_column, first, size, values)
        for i in range(size):
            for copy in range(copies):
                prefetch_cell(cells, places[copy, i])  # the cells reach the cache while the rows are converted
        if not convert_tile(values, signs[first:], keys, size, direction, layout.multipliers, tile, lowers, uppers):
            return first, used, False
        for i in range(size):
            for copy in range(copies):
                add_cell(cells, places[copy, i], tile, i)
    return len(ids), used, True


@helper
def convert_tile(
    values: Floats,
    signs: NDArray[np.integer],
    keys: Words,
    size: int,
    direction: int,
    multipliers: Words,
    tile: Words,
    lowers: Words,
    uppers: Words,
) -> bool:
    """Converts each row to a cell in `tile`, with its count and fingerprints.

    The fingerprints are hashes that later show whether a bucket holds just one row. `lowers` and `uppers` are scratch.
    Returns whether all values were in range.
    """
    for i in range(size):
        sign = (np.int64(signs[i]) | 1) * direction
        lowers[i], uppers[i], valid = convert(values[i], sign, multipliers, tile[i, 0], tile[i, 1])
        if not valid:
            return False
    of_count = direction * multipliers[COUNT]
    for i in range(size):  # the fingerprints have loops of their own, which vectorise across rows
        lowers[i] = multiply(halves_residue(lowers[i] + signs[i] * of_count, uppers[i]), keys[i])
    for i in range(size):
        uppers[i] = multiply(lowers[i], keys[i])
    for i in range(size):
        tile[i, 0, COUNT], tile[i, 1, COUNT] = (count := signs[i] * direction), count >> 63
        tile[i, 0, KEY_SUM], tile[i, 0, SQUARE_SUM] = lowers[i], uppers[i]
    return True


@helper
def _gather(features: Floats, others: Floats, by_column: bool, first: int, size: int, values: Floats) -> None:
    """Copies a tile of rows into `values`, in the order of a bucket's columns.

    If `by_column`, the features come transposed, as `others` always do.
    """
    width = features.shape[0] if by_column else features.shape[1]
    if by_column:
        _transpose(features, first, size, values[:, VALUES:])
    else:
        for i in range(size):
            source, target = features[first + i], values[i, VALUES:]
            for column in range(width):
                target[column] = source[column]
    _transpose(others, first, size, values[:, VALUES + width :])


@helper
def _transpose(columns: Floats, first: int, size: int, values: Floats) -> None:
    """Copies `size` rows from `first` on, out of an array of shape (columns, rows), into the rows of `values`."""
    for column in range(len(columns)):
        source = columns[column, first:]
        for ahead in range(2 * TILE, 3 * TILE, LANES):  # the processor cannot prefetch so many columns by itself
            prefetch(source, ahead)
        for i in range(size):
            values[i, column] = source[i]
