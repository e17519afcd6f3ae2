"""Combines the two errors of a fit: standard errors, from the noise in the data, and sketch errors, from sketching.

A `Reading` is what was read out of the sketch: rows, and perhaps its `cells` (distinct rows with their total weights),
its `moments` (exact sums of products of columns) or its `levels` (sums for each fixed effect of `--absorb`). An
`Estimate` is the weighted rows that were fitted. A root of a covariance is a matrix R for which the covariance is RᵀR.
"""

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
    """The standard errors and the sketch errors of one fit, and the values of them that a snapshot reports."""

    standard: StandardErrors
    sketch: SketchErrors

    @cached_property
    def statistical(self) -> Floats:
        """The standard errors, with NaN for those that are too uncertain to report."""
        return np.where(self.standard.uncertain, np.nan, self.standard.values)

    @cached_property
    def sketching(self) -> Floats:
        """The sketch errors, with NaN for those that are unknown."""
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
        """Each sketch error divided by its standard error, even if that is too uncertain to report.

        Parameters without any standard error are left out.
        """
        known = self.standard.values > 0
        return self.sketch.values[known] / self.standard.values[known]

    @property
    def ratio(self) -> float | None:
        """The largest of the `ratios`, or None if any is unknown."""
        return float(ratios.max()) if len(ratios := self.ratios) and np.isfinite(ratios).all() else None


def errors_of(
    reading: Reading,
    options: FitOptions,
    estimate: Estimate,
    rows: SampledRows,
    sketching: SketchErrors,
    parts: Parts | None,
) -> Errors:
    """Computes the standard errors of a fit on the `estimate`, and pairs them with its sketch errors.

    `rows` are the fitted rows with their predictions. `parts` gives the samples of rows that were read back from a
    large window. If it is None, `rows` are the whole window.
    """
    options = for_errors(options, reading.shape)
    if reading.cells and not (reading.moments and is_quadratic(options)):
        rows = SampledRows.of_cells(reading.cells, rows.fit, rows.loss)
    # The scatter is the middle matrix of the sandwich formula. `source` computes it, if exact sums by group can.
    source = scatter_source(reading, options, rows, estimate.problem)
    absorbed = reading.levels.lost_freedom if reading.levels else 0
    with_trials = reading.rows_with_weight if rows.loss.has_trials else 0
    standard = standard_errors(rows, options, reading.rows, sketching, parts, source, absorbed, with_trials)
    if reading.levels and source:  # with fixed effects, the clusters tell nothing of the intercept's error
        standard.values[0] = np.nan
    return Errors(standard, sketching)


def parts_of(reading: Reading, samples: Samples | None, rows: SampledRows) -> Parts:
    """Returns a function that gives the window's samples in the coordinates of the fit.

    They are read from the `reading`, unless `samples` is given. That function reads them from the sketches that a merge
    has added up, and does so again on each call.
    """
    if samples:
        return lambda: (SampledRows.of(sample, rows.fit, rows.loss) for sample in samples())
    own = [SampledRows.of(sample, rows.fit, rows.loss) for sample in samples_of(reading)]
    return lambda: own
