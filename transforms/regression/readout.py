"""Peels a sketch, and sorts what comes out into rows, buckets and signs of broken input."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from transforms.regression.problem import Floats, Problem
from transforms.sketch.buckets import Buckets
from transforms.sketch.fixed_point import FRACTION_BITS
from transforms.sketch.peeling import peel
from transforms.sketch.shape import Shape


@dataclass(frozen=True, eq=False)
class Table:
    """One class, or all rows for l1 and quantile loss. Values are laid out as `Buckets.sums` has them."""

    shape: Shape
    label: int
    sample: Floats
    """The peeled rows."""
    repeats: Floats
    """How often each was inserted: 1, but for duplicates."""
    sums: Floats
    """The buckets that remain."""
    counts: Floats
    levels: NDArray[np.int64]
    places: NDArray[np.int64]

    @property
    def hidden(self) -> float:
        """How many rows the buckets hold."""
        return float(self.counts.sum()) / self.shape.copies

    @property
    def complete(self) -> bool:
        return not len(self.counts)

    @property
    def has_weight(self) -> bool:
        return bool((self.sample[:, -1] > 0).any() if self.shape.weighted else len(self.sample))

    def problem(self, values: Floats, stands_for: Floats) -> Problem:
        """From rows of this table, and the number of rows that each stands for."""
        width = len(self.shape.features)
        targets = np.full(len(values), float(self.label)) if self.shape.logistic else values[:, width]
        weights = stands_for * np.maximum(values[:, -1], 0) if self.shape.weighted else stands_for
        return Problem.of_rows(values[:, :width], targets, weights)


@dataclass(frozen=True, eq=False)
class Readout:
    tables: list[Table]
    duplicates: int
    """Peeled ids that were inserted more than once."""
    orphans: int
    """Peeled ids, and buckets, with a correction but no row."""

    @property
    def complete(self) -> bool:
        """Whether every row came out."""
        return all(table.complete for table in self.tables)

    @property
    def sampled(self) -> int:
        return sum(len(table.sample) for table in self.tables)


def read(buckets: Buckets) -> Readout:
    shape, peeled = buckets.shape, peel(buckets)
    singles, rest = peeled.singles, peeled.rest
    values, repeats, sums, counts = singles.sums(), singles.counts, rest.sums(), rest.counts
    present, occupied = repeats > 0, counts > 0
    orphans = 0
    if not (present.all() and occupied.all()):
        means = np.concatenate([values[present] / repeats[present, None], sums[occupied] / counts[occupied, None]])
        orphans = _orphans(values[~present], repeats[~present], means)
        orphans += -(-_orphans(sums[~occupied], counts[~occupied], means) // shape.copies)
    keys = np.sort(peeled.keys[present])  # an id can be in both classes
    duplicates = int((repeats > 1).sum() + (keys[1:] == keys[:-1]).sum())

    tables = []
    for label in range(shape.tables):
        ours, left = present & (singles.tables == label), occupied & (rest.tables == label)
        times = repeats[ours].astype(float)
        sample = values[ours] / times[:, None]
        held = counts[left].astype(float)
        tables.append(Table(shape, label, sample, times, sums[left], held, rest.levels[left], rest.places[left]))
    return Readout(tables, duplicates, orphans)


def _orphans(sums: Floats, counts: NDArray[np.int64], means: Floats) -> int:
    """Inserting 0.1, adding 0.2 and deleting 0.3 leaves a rounding error, which is no fault of the input."""
    rounding = 1e-12 * np.abs(means).mean(axis=0) if len(means) else 1e-12
    return int(((counts < 0) | (np.abs(sums) > rounding + 2.0 ** (6 - FRACTION_BITS)).any(axis=1)).sum())
