"""Adds up each id's changes, exactly as its bucket would if the id had it alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._sketch.fixed_point import exact_sums, rounded
from sketchfit._sketch.placement import keys_of
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape


@dataclass(frozen=True, eq=False)
class Net:
    """One entry for each id and table that has something left, in the order of their keys."""

    keys: NDArray[np.int64]
    tables: NDArray[np.int64]
    counts: NDArray[np.int64]
    sums: NDArray[np.float64]
    """Laid out as `Buckets.sums` has them."""


def values_of(rows: Rows, shape: Shape) -> NDArray[np.float64]:
    """Laid out as `Buckets.sums` has them."""
    others = ([] if shape.logistic else [rows.targets]) + ([] if rows.weights is None else [rows.weights])
    return np.column_stack([rows.features, *others]) if others else rows.features


def net(rows: Rows, shape: Shape) -> Net:
    tables = rows.targets.astype(np.int64) if shape.logistic else np.zeros(len(rows), np.int64)
    places = keys_of(rows.ids, shape) * 2 + tables
    order = np.argsort(places)
    places, signs = places[order], rows.signs[order].astype(np.int64)
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    counts = np.add.reduceat(signs, starts)
    sums = exact_sums(values_of(rows, shape)[order] * (signs | 1)[:, None], starts)
    left = (counts != 0) | sums.any(axis=1)
    return Net(places[starts[left]] >> 1, places[starts[left]] & 1, counts[left], sums[left])


def distinct_inserts(rows: Rows, shape: Shape) -> list[NDArray[np.float64]] | None:
    """Each table's sums as `net` has them, in the usual case that there is nothing to add up."""
    ascending = np.sort(keys := keys_of(rows.ids, shape))
    if rows.signs.min(initial=1) < 1 or (ascending[1:] == ascending[:-1]).any():
        return None
    is_second = rows.targets > 0 if shape.logistic else np.zeros(len(keys), np.bool_)
    values = values_of(rows, shape)[(keys + (is_second.astype(np.int64) << 62)).argsort()]
    values, first = rounded(values, out=values), len(keys) - np.count_nonzero(is_second)
    return [values[:first], values[first:]][: shape.tables]
