"""Estimates sums over all of a table's rows from the rows that were read back, and corrects them by exact moments.

A table is the part of a sketch that holds one class, or all rows if the target is a number. Its moments are its exact
sums of products of columns. A guide is the extra sums that a sketch keeps at a pilot (an earlier model), and a fit's
basis is the centred and scaled coordinates that the solver uses.

Each row is weighted by one over its inclusion probability. The sum is then regressed on controls, whose totals the
moments give exactly, and corrected by as much as the sample misses those (Särndal's regression estimator). The controls
are the products of 1, the prediction, the residual and the one direction of the features that is asked about.

Only rows that were read back exactly are used. An extreme row that is not among them shows only as a gap between a
control's total and the sample's estimate of it, wider than chance explains. A bucket is a sum of rows in the sketch.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.problem import Problem, compact, gram
from sketchfit._regression.reading.cells import Cells
from sketchfit._regression.reading.clusters import slope_unit
from sketchfit._regression.reading.samples import TableSample
from sketchfit._regression.solvers.solve import Fit
from sketchfit._sketch.influence import curvature_per_root
from sketchfit._sketch.moments import COARSE

NUDGE = 1e-4
"""The step in the predictions for a numerical derivative."""

_PLAUSIBLE = 3.0  # standard deviations of a control's total. A wider gap comes from rows unlike any in the sample
_MOST_LEVERAGE = 0.9  # so that the correction for a row's leverage is at most tenfold
_FEW_ROWS = 1.0  # a variance that rests on n rows is raised by this / n of itself, since it is more often too small
# The columns whose products are controls. `_ALONG` is a row's value along the direction that is asked about.
_ONE, _ALONG, _TARGET, _PREDICTION = range(4)
_PRODUCTS = [
    (_ONE, _ONE),
    (_ALONG, _ALONG),
    (_TARGET, _TARGET),
    (_ONE, _ALONG),
    (_ONE, _TARGET),
    (_ALONG, _TARGET),
    (_ONE, _PREDICTION),
    (_ALONG, _PREDICTION),
    (_PREDICTION, _PREDICTION),
]
# The controls are the rows' count, those products, and two more. Earlier ones take precedence over later ones.
_ALONG_SQUARED, _TARGET_SQUARED, _WEIGHT_SQUARED, _CURVATURE = 2, 3, 1 + len(_PRODUCTS), 2 + len(_PRODUCTS)
_ALONG_TARGET = 1 + _PRODUCTS.index((_ALONG, _TARGET))
_TINY = 1e-100


class Correction(NamedTuple):
    """The regression estimator's correction of some sums. Each array has a row for each direction."""

    shifts: Floats
    """What to add to each sum."""
    errors: Floats
    """Each row's contribution to each corrected sum's error, as a standard deviation."""
    unseen_along: Floats
    """The sum of squares along the direction that unsampled outliers hold, relative to the sampled sum."""
    unseen_target: Floats
    """The sum of squared `SampledRows.residuals` that unsampled outliers hold, relative to the sampled sum."""
    unseen_weights: Floats
    """The sum of squared weights that unsampled outliers hold, relative to the sampled sum."""
    surprise: Floats
    """How far the residuals along the direction miss their exact sum, beyond what chance explains.

    It is 0 for a gap of up to `_PLAUSIBLE` standard deviations, and 1 for twice that.
    """


