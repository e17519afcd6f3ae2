"""Reads back the guided sample: the influential rows that a sketch stored apart because its pilot scored them high.

A pilot is an earlier model of similar data, and a guide is all that a sketch keeps for one. To peel is to read rows
back from buckets. Each table (one class, or all rows) has its own sample.

The guided rows are then subtracted from the sketch's own buckets, where the large ones would be noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.reading.tables import PeeledTable, PeeledTables, read
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.guide import LEVELS, Guided, chances_of
from sketchfit._sketch.influence import UNITS, gradients, influence_of
from sketchfit._sketch.peeling import peel
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.placement import addresses_of
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.slots import Slots


@dataclass(frozen=True, eq=False)
class GuidedTable:
    """The guided sample of one table, with the exact gradient (`totals`) and Hessian (`curvature`) at the pilot."""

    pilot: Pilot
    sample: Floats
    repeats: Floats
    """How often each row of the `sample` was inserted, which is 1 except for duplicate ids."""
    shares: Floats
    """The share of the rows that could be peeled, on each level of the guided sample's buckets."""
    totals: Floats
    curvature: Floats | None

    def influence_at(self, table: PeeledTable, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Evaluates the pilot at any rows. Returns their inclusion probabilities, gradients and `Influence.roots`."""
        rows = Rows(np.zeros(len(values), np.uint64), np.ones(len(values), np.int8), *table.columns(values))
        influence = influence_of(rows, self.pilot, table.shape)
        terms = gradients(rows.features, influence.slopes, self.pilot)
        return chances_of(influence.scores, self.shares), terms, influence.roots


@dataclass(frozen=True, eq=False)
class PeeledGuide:
    """A sketch's rows, split into its guided sample and the rest."""

    rest: PeeledTables
    """The sketch's own tables, without the rows of the guided sample."""
    tables: list[GuidedTable]

    @property
    def sampled(self) -> int:
        """The number of rows that were read back, from the guide and from the sketch's own buckets."""
        return self.rest.sampled + sum(len(table.sample) for table in self.tables)


def read_guided(buckets: Buckets, guide: Guided) -> PeeledGuide:
    """Peels the guided sample, and then the sketch without those rows. The guide's buckets are overwritten."""
    shape, peeled = buckets.shape, peel(guide.buckets, in_place=True)
    counts, labels, levels = peeled.buckets.counts, guide.buckets.tables, guide.buckets.levels
    found = (peeled.keys >= 0) & (counts > 0)

    rest = Slots(shape)
    rest.add(buckets.addresses, buckets.cells, 1)
    for addresses in addresses_of(peeled.keys[found], labels[found], shape).T:
        rest.add(addresses, peeled.buckets.cells[found], -1)

    tables = []
    for label in range(shape.tables):
        ours, left = found & (labels == label), peeled.left & (counts > 0) & (labels == label)
        out, hidden = (np.bincount(levels[each], counts[each], LEVELS) for each in (ours, left))
        shares = np.divide(out, out + hidden / shape.copies, out=np.ones(LEVELS), where=hidden > 0)
        repeats, totals = counts[ours].astype(float), guide.totals[label].astype(float) / UNITS
        curvature = (sums.matrix(label) / sums.grid.unit).astype(float) if (sums := guide.curvature) else None
        tables.append(
            GuidedTable(
                guide.pilot,
                peeled.buckets.sums(np.flatnonzero(ours)) / repeats[:, None],
                repeats,
                shares,
                totals,
                curvature,
            )
        )
    remaining = rest.export()
    del rest
    return PeeledGuide(read(remaining, in_place=True), tables)
