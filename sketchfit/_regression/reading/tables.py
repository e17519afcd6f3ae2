"""Peels a sketch, and sorts the result into rows, remaining buckets and signs of broken input.

A bucket holds the sums of the rows that are hashed to it, and a copy of each row goes to several buckets of one level.
To peel is to read rows back: take a row that is alone in a bucket, subtract it from its other buckets, and repeat. A
sketch has one table of buckets for each class, or one for a numeric target. A key here is a row's hashed id. An orphan
is an id that has a delete or another correction, but no row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.feature_names import has_offset
from sketchfit._base.weighted import Floats
from sketchfit._regression.problem import Problem
from sketchfit._regression.segments import Segments
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.netting import Net
from sketchfit._sketch.peeling import peel
from sketchfit._sketch.shape import Shape


@dataclass(eq=False, slots=True)
class PeeledTable:
    """The result of peeling one table: one class, or all rows for a numeric target.

    The columns of `sample` and `sums` are the features, and then the numeric target and the weight if there are any.
    """

    shape: Shape
    label: int
    """The table's class, or 0 for a numeric target."""
    sample: Floats
    """The peeled rows."""
    repeats: Floats
    """How often each peeled row was inserted, which is 1 except for duplicate ids."""
    sums: Floats
    """The sums of the buckets that could not be peeled. `counts`, `levels` and `places` describe the same buckets."""
    counts: Floats
    levels: NDArray[np.int64]
    places: NDArray[np.int64]
    """Each bucket's number within its level."""

    @property
    def hidden(self) -> float:
        """The number of rows that remain in the buckets."""
        return float(self.counts.sum()) / self.shape.copies

    @property
    def complete(self) -> bool:
        """Whether every row was peeled, so that no buckets remain."""
        return not len(self.counts)

    @property
    def has_weight(self) -> bool:
        """Whether any peeled row has a weight above 0."""
        return bool((self.sample[:, -1] > 0).any() if self.shape.weighted else len(self.sample))

    @property
    def has_only_zeros(self) -> bool:
        """Whether a numeric target is 0 in every peeled row and every remaining bucket."""
        return not (self.columns(self.sample)[1].any() or self.columns(self.sums)[1].any())

    def columns(self, values: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Splits rows of this table into their features, targets and weights. The last is None without weights."""
        width = len(self.shape.features)
        targets = np.full(len(values), float(self.label)) if self.shape.logistic else values[:, width]
        return values[:, :width], targets, np.maximum(values[:, -1], 0) if self.shape.weighted else None

    def centred(self, columns: slice) -> tuple[float, Floats, Floats, Floats]:
        """Centres some columns of the peeled rows and the remaining buckets.

        Returns the number of rows, the means, the centred rows and buckets, and a weight for each. Their weighted
        products estimate the table's sums of squares and cross products, including those of extreme rows that were not
        peeled.
        """
        values, copies = np.vstack([self.sample[:, columns], self.sums[:, columns]]), self.shape.copies
        weights = np.append(self.repeats, np.full(len(self.counts), 1 / copies))
        counts = np.append(np.ones(len(self.sample)), self.counts)
        means = weights @ values / (total := float(weights @ counts))
        # A row that is repeated r times adds r² times its square to a bucket's square, and not r times.
        weights[len(self.sample) :] *= self.repeats.sum() / (self.repeats @ self.repeats)
        return total, means, values - np.outer(counts, means), weights

    def problem(self, values: Floats, stands_for: Floats) -> Problem:
        """Makes a weighted problem of rows of this table, each of which stands for `stands_for` rows."""
        features, targets, weights = self.columns(values)
        weights = stands_for if weights is None else stands_for * weights
        return Problem.of_rows(features, targets, weights, has_offset(self.shape.features))


@dataclass(eq=False, slots=True)
class PeeledTables:
    """The result of peeling all of a sketch's tables."""

    tables: list[PeeledTable]
    duplicates: int
    """The number of peeled ids that were inserted more than once."""
    orphans: int
    """The number of ids that have a correction but no row, as far as the peeled rows and buckets show."""
    complete: bool = field(init=False)
    """Whether every row was peeled."""
    sampled: int = field(init=False)
    """The number of peeled rows."""

    def __post_init__(self) -> None:
        first, last = self.tables[0], self.tables[-1]  # there are one or two
        self.complete = first.complete and last.complete
        self.sampled = len(first.sample) + len(last.sample) * (last is not first)

    @property
    def is_usable(self) -> bool:
        """Whether at least one row was read back from each table that has any."""
        return self.complete or all(table.complete or len(table.sample) for table in self.tables)


def read(buckets: Buckets, by_key: bool = True, in_place: bool = False) -> PeeledTables:
    """Peels a sketch's buckets. With `in_place`, they are overwritten.

    With `by_key`, the rows of a fully peeled sketch are sorted by key, as `read_kept` sorts them, so that both give
    exactly the same fit.
    """
    peeled = peel(buckets, in_place)
    found = np.flatnonzero((peeled.keys >= 0) | peeled.left)
    within = peeled.keys if by_key and not peeled.left.any() else peeled.left
    found = found[np.lexsort((within[found], buckets.tables[found]))]
    entries = Net(peeled.keys[found], buckets.tables[found], peeled.buckets.counts[found], peeled.buckets.sums(found))
    return _classify_entries(buckets.shape, entries, buckets.levels[found], buckets.places[found])


def read_kept(entries: Net, shape: Shape) -> PeeledTables:
    """Reads a small sketch, from its stored changes as `netting.net` has added them up for each id."""
    if not entries.is_plain:
        return _classify_entries(shape, entries, *np.zeros((2, len(entries.keys)), np.int64))
    sums, ones, first = entries.sums, entries.counts.astype(float), entries.tables.searchsorted(1)
    no_buckets = sums[:0], ones[:0], entries.keys[:0], entries.keys[:0]
    parts = enumerate([slice(first), slice(first, None)][: shape.tables])
    return PeeledTables([PeeledTable(shape, label, sums[rows], ones[rows], *no_buckets) for label, rows in parts], 0, 0)


def stacked(windows: Sequence[PeeledTables]) -> tuple[Problem, Segments]:
    """Concatenates the rows of fully peeled windows of one shape, and returns them with each window's range.

    Rows of weight 0 are left out. Each window must have some other rows.
    """
    tables, segments = (
        [table for each in windows for table in each.tables],
        Segments([each.sampled for each in windows]),
    )
    values, repeats = (
        np.concatenate(each) for each in zip(*((own.sample, own.repeats) for own in tables), strict=True)
    )
    problem = tables[0].problem(values, repeats)
    if tables[0].shape.logistic:
        problem.targets[:] = np.repeat([table.label for table in tables], [len(table.sample) for table in tables])
    if (kept := problem.weights > 0).all():
        return problem, segments
    return problem.where(kept), Segments(segments.sums(kept.astype(float)).astype(int).tolist())


def _classify_entries(shape: Shape, entries: Net, levels: NDArray[np.int64], places: NDArray[np.int64]) -> PeeledTables:
    """Sorts entries into each table's rows and remaining buckets, and counts duplicates and orphans.

    An entry is the sum of one id's changes or, if its key is -1, a bucket that could not be peeled.
    """
    sums, counts = entries.sums, entries.counts
    single, occupied = entries.keys >= 0, counts > 0
    orphans = 0
    if (rowless := ~occupied).any():
        rowless[rowless] = (counts[rowless] < 0) | _beyond_rounding(sums[rowless], sums[occupied], counts[occupied])
        orphans = int((rowless & single).sum()) + math.ceil((rowless & ~single).sum() / shape.copies)
    keys = np.sort(entries.keys[single & occupied])  # an id can be in both classes
    duplicates = len(np.union1d(entries.keys[single & (counts > 1)], keys[1:][keys[1:] == keys[:-1]]))

    tables, sizes = [], counts.astype(float)
    for label in range(shape.tables):
        ours = occupied & (entries.tables == label)
        rows, left = np.flatnonzero(ours & single), np.flatnonzero(ours & ~single)
        sample = sums[rows] / sizes[rows, None]
        hidden = sums[left[0] : left[-1] + 1] if len(left) and left[-1] - left[0] < len(left) else sums[left]  # no copy
        tables.append(PeeledTable(shape, label, sample, sizes[rows], hidden, sizes[left], levels[left], places[left]))
    return PeeledTables(tables, duplicates, orphans)


def _beyond_rounding(residues: Floats, sums: Floats, counts: NDArray[np.int64]) -> NDArray[np.bool_]:
    """A mask of the `residues` (sums left without any row) that are too large to be rounding error.

    Inserting 0.1, adding 0.2 and deleting 0.3 leaves such an error. `sums` and `counts` give the typical values.
    """
    sizes = np.abs(sums / counts[:, None]).mean(axis=0) if len(sums) else 1
    return (np.abs(residues) - 1e-12 * sizes).max(axis=1) > 2.0 ** (6 - FRACTION_BITS)