@dataclass(frozen=True, eq=False)
class SampledRows:
    """The rows read back from one table, in the basis of a fit, with their predictions and sampling weights."""

    fit: Fit
    loss: Loss
    rows: Floats
    linear: Floats
    targets: Floats
    weights: Floats
    """Each row's own weight. The field `stands_for` has its sampling weight: the number of rows that it represents."""
    stands_for: Floats
    sample: TableSample | None = None
    """How the rows were drawn, or None if they are not a sample."""

    @staticmethod
    def of(sample: TableSample, fit: Fit, loss: Loss) -> SampledRows:
        """Wraps a table's sample, in which each row stands for one over its chance of being drawn."""
        rows, drawn = SampledRows.of_problem(sample.problem, fit, loss), sample if sample.chances.min() < 1 else None
        return replace(rows, weights=rows.weights * sample.repeats, stands_for=1 / sample.chances, sample=drawn)

    @staticmethod
    def of_problem(problem: Problem, fit: Fit, loss: Loss) -> SampledRows:
        """Wraps a problem's rows as a whole population, not as a sample."""
        rows = fit.basis.rows_of(problem.design)
        linear = rows @ fit.solution + (0 if problem.offsets is None else problem.offsets)
        return SampledRows(fit, loss, rows, linear, problem.targets, problem.weights, np.ones(len(rows)))

    @staticmethod
    def of_cells(cells: Cells, fit: Fit, loss: Loss) -> SampledRows:
        """Wraps cells (distinct rows), weighted to reproduce each cell's sums of weights and of squared weights."""
        problem, own = cells.spread_out(cells.by_weight), cells.by_squared_weight.totals / cells.by_weight.totals
        own = np.resize(own, len(problem))
        return replace(SampledRows.of_problem(problem, fit, loss), weights=own, stands_for=problem.weights / own)

    @staticmethod
    def of_fit(fit: Fit, loss: Loss, chosen: Any = slice(None)) -> SampledRows:
        """Wraps the rows that the fit was made on as a whole population, not as a sample."""
        problem = fit.basis.problem
        rows, linear, targets, weights = (
            each[chosen] for each in (problem.design, fit.predictions, problem.targets, problem.weights)
        )
        return SampledRows(fit, loss, rows, linear, targets, weights, np.ones(len(rows)))

    @cached_property
    def whole_weights(self) -> Floats:
        """Each row's own weight times its sampling weight."""
        return self.stands_for * self.weights

    @cached_property
    def spread(self) -> Floats:
        """The factor by which each row's squared value enters the sampling variance of a sum."""
        return self.stands_for * (self.stands_for - 1)

    @cached_property
    def total(self) -> float:
        """The weight of all the table's rows."""
        moments = self.sample and self.sample.moments
        return moments.weight if moments else float(self.stands_for @ self.weights)

    @cached_property
    def residuals(self) -> Floats:
        """Each row's residual. If the loss has a link, it is the target, as the moments cannot sum such residuals."""
        return self.targets if self.loss.has_linked_target else self.targets - self.linear

    def is_exact(self, factors: Floats) -> bool:
        """Whether `gram` of these factors has no error from sampling."""
        return self.sample is None or (self._has_exact_moments and not np.ptp(factors))

    def gram(self, factors: Floats) -> Floats:
        """Σ weight × factor × row × rowᵀ over all rows. If the rows share one factor, the moments have that sum."""
        if self.sample and self.is_exact(factors):
            return factors[0] * self._totals[:-2, :-2]
        rows, weights = compact(self.rows), self.stands_for * self.weights * factors
        return gram(rows, np.maximum(weights, 0)) - (gram(rows, np.maximum(-weights, 0)) if weights.min() < 0 else 0)

    def missed_curvature(self) -> Floats | float:
        """The guide's exact Hessian at the pilot, minus these rows' estimate of it, or 0 without a guide.

        The estimate at a nearby fit is off by about the same, so adding this corrects it.
        """
        if (
            not (sample := self.sample)
            or not (guide := sample.guide)
            or guide.curvature is None
            or sample.roots is None
        ):
            return 0.0
        factor = abs(slope_unit(guide.pilot, self.loss) or 0) * curvature_per_root(guide.pilot)
        to_basis = guide.pilot.scaled(self.fit.basis.axes, self.fit.basis.centres)
        return factor * to_basis.T @ (guide.curvature - gram(sample.roots, self.stands_for * sample.repeats)) @ to_basis

    def correction(
        self, values: Floats, variation: Floats, directions: Floats, with_target: bool, with_weights: bool = False
    ) -> Correction:
        """Corrects the sums of `values`, which are indexed by direction, sum and row.

        A value is a factor times the row's square along one of the `directions`, which are columns. `variation` has the
        coefficient of variation of each sum's factors. `with_target` and `with_weights` say whether the factors depend
        on the rows' targets and weights.
        """
        controls, totals = self._controls(directions, with_target, with_weights)
        sampled, root, along = controls @ self.stands_for, np.sqrt(self.spread), controls[:, _ALONG_SQUARED]
        along_variation = along.std(axis=1) / (along.mean(axis=1) + _TINY)
        usual = (
            np.abs(values @ self.stands_for)[..., None] * (along / (along @ self.stands_for + _TINY)[:, None])[:, None]
        )
        controls, values, usual = controls * root, values * root, usual * root

        products = controls @ controls.mT
        lengths = np.sqrt(np.einsum("jkk->jk", products)) + _TINY
        lower = np.linalg.cholesky(products / lengths[:, None] / lengths[..., None] + 1e-9 * np.eye(len(totals.T)))
        whitening = np.linalg.inv(lower) / lengths[:, None]
        axes, misses = whitening @ controls, whitening @ (totals - sampled)[..., None]
        gaps = np.clip(misses, -_PLAUSIBLE, _PLAUSIBLE)
        slopes, leverages = values @ axes.mT, axes * axes

        # A row pulls the regression towards itself, so its residual understates its error, as in a jackknife.
        errors = (values - slopes @ axes) / (1 - np.minimum(leverages.sum(axis=1, keepdims=True), _MOST_LEVERAGE))
        # If a row is nearly alone in its direction or its residual, even that understates it, so more is added.
        alone = np.maximum(np.abs(values), usual) * variation[:, None] * leverages[:, _ALONG_SQUARED, None]
        alone += np.abs(values) * along_variation[:, None, None] * leverages[:, _TARGET_SQUARED, None]
        errors = np.copysign(np.sqrt(errors**2 + alone**2), errors) * (1 + gaps.mT @ axes)
        unseen = (totals - sampled - lengths * (lower @ gaps)[..., 0]) / (np.abs(sampled) + _TINY)
        surprise = np.abs(misses - gaps)[:, _ALONG_TARGET, 0] / _PLAUSIBLE * with_target
        beyond = unseen.T[[_ALONG_SQUARED, _TARGET_SQUARED, _WEIGHT_SQUARED]]
        return Correction((slopes @ gaps)[..., 0], errors, beyond[0], beyond[1], beyond[2], surprise)

    def _controls(self, directions: Floats, with_target: bool, with_weights: bool) -> tuple[Floats, Floats]:
        """The controls by direction, kind and row, and their totals. Those that do not apply are 0."""
        assert self.sample is not None
        (width, count), sample, usual = directions.shape, self.sample, self.linear.mean()
        columns = [1.0, (compact(self.rows) @ directions).T, self.residuals * with_target, self.linear - usual]
        choice = np.zeros((count, len(columns), width + 2))  # the same columns, in the terms of `_totals`
        choice[:, _ONE, 0], choice[:, _ALONG, :width], choice[:, _TARGET, -2] = 1, directions.T, with_target
        choice[:, _PREDICTION, 0], choice[:, _PREDICTION, -1] = -usual, 1
        sums, weights = choice @ self._totals @ choice.mT, self.weights if self._has_exact_moments else sample.repeats

        controls, totals = np.zeros((count, _CURVATURE + 1, len(weights))), np.zeros((count, _CURVATURE + 1))
        controls[:, 0], totals[:, 0] = sample.repeats, sample.table.repeats.sum() + sample.table.hidden
        for at, (left, right) in enumerate(_PRODUCTS, 1):
            controls[:, at], totals[:, at] = weights * columns[left] * columns[right], sums[:, left, right]
        if with_weights and sample.table.shape.weighted and not sample.guide:
            controls[:, _WEIGHT_SQUARED] = self.weights**2 / sample.repeats
            totals[:, _WEIGHT_SQUARED] = self._squared_weights
        if sample.guide and sample.guide.curvature is not None and sample.roots is not None:
            steps = sample.guide.pilot.scaled(self.fit.basis.axes @ directions, self.fit.basis.centres)
            controls[:, _CURVATURE] = sample.repeats * (sample.roots @ steps).T ** 2
            totals[:, _CURVATURE] = np.einsum("kj,kj->j", sample.guide.curvature @ steps, steps)
        return controls, totals

    @cached_property
    def _squared_weights(self) -> float:
        """The sum of squared weights over all rows, which the buckets give to within a few percent."""
        assert self.sample is not None
        count, means, rows, weights = self.sample.table.centred(slice(-1, None))
        return float(count * means[0] ** 2 + weights @ rows[:, 0] ** 2)

    @cached_property
    def _has_exact_moments(self) -> bool:
        """Whether the moments are precise enough to use.

        For logistic loss they are sums of rounded values, which misstate the variance of a feature that varies little.
        """
        if self.sample is None or (moments := self.sample.moments) is None:
            return False
        is_blurred = self.loss.has_classes and COARSE * np.linalg.norm(self.fit.basis.axes[1:], axis=0).max() > 0.1
        return not is_blurred and not (self.fit.basis.is_weak and moments.root is None)

    @cached_property
    def _totals(self) -> Floats:
        """The sums of products of the basis's columns, `residuals` and the prediction, from moments or buckets."""
        assert self.sample is not None
        basis, moments, has_target = self.fit.basis, self.sample.moments, not self.loss.has_classes
        axes = np.zeros((len(basis.axes) + 1, basis.axes.shape[1] + 2))  # from 1, the centred features and the target
        axes[:-1, :-2], axes[-1, -2], axes[:-1, -1] = basis.axes, 1, basis.axes @ self.fit.solution
        if basis.offsets is not None:
            axes[[0, -2], -1] += basis.centres[-1], 1
        if not self.loss.has_linked_target:
            axes[:, -2] -= axes[:, -1]
        centres = np.append(basis.centres, [0] * has_target)
        constants, axes = axes[0], axes[1 : 1 + len(centres)]
        if not (moments and self._has_exact_moments):
            total, means, rows, weights = self.sample.table.centred(slice(len(centres)))
            products = gram(rows @ axes, weights / total)
        elif (basis.is_weak or getattr(self.loss, "is_quadratic", False)) and moments.root is not None:
            total, means, products = moments.weight, moments.means, (root := moments.root @ axes).T @ root
        else:
            total, means, products = moments.weight, moments.means, axes.T @ moments.covariance @ axes
        middle = constants + (means - centres) @ axes
        return total * (products + np.outer(middle, middle))


def variance_of(errors: Floats) -> Floats:
    """The variance of a sum, from each row's part in its error, along the last axis."""
    squares = errors * errors
    total = squares.sum(axis=-1)
    return total + _FEW_ROWS * (squares * squares).sum(axis=-1) / (total + 1e-300)
