"""Defines the tables of exact sums by group that a large sketch keeps beside its buckets, and adds rows to them.

    Table          A group is                                     It holds the sums of
    CELLS          a distinct row of features and target          its weights, and their squares
    FEATURE_CELLS  a distinct row of features                     the same, also times the target and its square
    CLUSTERS       a cluster, if the target is a number           the products of every two columns (the moments)
    LEVELS         a value of `--absorb`, called a level here     its columns, and two hashes of its cluster
    SCORES         a cluster, if the sketch has a pilot           the loss's gradient and curvature at the pilot

A bucket is a sum of the rows that a hash of their ids sends to it. A cluster is the rows that share a value of
`--cluster_field`, and `--absorb` gives each value of its field an intercept. A pilot is an earlier model of similar
data, and a guide is the extra sums that a sketch keeps for a pilot. A group's key is its 64-bit hash, and the factors
are the numbers of a row whose products a table sums.

Cells are the compression of Wong and others, "You Only Compress Once" (2021). FEATURE_CELLS is enough for any smooth
loss, whose derivatives are linear in the target. The tables are not part of the digest, but their layouts are part of
the stored format.

## Sums by group

A large sketch keeps exact sums for groups of rows, up to these limits:

- **16,384 distinct rows,** or half of a small window's limit of changes if that is less. Within this limit, a window or
  a `merge` is fitted exactly in one pass, although clustered errors may need a second. Beyond it, only least squares is
  exact. These sums cannot follow `add` events, so a large window that has any is estimated.
- **1,024 [clusters](docs/reference/statistics.md#clustered-errors).** Beyond that, a hash merges the clusters into at
  most 1,024 groups. With `--absorb`, more clusters may stay apart.
- **2,000,000 [absorbed values](docs/reference/statistics.md#fixed-effects).** Beyond that, there is no model.

Rows are distinct if they differ in a feature, an exposure or an offset. For logistic, l1 and quantile loss, a different
label also makes them distinct.

A group whose rows were all deleted keeps only a hash, but **still counts towards the limit.**
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.groups import GroupLayout, Groups, GroupSums
from sketchfit._sketch.ids import combine_ids, hash_ids
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.moments import Grid, grid_of
from sketchfit._sketch.products import MomentColumns, Product
from sketchfit._sketch.rows import ADD, MAX_MAGNITUDE, Rows, Sparse
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sparse import lines_of
from sketchfit._sketch.word_arithmetic import GOLDEN, mix, wrapping_add, wrapping_multiply

CELLS, FEATURE_CELLS, CLUSTERS, LEVELS, SCORES = "cells", "feature cells", "clusters", "levels", "scores"

MOST_CELLS, MOST_FOLDS, MOST_LEVELS = 2**14, 2**10, 2_000_000  # a fold is a group of clusters that share their sums
KEY_SHIFT = 64 - FRACTION_BITS
"""A cluster's key (its hash) uses only the top 52 bits, so that LEVELS can sum it exactly, like a feature."""

_MOST_BYTES = 2**28  # the memory for the clusters of `cluster_field`
_USUAL_BYTES = 2**25  # the memory for optional clusters: for `robust_errors`, or beyond 1,024 with `absorb`

Layouts = Mapping[str, GroupLayout]


def cell_product(shape: Shape, weights: int, targets: int) -> Product:
    """The indexes of the factors that a table of cells multiplies to get weight^`weights` × target^`targets`."""
    return (0,) * weights * shape.weighted + (int(shape.weighted),) * targets


