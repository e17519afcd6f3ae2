"""Peels a guide's sample, and takes its rows out of the sketch's own buckets, where the large ones were noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sketchfit._regression.calibration import Sample
from sketchfit._regression.problem import Floats, gram
from sketchfit._regression.readout import Readout, Table, read
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.guide import LEVELS, Guided, chances_of
from sketchfit._sketch.influence import UNITS, gradients, influence_of
from sketchfit._sketch.peeling import peel
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.placement import addresses_of
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.slots import Slots

_FIXED = 0.1  # the share of its weight that calibration leaves even a heavy row that is not trusted


@dataclass(frozen=True, eq=False)
class GuidedTable:
    """What a guide tells of one table."""

    pilot: Pilot
    sample: Floats
    repeats: Floats
    shares: Floats
    """Of each level's rows, those that came out."""
    totals: Floats

    def judge(self, table: Table, values: Floats) -> tuple[Floats, Floats]:
        """For any rows of the table: the chance that they are in the sample, and their terms of the totals."""
        rows = Rows(np.zeros(len(values), np.uint64), np.ones(len(values), np.int8), *table.columns(values))
        influence = influence_of(rows, self.pilot, table.shape)
        return chances_of(influence.scores, self.shares), gradients(rows.features, influence.slopes, self.pilot)


@dataclass(frozen=True, eq=False)
class GuidedReadout:
    rest: Readout
    """Of the rows that are not in the guided sample."""
    tables: list[GuidedTable]

    @property
    def sampled(self) -> int:
        return self.rest.sampled + sum(len(table.sample) for table in self.tables)


def read_guided(buckets: Buckets, guide: Guided) -> GuidedReadout:
    shape, peeled = buckets.shape, peel(guide.buckets)
    counts, labels, levels = peeled.buckets.counts, guide.buckets.tables, guide.buckets.levels
    found = (peeled.keys >= 0) & (counts > 0)

    rest = Slots(shape)
    rest.add(buckets.addresses, buckets.cells, 1)
    for addresses in addresses_of(peeled.keys[found], labels[found], shape).T:
        rest.add(addresses, peeled.buckets.cells[found], -1)

    tables, sums = [], peeled.buckets.sums()
    for label in range(shape.tables):
        ours, left = found & (labels == label), peeled.left & (counts > 0) & (labels == label)
        out, hidden = (np.bincount(levels[each], counts[each], LEVELS) for each in (ours, left))
        shares = np.divide(out, out + hidden / shape.copies, out=np.ones(LEVELS), where=hidden > 0)
        repeats, totals = counts[ours].astype(float), guide.totals[label].astype(float) / UNITS
        tables.append(GuidedTable(guide.pilot, sums[ours] / repeats[:, None], repeats, shares, totals))
    return GuidedReadout(read(rest.export(), in_place=True), tables)


def joined(sample: Sample, trust: Floats, gradients: Floats, totals: Floats, copies: int) -> Sample:
    """The sample with the gradients as further controls. Its last rows are the heavy ones, each with a `trust` up to 1.

    The totals are exact and heavy rows are not, so the two disagree. A row that is fully trusted keeps its weight, and
    its noise is allowed for. Another gets only so much of its weight, and calibration may take most of that away.
    """
    peeled, heavy = slice(len(sample.own) - len(trust)), slice(len(sample.own) - len(trust), None)
    own, chances, firm = sample.own.copy(), sample.chances.copy(), np.minimum(trust, 1) ** 8
    chances[heavy] = np.minimum(chances[heavy], np.maximum(firm, _FIXED))
    own[heavy] *= trust * chances[heavy] / sample.chances[heavy]

    known, weights = len(sample.totals), own / chances
    noise, squares = np.pad(sample.noise, (0, len(totals))), firm * weights[heavy] ** 2
    noise[:known, :known] += gram(sample.controls[heavy], sample.own[heavy] * np.maximum(1 - trust, 0))
    ordinary = gram(gradients[peeled], weights[peeled] / weights[peeled].sum())
    noise[known:, known:] = gram(gradients[heavy], copies * squares) + ordinary * (squares @ sample.blur[heavy])
    controls, totals = np.hstack([sample.controls, gradients]), np.concatenate([sample.totals, totals])
    return replace(sample, own=own, chances=chances, controls=controls, totals=totals, noise=noise)
