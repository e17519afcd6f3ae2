"""The default estimator, which turns a large sketch into weighted rows. It has measurements behind it, and no proof.

A bucket holds the sums of the rows that are hashed to it, and a copy of each row is added to several buckets. The
buckets are arranged in levels, and each deeper level gets fewer rows. The estimator takes these steps for each table
(the buckets of one class, or of all rows if the target is a number):

1. The peeled rows, which were read back exactly, are a uniform sample. Their covariance, without the most extreme rows,
   defines a row's size (`metric.py`).
2. A bucket whose sum is far larger than its ordinary rows explain holds an extreme row, called a heavy row. That row is
   estimated from its copies in several buckets (`heavy.py`), and any weight is corrected (`heavy_weights.py`). Heavy
   rows serve only the coefficients, and never the standard errors.
3. Deeper levels have fewer rows in a bucket, so smaller heavy rows can be found there. Each row is weighted by one over
   the chance that a row of its size is sampled or found, which makes the rows an importance sample.
4. The weights are calibrated: adjusted until the rows have the table's count and column sums (`calibration.py`). After
   a first fit, they are also calibrated to the sketch's exact second moments in the direction of its coefficients,
   which make up most of the loss's gradient (`totals.py`).
5. Heavy rows can dominate the exact moments. So the moments of the other rows are also estimated, from their buckets.

A loss with a log link or with trials skips step 2, because the link would amplify the noise in heavy rows. Its sample
is also calibrated to the sums of each feature times the target, which for Poisson loss are half of the gradient.

With a pilot (an earlier model), the sketch has a guide: a second sample that favours influential rows, and the loss's
exact gradient and curvature at the pilot. The guided rows join the sample of step 3, which raises every row's chance,
and the gradient and curvature join the totals of step 4. Nothing is taken away, so a useless pilot does little harm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.estimators.calibration import Sample, calibrate, with_gradients
from sketchfit._regression.estimators.estimate import Estimate, Stratum
from sketchfit._regression.estimators.heavy import (
    LEAST_NOISE,
    THRESHOLD,
    energy,
    extract,
    impossible_energy,
    visibility,
)
from sketchfit._regression.estimators.heavy_weights import with_corrected_weights
from sketchfit._regression.estimators.metric import Metric, measure
from sketchfit._regression.estimators.totals import with_curvature, with_moments
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import blocks
from sketchfit._regression.reading.guided import GuidedTable
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.reading.samples import known_rows
from sketchfit._regression.reading.tables import PeeledTable, PeeledTables
from sketchfit._regression.solvers.solve import solve
from sketchfit._regression.threads import map_tables

_ENOUGH_BUCKETS = 30  # the fewest buckets from which to estimate a median, or each second moment
# Calibration's time grows with the square of its totals, so tables with more columns use only the most useful totals.
_WIDE = 64


def recover(
    peeled_tables: PeeledTables,
    options: FitOptions,
    guided: Sequence[GuidedTable | None] = (None, None),
    moments: Sequence[TableMoments] | None = None,
    parameters: Floats | None = None,
) -> Estimate:
    """Estimates weighted rows that stand for all rows, in the steps listed above.

    If there are `guided` tables, `peeled_tables` must hold only the other rows. Any `parameters` replace the first fit.
    """
    pairs = list(zip(peeled_tables.tables, guided, strict=False))
    whole = [Stratum(table.problem(*known_rows(table, guide))) for table, guide in pairs if table.complete]
    if len(whole) == len(pairs):
        return Estimate(whole)
    width = len(peeled_tables.tables[0].shape.features)
    recovered = map_tables(
        lambda pair: _recover_table(*pair, moments, loss_of(options)),
        [pair for pair in pairs if not pair[0].complete],
        width,
    )
    if parameters is None:
        first = Estimate(whole + map_tables(lambda own: own.stratum(own.sample), recovered, width))
        if not len(first.problem):
            return first
        parameters = solve(first.problem, options, rough=True).parameters
    return Estimate(whole + map_tables(partial(_Recovered.stratum_near, parameters=parameters), recovered, width))


@dataclass(frozen=True, eq=False)
class _Recovered:
    """One table's recovered rows before calibration, with all that calibrating them needs."""

    table: PeeledTable
    metric: Metric
    values: Floats
    """The sampled rows, then the guided ones, then the heavy ones."""
    peeled: int
    """How many of the `values` were read back exactly, and so are not heavy rows."""
    sample: Sample
    """The rows' inclusion probabilities, and their controls, which are the values whose totals are calibrated.

    The controls are 1, the row in the metric's coordinates, and any gradients at the pilot.
    """
    buckets: Floats
    """The buckets that could not be peeled, in the metric's coordinates."""
    ceiling: float
    """The energy (squared length in the metric's coordinates) above which a row counts as heavy on every level."""
    moments: TableMoments | None
    guide: GuidedTable | None
    roots: Floats
    """For each row, a vector whose outer product with itself is the row's part of the guide's curvature."""
    loss: Loss
    noisiness: Floats
    """The variance of each heavy row's error, in units of an ordinary row's."""

    def stratum(self, sample: Sample) -> Stratum:
        """The table's rows, with weights that are calibrated to this sample's totals."""
        weights = calibrate(sample)
        return Stratum(self.table.problem(self.values, weights), sample, weights)

    def stratum_near(self, parameters: Floats) -> Stratum:
        """Calibrates the rows, with the controls that matter most for a fit near these parameters."""
        sample, shape, is_narrow = self.sample, self.table.shape, self.values.shape[1] <= _WIDE
        guide = self.guide if self.guide and self.guide.curvature is not None else None
        if not guide and (is_narrow or not self.moments):
            sample = self._with_bucket_moments(parameters[1:])
        if self.moments and (is_narrow or not guide):
            sample = with_moments(sample, self.values, self.noisiness, self.moments, parameters, shape, self.loss)
        return self.stratum(with_curvature(sample, self.roots, guide, parameters, shape) if guide else sample)

    def _with_bucket_moments(self, coefficients: Floats) -> Sample:
        """Does step 5: adds controls whose totals are estimated from the buckets with an energy below `ceiling`.

        The controls are row × prediction (or residual) and row × weight. They are 0 for a row above the ceiling.
        """
        table, sample, shape = self.table, self.sample, self.table.shape
        fitted = np.concatenate([coefficients, [] if shape.logistic else [-1.0], [0.0] * shape.weighted])
        directions = self.metric.to_input @ np.column_stack([fitted, np.eye(len(fitted))[-1]][: 1 + shape.weighted])
        below = energy(self.buckets) < self.ceiling
        if min(below.sum(), table.hidden) < _ENOUGH_BUCKETS * directions.size**0.5 + directions.size:
            return sample

        def products(rows: Floats, scales: Floats) -> Floats:
            seen = np.compress(self.metric.seen, rows, axis=1)
            return np.hstack([seen * (along * scales)[:, None] for along in (rows @ directions).T])

        rows = sample.controls[:, 1 : 1 + self.values.shape[1]]
        controls = products(rows, (energy(rows) < self.ceiling).astype(float))
        # A sum of c rows has c times the moments of one, and more where rows are repeated.
        scales = below * table.repeats.sum() / energy(table.repeats[None]) / table.counts
        sums, squares = np.zeros(1), np.zeros(1)
        for block in blocks(self.buckets):
            terms = products(self.buckets[block], scales[block])
            sums, squares = sums + terms.sum(axis=0), squares + terms.T @ terms
        count, peeled = below.sum(), slice(self.peeled)
        mean = sums / count
        # The buckets of a row's several copies are as good as independent if the rows are Gaussian, and repeat each
        # other if they are sparse. The last factor lies halfway between those cases.
        noise = (squares - np.outer(sums, mean)) * (table.hidden / count) ** 2 * (1 + shape.copies) / 2
        return sample.with_totals(
            controls, sample.own[peeled] @ controls[peeled] + table.hidden * mean, noise, exact=False
        )


