"""The two errors of a fit, each as one standard deviation of every parameter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.estimate import Estimate
from sketchfit._regression.inference.covariance import with_errors
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.sandwich import Parts
from sketchfit._regression.inference.scatter import scatter_source
from sketchfit._regression.inference.sketch_errors import SketchErrors
from sketchfit._regression.inference.standard_errors import StandardErrors, standard_errors
from sketchfit._regression.options import FitOptions, for_errors, is_quadratic
from sketchfit._regression.reading.samples import Samples, samples_of
from sketchfit._regression.reading.whole import Reading


@dataclass(frozen=True, eq=False)
class Errors:
    standard: StandardErrors
    sketch: SketchErrors

    @cached_property
    def statistical(self) -> Floats:
        """The standard errors, with NaN for those that cannot be told well enough."""
        return np.where(self.standard.uncertain, np.nan, self.standard.values)

    @cached_property
    def sketching(self) -> Floats:
        """The sketch errors, with NaN for those that cannot be told."""
        return np.where(self.standard.are_tied & (self.sketch.values > 0), np.nan, self.sketch.values)

    @property
    def statistical_root(self) -> Floats | None:
        """A root of the covariance whose diagonal has the squares of the `statistical` errors, or 0 for NaN."""
        return with_errors(self.standard.root, self.statistical)

    @property
    def sketching_root(self) -> Floats | None:
        """A root of the covariance of the `sketching` errors. An exact fit has none."""
        return with_errors(self.sketch.root, self.sketching)

    @property
    def ratios(self) -> Floats:
        """The sketch errors in standard errors, for the parameters that have even a rough one of those."""
        known = self.standard.values > 0
        return self.sketch.values[known] / self.standard.values[known]

    @property
    def ratio(self) -> float | None:
        """The largest of the `ratios`. None if any cannot be told."""
        return float(ratios.max()) if len(ratios := self.ratios) and np.isfinite(ratios).all() else None


def errors_of(
    reading: Reading,
    options: FitOptions,
    estimate: Estimate,
    rows: SampledRows,
    sketching: SketchErrors,
    parts: Parts | None,
) -> Errors:
    """The errors of a fit on the `estimate`, whose real rows are `rows`. Without `parts`, those are all."""
    options = for_errors(options, reading.shape)
    if reading.cells and not (reading.moments and is_quadratic(options)):
        rows = SampledRows.of_cells(reading.cells, rows.fit, rows.loss)
    source = scatter_source(reading, options, rows, estimate.problem)
    absorbed = reading.levels.lost_freedom if reading.levels else 0
    with_trials = reading.rows_with_weight if rows.loss.has_trials else 0
    standard = standard_errors(rows, options, reading.rows, sketching, parts, source, absorbed, with_trials)
    if reading.levels and source:  # the levels absorb all that the clusters could tell of the mean effect
        standard.values[0] = np.nan
    return Errors(standard, sketching)


def parts_of(reading: Reading, samples: Samples | None, rows: SampledRows) -> Parts:
    """The window's real rows in the basis of the fit. Those of a merge's parts are read anew each time."""
    if samples:
        return lambda: (SampledRows.of(sample, rows.fit, rows.loss) for sample in samples())
    own = [SampledRows.of(sample, rows.fit, rows.loss) for sample in samples_of(reading)]
    return lambda: own
