"""Holds a window's fitted model with its intermediate results, and has the steps from a `Reading` to a fit.

A reading is what was read out of a sketch. It has the rows that could be recovered (peeled) from the sketch's buckets,
and may have the moments (exact sums of products of columns) and the cells (distinct rows). It is `guided` if the sketch
also sampled rows by a pilot, which is an earlier model of similar data. An estimate is a set of weighted rows that
stand for all of the window's rows. A sketch error is the error that comes from fitting those in place of all rows.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.description import Model, listed
from sketchfit._regression.estimators.bucket_moments import with_buckets
from sketchfit._regression.estimators.estimate import BLUR, ROW, Estimate, Stratum
from sketchfit._regression.estimators.paper import algorithm_1
from sketchfit._regression.estimators.recover import recover
from sketchfit._regression.inference import diagnostics
from sketchfit._regression.inference.sketch_errors import SketchErrors, sketch_errors
from sketchfit._regression.inference.uncertainty import Errors
from sketchfit._regression.options import FitOptions, is_quadratic, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.moments import TableMoments, deviations_of
from sketchfit._regression.reading.tables import PeeledTables
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.solvers.solve import Fit, solve
from sketchfit._regression.status import status_of_rows
from sketchfit._regression.threads import one_thread


class Solved(NamedTuple):
    """The weighted rows that stand for a window, the fit on them, and that fit's sketch errors."""

    estimate: Estimate
    fit: Fit
    errors: SketchErrors


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model, with the reading, the options and the errors from which it was made."""

    model: Model
    reading: Reading
    options: FitOptions
    errors: Errors | None = None
    _solved: Solved | None = None
    _estimate: Estimate | None = None

    @property
    def moments(self) -> TableMoments | None:
        """The window's moments if the loss is least squares, and otherwise None."""
        return self.reading.moments[0] if self.reading.moments and is_quadratic(self.options) else None

    @property
    def could_use_pilot(self) -> bool:
        """Whether a pilot could improve the coefficients or their standard errors."""
        reading = self.reading
        if reading.shape.cluster_field and not is_quadratic(self.options):
            return reading.pilot is not None or reading.clusters is None
        if reading.determines_fit or reading.shape.absorb:
            return False
        return self.moments is None or reading.needs_sample_for_errors(self.options)

    @property
    def event_warnings(self) -> list[dict[str, str]]:
        """The warnings about the input itself, such as duplicate ids, as a snapshot lists them."""
        return listed(diagnostics.about_events(self.reading))

    def solved(self) -> Solved | None:
        """The general solver's fit on weighted rows, which is computed now if a faster path made the model.

        A pilot needs this fit and not the faster one, because this one centres and scales the features by medians.
        None if there is no model.
        """
        if not self._solved and self.model.status == "ok" and (self._estimate or not self.moments):
            with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                return solve_reading(self.reading, self.options)
        return self._solved

    def estimate(self) -> Estimate | None:
        """Weighted rows that stand for all of the window's rows, even if it has no model. None if there are none."""
        if self._estimate and self.options.estimator == "recover":
            return self._estimate
        if status_of_rows(self.reading, loss_of(self.options)) in ("empty", "no_sample", "invalid_target"):
            return None
        with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return estimate_of(replace(self.reading, buckets=None), self.options)
        return None


def estimate_of(reading: Reading, options: FitOptions, parameters: Floats | None = None) -> Estimate:
    """Makes the weighted rows that stand for a window, by the estimator that suits the reading.

    They are most precise for models near the `parameters` or, without those, near their own fit.
    """
    if reading.buckets is not None:  # a reading keeps them only for `--estimator paper`
        return algorithm_1(reading.buckets, reading.peeled_tables, options)
    if reading.cells and reading.cells.one_target_each:
        return Estimate([Stratum(reading.cells.problem)])
    if reading.guided:
        return recover(reading.guided.rest, options, reading.guided.tables, reading.moments, parameters)
    return recover(reading.peeled_tables, options, moments=reading.moments, parameters=parameters)


def solve_reading(reading: Reading, options: FitOptions) -> Solved:
    """Estimates weighted rows, fits them, and computes the sketch errors. Raises `LinAlgError` if that breaks down."""
    estimate, complete = estimate_of(reading, options), reading.complete
    if reading.inherited and reading.inherited.has_heavy_rows:
        estimate.problem = replace(estimate.problem, blur=np.full(len(estimate.problem), BLUR))
    if options.standardize and (moments := reading.inherited.moments if reading.inherited else reading.moments):
        estimate.problem = replace(estimate.problem, deviations=deviations_of(moments))
    is_plain = not (complete or reading.guided or reading.shape.weighted or estimate.problem.has_offset)
    if is_plain and is_quadratic(options):
        fit = _solve_with_buckets(estimate.problem, reading.peeled_tables, options)
    else:
        fit = solve(estimate.problem, options, complete=complete, levels=estimate.levels)
    if not all(map(math.isfinite, parameters := fit.parameters.tolist())):
        raise np.linalg.LinAlgError("a coefficient has overflowed")
    if complete:
        return Solved(estimate, fit, SketchErrors(np.zeros(len(parameters))))
    return Solved(estimate, fit, sketch_errors(fit, estimate, options, reading.inherited))


def _solve_with_buckets(rows: Problem, peeled_tables: PeeledTables, options: FitOptions) -> Fit:
    """Fits least squares on the rows and the table's buckets together. The result's predictions cover only the rows."""
    both = with_buckets(rows, peeled_tables.tables[0])
    fit = solve(both, options, levels=np.where(np.arange(len(both)) < len(rows), ROW, 0))
    basis = replace(fit.basis, problem=replace(rows, design=fit.basis.problem.design[: len(rows)]))
    return replace(fit, basis=basis, predictions=fit.predictions[: len(rows)], unselected=None)
