"""Finds the rows that remain in a small sketch, by adding up the stored changes of each id.

A small sketch stores each change as a record, whereas a large one adds its rows into sums called buckets. The
arithmetic here is the same as in a bucket, so both read back the same values. A key here is a row's hashed id, and a
table is its class (or 0 for a numeric target).
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._base.weighted import Floats
from sketchfit._sketch.buckets import to_floats
from sketchfit._sketch.convert import convert
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.lanes import Words, add_cell, clear, padded
from sketchfit._sketch.loose import FEATURES, ID, SIGN, Records
from sketchfit._sketch.loose_buckets import lay_out
from sketchfit._sketch.placement import key_of, layout_of
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import VALUES, Shape

_KEY_BITS = 62  # a record is sorted by `table << 62 | key`


class Net(NamedTuple):
    """A sketch's net changes: one entry for each table and id that has something left, sorted by table and key."""

    keys: NDArray[np.int64]
    tables: NDArray[np.int64]
    counts: NDArray[np.int64]
    """Each entry's inserts minus its deletes."""
    sums: NDArray[np.float64]
    """Each entry's summed values, in the columns of `Buckets.sums`."""
    is_plain: bool = False
    """Whether each id is known to be left with exactly one row."""


def values_of(rows: Rows, shape: Shape) -> NDArray[np.float64]:
    """The rows' values in the columns of `Buckets.sums`: the features, any numeric target, and any weight."""
    others = ([] if shape.logistic else [rows.targets]) + ([] if rows.weights is None else [rows.weights])
    return np.column_stack([rows.features, *others]) if others else rows.features


def net(records: Records) -> list[Net]:
    """Adds up the changes of each of the sketches in `records`. It does not check their values."""
    shape, words, bounds = records
    features, width, starts = len(shape.features), shape.columns - VALUES, bounds.tolist()
    (places, order), entries = np.empty((2, len(words)), np.int64), np.empty((3, len(words)), np.int64)
    _sort_keys(words, features, shape.logistic, layout_of(shape).salt, places)
    for start, end in pairwise(starts):
        order[start:end] = places[start:end].argsort()
    sums, tile = np.empty((len(words), width)), np.zeros((3, 2, padded(width)), np.int64)
    found, (keys, tables, counts) = np.empty((len(bounds) - 1, 3), np.int64), entries
    _add_up(words, bounds, features, shape.logistic, places, order, entries, sums, tile, found)
    return [
        Net(keys[start:end], tables[start:end], counts[start:end], sums[start:end], bool(is_plain))
        for start, end, is_plain in found.tolist()
    ]


@kernel
def _sort_keys(words: Words, features: int, has_class: bool, salt: int, places: Words) -> None:
    """Writes the number by which each record is sorted: its table, and in the lower bits its key."""
    for row in range(len(words)):
        table = np.int64(has_class and words[row, FEATURES + features] > 0)
        places[row] = table << _KEY_BITS | key_of(words[row, ID], salt)


@kernel
def _add_up(
    words: Words,
    bounds: Words,
    features: int,
    has_class: bool,
    places: Words,
    order: Words,
    entries: Words,
    sums: Floats,
    tile: Words,
    found: Words,
) -> None:
    """Adds up each run of records that have the same table and key, and keeps the results that are not zero.

    `order` sorts each sketch's `places`. It writes the keys, tables and counts to `entries`, the values to `sums`, and
    each sketch's start, end and `is_plain` to `found`. `tile` is scratch space for one record and the running sum.
    """
    keys, tables, counts, bits, unused = entries[0], entries[1], entries[2], tile[2, 0], tile[2, 1]
    kept, values = 0, bits.view(np.float64)
    for sketch in range(len(found)):
        first, end, start, split, is_plain = bounds[sketch], bounds[sketch + 1], kept, kept, True
        at = first
        while at < end:
            place, run, count, own = places[first + order[at]], at, 0, sums[kept]
            while at < end and places[first + order[at]] == place:
                count, at = count + words[first + order[at], SIGN], at + 1
            if at == run + 1 and count == 1:  # a lone insert needs no sum, only a bucket's rounding
                lay_out(words[first + order[run]], features, has_class, own.view(np.int64))
                for column in range(len(own)):
                    own[column] = np.rint(own[column] * 2.0**FRACTION_BITS) * 2.0**-FRACTION_BITS + 0.0
            else:
                clear(tile[1:2])
                for change in range(run, at):
                    record = words[first + order[change]]
                    lay_out(record, features, has_class, bits[: len(own)])
                    convert(values, record[SIGN] | 1, unused, tile[0, 0], tile[0, 1])
                    add_cell(tile, 1, tile, 0)
                to_floats(tile[1, 0], tile[1, 1], own)
            if count or _has_any(own):
                keys[kept], tables[kept], counts[kept] = place & (1 << _KEY_BITS) - 1, place >> _KEY_BITS, count
                kept, split, is_plain = kept + 1, split + (tables[kept] == 0), is_plain and count == 1
        found[sketch, 0], found[sketch, 1] = start, kept
        found[sketch, 2] = is_plain and _are_disjoint(keys[start:split], keys[split:kept])


@helper
def _has_any(values: Floats) -> bool:
    found = False
    for at in range(len(values)):
        found |= values[at] != 0
    return found


@helper
def _are_disjoint(left: Words, right: Words) -> bool:
    """Whether two ascending arrays share no value."""
    i = j = 0
    while i < len(left) and j < len(right) and left[i] != right[j]:
        i, j = i + (left[i] < right[j]), j + (left[i] > right[j])
    return i == len(left) or j == len(right)
