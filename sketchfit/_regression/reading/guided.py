"""Reads back the guided sample: the influential rows that a sketch stored apart because its pilot scored them high.

A large sketch adds each row to several buckets, which are sums of rows. Buckets come in levels, each of which gets
fewer rows than the last. To peel is to read back a row that is alone in a bucket, subtract it from its other buckets,
and repeat. Each table of buckets (for one class, or for all rows) has its own sample.

A pilot is an earlier model of similar data. A guide is what a sketch keeps for a pilot: a second set of buckets for the
guided sample, and the loss's exact gradient and Hessian at the pilot.

The guided rows are in the sketch's own buckets too. They are subtracted from those, because a row with extreme values
would hide the other rows of its buckets.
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
        """Evaluates the pilot at the rows in `values`, which need not be in the sample.

        Returns each row's chance of being in the guided sample, its term of the gradient, and a vector whose outer
        product with itself is its term of the `curvature`.
        """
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
        peeled_rows, hidden_copies = (np.bincount(levels[each], counts[each], LEVELS) for each in (ours, left))
        shares = np.divide(
            peeled_rows, peeled_rows + hidden_copies / shape.copies, out=np.ones(LEVELS), where=hidden_copies > 0
        )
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
