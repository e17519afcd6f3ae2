"""Adds up each id's changes, exactly as its bucket would if the id had it alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._base.weighted import Floats
from sketchfit._sketch.buckets import to_floats
from sketchfit._sketch.convert import convert
from sketchfit._sketch.lanes import Words, add_cell, padded
from sketchfit._sketch.loose import FEATURES, ID, SIGN
from sketchfit._sketch.loose_buckets import lay_out
from sketchfit._sketch.placement import key_of, layout_of
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import VALUES, Shape

_KEY_BITS = 62  # a place is `table << 62 | key`


class Net(NamedTuple):
    """One entry for each table and id that has something left, in the order of their tables and then their keys."""

    keys: NDArray[np.int64]
    tables: NDArray[np.int64]
    counts: NDArray[np.int64]
    sums: NDArray[np.float64]
    """Laid out as `Buckets.sums` has them."""
    is_plain: bool = False
    """Whether each id is known to be left with exactly one row."""


def values_of(rows: Rows, shape: Shape) -> NDArray[np.float64]:
    """Laid out as `Buckets.sums` has them."""
    others = ([] if shape.logistic else [rows.targets]) + ([] if rows.weights is None else [rows.weights])
    return np.column_stack([rows.features, *others]) if others else rows.features


def net(words: Words, shape: Shape) -> Net:
    """Adds up valid changes, which are given as `loose.words_of` has them."""
    features, width = len(shape.features), shape.columns - VALUES
    places, entries, sums = (
        np.empty(len(words), np.int64),
        np.empty((3, len(words)), np.int64),
        np.empty((len(words), width)),
    )
    _place(words, features, shape.logistic, layout_of(shape).salt, places)
    tile = np.zeros((3, 2, padded(width)), np.int64)
    count, is_plain = _add_up(words, features, shape.logistic, places, places.argsort(), entries, sums, tile)
    return Net(entries[0, :count], entries[1, :count], entries[2, :count], sums[:count], is_plain)


@kernel
def _place(words: Words, features: int, has_class: bool, salt: int, places: Words) -> None:
    for row in range(len(words)):
        table = np.int64(has_class and words[row, FEATURES + features] > 0)
        places[row] = table << _KEY_BITS | key_of(words[row, ID], salt)


@kernel
def _add_up(
    words: Words, features: int, has_class: bool, places: Words, order: Words, entries: Words, sums: Floats, tile: Words
) -> tuple[int, bool]:
    """Fills in the keys, tables and counts of `entries`, and the `sums`. Returns their number, and `Net.is_plain`."""
    keys, tables, counts, bits, unused = entries[0], entries[1], entries[2], tile[2, 0], tile[2, 1]
    kept, first_table, count, is_plain, values = 0, 0, 0, True, bits.view(np.float64)
    for at in range(len(order)):
        record, place = words[order[at]], places[order[at]]
        lay_out(record, features, has_class, bits[: sums.shape[1]])
        convert(values, record[SIGN] | 1, unused, tile[0, 0], tile[0, 1])
        add_cell(tile, 1, tile, 0)
        count += record[SIGN]
        if at + 1 == len(order) or places[order[at + 1]] != place:
            to_floats(tile[1, 0], tile[1, 1], sums[kept])
            if count or _has_any(sums[kept]):
                keys[kept], tables[kept], counts[kept] = place & (1 << _KEY_BITS) - 1, place >> _KEY_BITS, count
                first_table += tables[kept] == 0
                kept, is_plain = kept + 1, is_plain and count == 1
            tile[1], count = 0, 0
    return kept, is_plain and _are_disjoint(keys[:first_table], keys[first_table:kept])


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
