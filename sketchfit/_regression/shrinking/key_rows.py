"""Holds the weighted rows of many keys, laid end to end, so that one call gives every key's gradient and curvature.

`--shrink_keys` uses them to fit all keys under a common prior. `linear` is always the rows' linear predictions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.feature_names import has_offset
from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.analysis import estimate_of
from sketchfit._regression.options import FitOptions, is_quadratic
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.segments import Segments
from sketchfit._regression.solvers.compiled import grams
from sketchfit._regression.solvers.constant import best_constants
from sketchfit._regression.solvers.least_squares import centred_rows


@dataclass(frozen=True, eq=False)
class KeyRows:
    """The weighted rows of many keys. `segments` says which rows belong to which key."""

    loss: SmoothLoss
    columns: Floats
    """The transposed design, with the intercept's column first and without any offset."""
    offsets: Floats
    targets: Floats
    weights: Floats
    segments: Segments
    counts: Floats
    """How many of the input's rows each key has."""
    is_summary: NDArray[np.bool_] | None = None
    """Marks the few made-up rows that replace a large key's real ones. Their loss is half the squared error."""
    hidden_pearson: float = 0.0
    """An amount to add to a single key's Pearson statistic.

    If each of its rows is the mean of many with equal features, this is the spread that the averaging has hidden.
    """

    @staticmethod
    def of(problem: Problem, segments: Segments, counts: Sequence[int], loss: SmoothLoss) -> KeyRows:
        """Converts a problem that holds the rows of these keys one after another."""
        design = problem.design[:, :-1] if problem.has_offset else problem.design
        offsets = np.zeros(len(problem)) if problem.offsets is None else problem.offsets.copy()
        columns = np.ascontiguousarray(design.T)
        return KeyRows(loss, columns, offsets, problem.targets, problem.weights, segments, np.array(counts, float))

    @property
    def width(self) -> int:
        """The number of parameters, including the intercept."""
        return len(self.columns)

    def only(self, keys: NDArray[np.bool_]) -> KeyRows:
        """The rows of the keys that this mask marks."""
        if keys.all():
            return self
        rows, segments = keys.repeat(self.segments.lengths), Segments(self.segments.lengths[keys].tolist())
        by_row = self.columns.compress(rows, axis=1), self.offsets[rows], self.targets[rows], self.weights[rows]
        marks = None if self.is_summary is None else self.is_summary[rows]
        return KeyRows(self.loss, *by_row, segments, self.counts[keys], marks, self.hidden_pearson)

    def around(self, origin: Floats, axes: Floats) -> KeyRows:
        """The same rows, reparametrised for coefficients u that stand for `origin + u @ axes`."""
        columns, offsets = np.zeros((len(axes), len(self.targets))), self.offsets.copy()
        # This is not a matrix product, whose last bits would depend on which other keys are in the batch.
        for column, start, own in zip(self.columns, origin, axes.T, strict=True):
            offsets += start * column
            for at in np.flatnonzero(own):
                columns[at] += own[at] * column
        return replace(self, columns=columns, offsets=offsets)

    def linear(self, coefficients: Floats) -> Floats:
        """Each row's linear prediction, from a row of coefficients for each key."""
        linear = self.offsets.copy()
        for column, own in zip(self.columns, coefficients.T, strict=True):
            linear += column * self.segments.per_row(own)
        return linear

    def losses(self, linear: Floats) -> Floats:
        """Each key's total loss."""
        values = self._by_kind(self.loss.values(linear, self.targets), (linear - self.targets) ** 2 / 2)
        return self.segments.sums(self.weights * values)

    def pearson(self, linear: Floats) -> Floats:
        """Each key's Pearson statistic: its sum of squared residuals, each over the variance that the loss expects."""
        values = self._by_kind(self.loss.pearson(linear, self.targets), (linear - self.targets) ** 2)
        return self.segments.sums(self.weights * values) + self.hidden_pearson

    def derivatives(self, linear: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of each key's total loss."""
        slopes, curvatures = self.loss.derivatives(linear, self.targets)
        slopes, curvatures = self._by_kind(slopes, linear - self.targets), self._by_kind(curvatures, 1.0)
        gradients = self.segments.sums(self.columns * (self.weights * slopes)).T
        return gradients, grams(self.columns, self.weights * curvatures, self.segments)

    def information(self, linear: Floats) -> Floats:
        """Each key's Fisher information: the expected Hessian of its total loss."""
        return grams(self.columns, self.weights * self.loss.information(linear, self.targets), self.segments)

    @cached_property
    def own_residuals(self) -> tuple[Floats, Floats]:
        """The residual sum of squares of each key's least-squares fit without a prior, and its degrees of freedom."""
        gradients, hessians = self.derivatives(self.offsets)
        units = np.sqrt(np.diagonal(hessians, axis1=1, axis2=2)).clip(min=1e-150)
        curvatures, axes = np.linalg.eigh(
            np.nan_to_num(hessians / units[:, :, None] / units[:, None], posinf=0, neginf=0)
        )
        is_known = curvatures > 1e-12 * curvatures[:, -1:]
        steps = (
            axes @ (is_known * ((gradients / units)[:, None] @ axes)[:, 0] / curvatures.clip(min=1e-150))[:, :, None]
        )
        return self.pearson(self.linear(-steps[:, :, 0] / units)), self.counts - is_known.sum(axis=1)

    @cached_property
    def totals(self) -> Floats:
        """The total weight of each key's rows."""
        return self.segments.sums(self.weights)

    @cached_property
    def constants(self) -> Floats:
        """Each key's best intercept in a model without features or offsets. It is infinite for a key of one class."""
        return best_constants(self.loss, self.targets, self.segments.shares(self.weights), self.segments)

    @cached_property
    def effective_rows(self) -> Floats:
        """Each key's effective number of rows. With a rare outcome, that is four times its number of cases."""
        if not self.loss.may_separate:
            return np.minimum(self.totals, self.counts)
        means = self.segments.sums(self.weights * self.targets) / self.totals
        shares = np.nan_to_num(4 * self.loss.information(self.constants, means))
        return np.minimum(self.totals, self.counts if self.loss.has_scale else np.inf) * np.minimum(shares, 1)

    def _by_kind(self, of_real: Floats, of_summary: Floats | float) -> Floats:
        """Takes each row's value from `of_summary` if it is a made-up row, and otherwise from `of_real`."""
        return of_real if self.is_summary is None else np.where(self.is_summary, of_summary, of_real)


def rows_standing_for(reading: Reading, options: FitOptions) -> Problem:
    """Weighted rows on which a fit gives the window's own model, from what was read out of its sketch.

    Raises `LinAlgError` if the arithmetic breaks down.
    """
    if reading.moments and is_quadratic(options):
        rows, means = centred_rows(moments := reading.moments[0]), moments.means
        is_offset = has_offset(reading.shape.features)
        return Problem.of_rows(rows.design[:, 1:] + means[:-1], rows.targets + means[-1], rows.weights, is_offset)
    return reading.cells.problem if reading.cells else estimate_of(reading, options).problem