def _recover_table(
    table: PeeledTable, guide: GuidedTable | None, moments: Sequence[TableMoments] | None, loss: Loss
) -> _Recovered:
    """Does steps 1 to 3 for one table: finds its heavy rows, and gives every row an inclusion probability."""
    counts, copies = table.counts, table.shape.copies
    metric, buckets = _centre(table, measure(_with_rare_rows(table, guide)))
    known, repeats = known_rows(table, guide)
    sampled = metric.whiten(known, np.ones(len(known)))
    energies, noisy = energy(buckets), metric.seen_energy(buckets) / counts
    shown = np.zeros(len(counts))  # how fully each bucket counts as holding a heavy row, from 0 to 1
    impossible = impossible_energy(table, moments[table.label]) if moments else np.zeros(len(counts))
    # For each level: its heavy rows, their buckets, a bucket's noise, the noise to stand out from, and its row count.
    found, sources, noises, bars, held = [], [], [], [], []
    for level in np.unique(table.levels):
        ours = np.flatnonzero(table.levels == level)
        unit = max(np.median(noisy[ours]) if len(ours) >= _ENOUGH_BUCKETS else 0, metric.rank)
        noises.append(unit * counts[ours].mean())
        held.append(counts[ours].sum() / copies)
        bars.append(max(unit, LEAST_NOISE * bool(moments)) * counts[ours].mean())
        energies[ours] -= unit * counts[ours] + np.maximum(impossible[ours] - np.median(impossible[ours]), 0)
        shown[ours] = 0 if loss.has_linked_target else visibility(energies[ours], bars[-1])
        copy_numbers = table.places[ours] // table.shape.block
        rows, origins = extract(buckets[ours], copy_numbers, np.flatnonzero(shown[ours]), noises[-1], metric)
        found.append(rows)
        sources.append(ours[origins])
    heavy, source = np.concatenate(found), np.concatenate(sources)

    noisiness = np.repeat(noises, [len(each) for each in sources]) / metric.rank
    values = np.vstack([known, metric.centre + heavy @ metric.to_input])
    if moments and table.shape.weighted:
        values[len(known) :] = with_corrected_weights(values[len(known) :], table.sample, noisiness / copies, metric)
    # `drawn` is each row's chance of being in the guided sample.
    drawn, gradients, roots = (
        guide.influence_at(table, values) if guide else (np.zeros(len(values)), *[values[:, :0]] * 2)
    )
    # A heavy row is noisy. If the guided sample would have held such a row but does not, its values are probably wrong.
    trust = (1 - drawn) ** 2 + 1e-9 * (drawn > 0)
    peeled = table.repeats.sum()
    sizes = np.concatenate([energy(sampled), energies[source]])
    seen = 0 if loss.has_linked_target else trust * (visibility(sizes[:, None], np.array(bars)) @ held)
    chances = np.minimum(drawn + (1 - drawn) * (peeled + seen) / (peeled + table.hidden), 1)
    own = np.concatenate([repeats, shown[source] / copies])
    rows = np.vstack([sampled, heavy])
    # The ordinary rows that share a bucket with a heavy one are taken to be like those in the other buckets.
    light = 1 - shown
    total = own @ rows + light @ buckets * table.hidden / max(float(light @ counts), 1)
    noise = np.diag([0.0, *(1 + metric.seen * (shown @ counts) / copies)])
    blur = np.concatenate([np.zeros(len(sampled)), np.maximum(noisiness, copies)])
    controls = np.column_stack([np.ones(len(rows)), rows])
    totals = np.array([repeats.sum() + table.hidden, *total])
    sample = Sample(own, chances, controls, totals, noise, blur, np.zeros(len(totals), np.bool_) if moments else None)
    if guide is not None:
        sample = with_gradients(sample, trust[len(known) :], gradients, guide.totals, copies)
    if moments and table.shape.logistic:  # the logistic slope is bounded, which caps the harm of a row's noise
        sample = replace(sample, blur=np.minimum(blur, copies))
    ceiling, exact = (1 + THRESHOLD) * max(bars), moments[table.label] if moments else None
    if moments and values.shape[1] > _WIDE:  # the buckets are no longer needed, and are half as large as the sketch
        buckets = np.zeros((0, values.shape[1]))
    rest = ceiling, exact, guide, roots, loss, noisiness / copies
    return _Recovered(table, metric, values, len(known), sample, buckets, *rest)