@lru_cache(maxsize=64)
def layouts_of(shape: Shape) -> Layouts:
    """The layout of each table that a sketch of this shape keeps, apart from those of its guides.

    With a continuous feature, the tables of cells pass their limit as soon as the sketch is large. They are then
    dropped, and cost nothing more.
    """
    width, limit = len(shape.features), min(shape.most_kept // 2, MOST_CELLS)

    def products(most_targets: int) -> tuple[Product, ...]:
        found = (cell_product(shape, weights, targets) for weights in (1, 2) for targets in range(most_targets + 1))
        return tuple(dict.fromkeys(filter(None, found)))

    layouts = {CELLS: GroupLayout(limit, products(0), values=width + 1)}
    if not shape.logistic:
        layouts[FEATURE_CELLS] = GroupLayout(limit, products(2), values=width)
        layouts |= _cluster_layout(CLUSTERS, shape, GroupLayout(0, grid=grid_of(shape)))
    if shape.absorb:  # the factors are the columns, any weight, and then the cluster's key and its `check_of`
        weight, marks = (width + 1,) * shape.weighted, range(2 * bool(shape.cluster_field))
        columns = [(*weight, column) for column in range(width + 1)] + [weight] * shape.weighted
        layouts[LEVELS] = GroupLayout(MOST_LEVELS, (*columns, *((len(columns) + at,) for at in marks)))
    return layouts


@lru_cache(maxsize=64)
def guide_layouts_of(shape: Shape) -> Layouts:
    """The layout of a guide's SCORES table, if the shape needs one.

    The factors that it multiplies are the loss's slope and then the features, as the pilot centres and scales them.
    """
    products = (0,), *((0, 1 + column) for column in range(len(shape.features)))
    return _cluster_layout(SCORES, shape, GroupLayout(0, products, Grid(1, len(products), weighted=False)))


def _cluster_layout(name: str, shape: Shape, block: GroupLayout) -> Layouts:
    """Sets the limits in the layout `block` of a table of clusters. The result is empty if the shape needs none.

    Wider rows get fewer groups, to bound memory. For robust errors without a cluster field, each row is a cluster.
    """
    affordable = _USUAL_BYTES // block.entry_bytes
    if not shape.cluster_field:
        is_wanted = shape.robust_errors and affordable >= MOST_FOLDS
        return {name: replace(block, limit=MOST_FOLDS, folds=MOST_FOLDS)} if is_wanted else {}
    folds = min(2 ** ((_MOST_BYTES // block.entry_bytes).bit_length() - 1), MOST_FOLDS)
    return {name: replace(block, limit=max(folds, min(affordable, 2**15 - 1) * bool(shape.absorb)), folds=folds)}


def most_bytes(layouts: Layouts) -> int:
    """The memory that these tables take when all are full."""
    return sum(layout.limit * layout.entry_bytes for layout in layouts.values())


class GroupTables:
    """A sketch's tables of sums by group, by name.

    A table must see every row, so a sum of two sketches keeps only the tables that both have.
    """

    def __init__(self, shape: Shape, layouts: Layouts) -> None:
        self._shape, self._tables = shape, {name: GroupSums(layout) for name, layout in layouts.items()}

    def __contains__(self, name: str) -> bool:
        return name in self._tables and not self._tables[name].has_given_up

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self._tables.values())

    def add(self, others: Mapping[str, Groups], sign: int = 1) -> None:
        self._tables = {name: table for name, table in self._tables.items() if name in others}
        for name, table in self._tables.items():
            table.add(others[name], sign)

    def export(self) -> dict[str, Groups]:
        return {name: table.export() for name, table in self._tables.items()}

    def apply(self, rows: Rows, direction: int = 1) -> None:
        """Adds valid rows to every table but SCORES, or with direction -1 subtracts them."""
        self._apply_to_cells(rows, direction)
        for piece in with_weight(rows).pieces(dense=True) if CLUSTERS in self or LEVELS in self else ():
            signs, clusters = piece.signs * direction, cluster_keys(piece, self._shape)
            if CLUSTERS in self:
                columns = MomentColumns(piece.features, np.array([piece.targets, np.ones(len(piece))]), piece.weights)
                self._tables[CLUSTERS].apply(clusters, signs, _stacked([], piece), moments=columns)
            if LEVELS in self:
                marks = [clusters >> KEY_SHIFT, check_of(clusters)] if self._shape.cluster_field else []
                values = [*piece.features.T, piece.targets, *_weight_columns(piece)]
                factors = _stacked([*values, *(each * 2.0**-FRACTION_BITS for each in marks)], piece)
                self._tables[LEVELS].apply(level_keys(piece, self._shape), signs, factors)

    def apply_scores(self, rows: Rows, direction: int, slopes: Floats, scaled: Floats, roots: Floats) -> None:
        """Adds the gradients and curvature of valid rows to their clusters, in a guide's table.

        `slopes` has the loss's slope at each row, and `scaled` the features as the pilot centres and scales them.
        `roots` has a vector for each row, whose outer product with itself is the row's term of the curvature.
        """
        factors = np.vstack([slopes, scaled.T]).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        keys, columns = cluster_keys(rows, self._shape), MomentColumns(roots, _stacked([], rows), None)
        signs = rows.signs * direction if rows.weights is None else rows.signs * direction * (rows.weights > 0)
        self._tables[SCORES].apply(keys, signs, factors, moments=columns)

    def _apply_to_cells(self, rows: Rows, direction: int) -> None:
        """Adds rows to CELLS and FEATURE_CELLS, unless those have passed their limits."""
        if not (tables := {name: self._tables[name] for name in (CELLS, FEATURE_CELLS) if name in self}):
            return
        if (rows.signs == ADD).any():  # an `add` event lacks the row's old values, so its cell is unknown
            for table in tables.values():
                table.pass_limit()
            return
        # Try the first rows alone: if they overflow the tables, the others need no hashing.
        if len(rows) > 2 * MOST_CELLS and not any(map(len, tables.values())):
            self._apply_to_cells(rows[: MOST_CELLS * 5 // 4], direction)
            self._apply_to_cells(rows[MOST_CELLS * 5 // 4 :], direction)
            return
        keys, signs = _hashes(rows.values), rows.signs * direction
        if FEATURE_CELLS in tables:
            factors = _stacked([*_weight_columns(rows), rows.targets], rows)
            tables[FEATURE_CELLS].apply(keys, signs, factors, lambda at: _rounded(rows[at].features))
        if CELLS in tables:
            keys = keys + _hashes(rows.targets[:, None], len(self._shape.features))

            def values(places: Words) -> Floats:
                return _rounded(np.column_stack([rows[places].features, rows.targets[places]]))

            tables[CELLS].apply(keys, signs, _stacked(_weight_columns(rows), rows), values)


def with_weight(rows: Rows) -> Rows:
    """Leaves out the rows of weight 0, which must not count as rows of a cluster or of an absorbed level."""
    return rows if rows.weights is None or rows.weights.all() else rows[rows.weights > 0]


def cluster_keys(rows: Rows, shape: Shape) -> Words:
    """A seeded hash of each row's cluster. Without a cluster field, each row is a cluster of its own."""
    own = _field_hashes(rows, shape, shape.cluster_field) or [rows.ids]
    return combine_ids(hash_ids([f"clusters {shape.seed}"]), *own).view(np.int64) >> KEY_SHIFT << KEY_SHIFT


def level_keys(rows: Rows, shape: Shape) -> Words:
    """The key of each row's absorbed level: a hash of its values of the `absorb` fields."""
    return combine_ids(*_field_hashes(rows, shape, shape.absorb)).view(np.int64)


def check_of(clusters: Words) -> Words:
    """A second hash of cluster keys. Its sum over an absorbed level's rows tells whether they share one cluster."""
    return hash_ids(clusters).view(np.int64) >> KEY_SHIFT


def _field_hashes(rows: Rows, shape: Shape, names: Sequence[str]) -> list[NDArray[np.uint64]]:
    """The hashes of the rows' values of these group fields, one array for each field."""
    hashes = np.empty((len(rows), 0)) if rows.groups is None else rows.groups
    return [hashes[:, shape.group_fields.index(name)].copy().view(np.uint64) for name in names]


def _weight_columns(rows: Rows) -> list[Floats]:
    return [] if rows.weights is None else [rows.weights]


def _stacked(columns: Sequence[Floats], rows: Rows) -> Floats:
    """Stacks the columns into an array of shape (columns, rows), even if there are none."""
    return np.array(columns, np.float64).reshape(len(columns), len(rows))


def _rounded(values: Floats) -> Floats:
    """Rounds values to multiples of 2^-52, as a bucket does."""
    return np.asarray(np.rint(values * 2.0**FRACTION_BITS) * 2.0**-FRACTION_BITS + 0.0)


def _hashes(features: Floats | Sparse, first_column: int = 0) -> Words:
    """A hash of each row. It is a sum over the values that are not 0, so it is the same for sparse rows."""
    hashes = np.zeros(features.shape[0], np.int64)
    if isinstance(features, Sparse):
        _hash_entries(read_only(features.values.T, np.float64), read_only(features.columns.T, np.int32), hashes)
    else:
        _hash_lines(*lines_of(features), first_column, hashes)
    return hashes


@kernel
def _hash_lines(lines: Floats, by_column: bool, first_column: int, hashes: Words) -> None:
    """Adds the hashes of dense rows to `hashes`. Each line is a column if `by_column`, and otherwise a row."""
    for outer in range(len(lines)):
        line = lines[outer]
        if by_column:
            for row in range(len(line)):
                hashes[row] = wrapping_add(hashes[row], _hash_of(line[row], first_column + outer))
        else:
            total = 0
            for column in range(len(line)):
                total = wrapping_add(total, _hash_of(line[column], first_column + column))
            hashes[outer] = total


@kernel
def _hash_entries(values: Floats, columns: NDArray[np.int32], hashes: Words) -> None:
    """Adds the hashes of sparse rows to `hashes`. `values` and `columns` have the shape (entries, rows)."""
    for line in range(len(values)):
        for row in range(len(hashes)):
            hashes[row] = wrapping_add(hashes[row], _hash_of(values[line, row], np.int64(columns[line, row])))


@helper
def _hash_of(value: float, column: int) -> int:
    """A hash of one value, rounded as in a bucket, and of its column. It is 0 for the value 0."""
    units = np.float64(np.rint(value * 2.0**FRACTION_BITS))
    return mix(units.view(np.int64) ^ wrapping_multiply(column, GOLDEN)) if units else 0
