"""Peels a guide's sample, and takes its rows out of the sketch's own buckets, where the large ones were noise."""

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
    """What a guide tells of one table."""

    pilot: Pilot
    sample: Floats
    repeats: Floats
    shares: Floats
    """Of each level's rows, those that came out."""
    totals: Floats
    curvature: Floats | None

    def judge(self, table: PeeledTable, values: Floats) -> tuple[Floats, Floats, Floats]:
        """For any rows of the table: the chance that they are in the sample, their gradients and their roots."""
        rows = Rows(np.zeros(len(values), np.uint64), np.ones(len(values), np.int8), *table.columns(values))
        influence = influence_of(rows, self.pilot, table.shape)
        terms = gradients(rows.features, influence.slopes, self.pilot)
        return chances_of(influence.scores, self.shares), terms, influence.roots


@dataclass(frozen=True, eq=False)
class PeeledGuide:
    rest: PeeledTables
    """Of the rows that are not in the guided sample."""
    tables: list[GuidedTable]

    @property
    def sampled(self) -> int:
        return self.rest.sampled + sum(len(table.sample) for table in self.tables)


def read_guided(buckets: Buckets, guide: Guided) -> PeeledGuide:
    """It uses up the guide's buckets."""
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
        curvature = (bends.matrix(label) / bends.grid.unit).astype(float) if (bends := guide.curvature) else None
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