def _with_rare_rows(table: PeeledTable, guide: GuidedTable | None) -> PeeledTable:
    """Adds the guided rows of categories that the sample lacks, whose rows would otherwise all pass for heavy ones."""
    if guide is None or guide.curvature is None:
        return table
    constant = (table.sample == table.sample[0]).all(axis=0)
    rare = (guide.sample[:, constant] != table.sample[0, constant]).any(axis=1)
    return replace(table, sample=np.vstack([table.sample, guide.sample[rare]]))


def _centre(table: PeeledTable, metric: Metric) -> tuple[Metric, Floats]:
    """Centres the metric on the buckets without heavy rows, and returns it with the whitened buckets.

    The sample's own mean will not do, because its error would be multiplied by each bucket's number of rows.
    """
    buckets = metric.whiten(table.sums, table.counts)
    if len(buckets) < _ENOUGH_BUCKETS:
        return metric, buckets
    noisy = metric.seen_energy(buckets) / table.counts
    quiet = noisy <= (1 + THRESHOLD) * np.median(noisy)
    shift = quiet @ buckets / (quiet @ table.counts) * metric.seen
    for block in blocks(buckets):
        buckets[block] -= table.counts[block, None] * shift
    return replace(metric, centre=metric.centre + shift @ metric.to_input), buckets
