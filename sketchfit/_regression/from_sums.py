"""Fits large windows exactly from the sums that a sketch keeps, without a sample of rows.

There are three kinds of sums: the moments (sums of products of every two columns), the sums for each absorbed level (a
value of `--absorb`, which gets a fixed effect), and those for each cell (a distinct row). A `Reading` holds them as
they were read from the sketch. Each `fit_` function fills in a `Model`, which is the fields of a snapshot.

For fixed effects, each level's own means are subtracted from the moments in integer arithmetic. The tests compare the
slopes and their errors with pyfixest's, to 10⁻⁸.

## Fixed effects

`--absorb` gives the slopes of least squares with one intercept for each group. Weights, an offset, `--lasso` and a
numeric `--l2` work with it. Other losses, `--l2 auto`, `--standardize`, and `--robust_errors` without `--cluster_field`
are refused. Beyond 2,000,000 groups in a window, the status is `failed`.

The classical errors are those of pyfixest's `vcov="iid"` with `weights_type="fweights"`, and those of
`--cluster_field shop` are its `vcov={"CRV1": "shop"}`. A row that is alone in its group does not count for the errors,
whatever its weight.

- If a group has rows in several clusters, the errors are null, with the warning `crossed_clusters`.
- Clusters are [folded](docs/reference/statistics.md#clustered-errors) only once they fill 32 MB: about 29,000 with
  three features and 5,900 with ten, or two thirds of that with weights.
- A snapshot's `absorbed` has the `field`, and how many `levels` (groups) have rows.
- The `intercept` is the mean effect, which every prediction uses. With clusters, its error and the intervals of
  predictions are null.
- In `quality`, `loss` and `intercept_only_loss` use each group's own intercept. `mean_absolute_error` is null in a
  large window.
- `collinear` means that a feature never varies within a group, or only together with earlier features.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sketchfit._base.feature_names import has_offset
from sketchfit._regression.analysis import Analysis, estimate_of
from sketchfit._regression.description import Model, listed, with_fit, with_quality
from sketchfit._regression.estimators.estimate import Estimate, Stratum
from sketchfit._regression.inference.quality_errors import quality_errors
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.sketch_errors import SketchErrors
from sketchfit._regression.inference.uncertainty import errors_of, parts_of
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.reading.cells import Cells
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.reading.samples import Samples
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.solvers.least_squares import solve_moments
from sketchfit._regression.solvers.solve import Fit, solve
from sketchfit._regression.status import status_of_rows
from sketchfit._sketch.group_tables import MOST_LEVELS
from sketchfit._sketch.rows import Rows


def fit_moments(
    model: Model, reading: Reading, options: FitOptions, moments: TableMoments, samples: Samples | None
) -> Analysis:
    """Fits least squares from the second moments.

    Sampled rows are needed only for the mean absolute error, and for robust errors unless the sketch keeps sums by
    cell or by cluster.
    """
    if moments.is_empty:
        return Analysis(replace(model, status="empty"), reading, options)
    is_offset, loss = has_offset(reading.shape.features), loss_of(options)
    fit, mean = solve_moments(moments, options, is_offset), moments.means[-1] - moments.means[-2] * is_offset
    fit = replace(fit, solution=fit.solution + mean * (np.arange(len(fit.solution)) == 0))
    # The fit's rows are a few artificial ones that have the window's moments.
    made_up, none = SampledRows.of_fit(fit, loss), SketchErrors(np.zeros(len(fit.parameters)))
    if reading.levels:
        estimate, figure_errors = None, dict[str, float]()
        figures = {"mean_absolute_error": _absolute_error_within(reading, fit)}
    else:
        estimate, figures, figure_errors = _estimated_quality(reading, options, fit, mean, ["mean_absolute_error"])
    parts = parts_of(reading, samples, made_up) if reading.needs_sample_for_errors(options) else None
    errors = errors_of(reading, options, whole := Estimate([Stratum(fit.basis.problem)]), made_up, none, parts)
    model = with_fit(replace(model, status="ok"), reading, options, whole, made_up, errors, is_whole=True)
    return Analysis(
        with_quality(model, figures | {"constant": mean}, figure_errors), reading, options, errors, None, estimate
    )


def fit_within_levels(model: Model, reading: Reading, options: FitOptions) -> Analysis:
    """Fits least squares with an intercept for each absorbed level. The fit's own intercept is the mean of those."""
    if (levels := reading.levels) is None:
        advice = "use a field with fewer values, a --key_field, or shorter windows"
        message = f"--absorb {','.join(reading.shape.absorb)} has had more than {MOST_LEVELS:,} values: {advice}"
        warnings = model.warnings + listed([("too_many_levels", message)])
        return Analysis(replace(model, status="failed", exact=False, warnings=warnings), reading, options)
    if not len(levels):
        return Analysis(replace(model, status="empty"), reading, options)
    if levels.within.root is None:
        message = "the sums for the values of --absorb are impossible, because some deletes do not match their rows"
        warnings = model.warnings + listed([("failed", message)])
        return Analysis(replace(model, status="failed", exact=False, warnings=warnings), reading, options)
    return fit_moments(replace(model, exact=not model.warnings), reading, options, levels.within, None)


def _absolute_error_within(reading: Reading, fit: Fit) -> float:
    """The mean absolute error with absorbed levels. It is NaN in a large window, whose sampled rows lack theirs."""
    (sums,) = reading.clusters() if reading.clusters else [None]
    if not (sums and reading.levels and isinstance(sums.data, Rows)):
        return math.nan
    rows = reading.levels.demeaned(sums.data, reading.shape)
    weights = rows.signs * (1.0 if rows.weights is None else rows.weights)
    residuals = rows.targets - fit.parameters[0] - rows.features @ fit.parameters[1:]
    return float(weights @ np.abs(residuals) / weights.sum())


def fit_cell_means(model: Model, reading: Reading, options: FitOptions, cells: Cells) -> Analysis:
    """Fits a smooth loss (any but l1 and quantile) on each cell's mean target.

    The coefficients are exact. Measures of quality, such as the mean loss, may be estimated from sampled rows.
    """
    whole, fit = Estimate([Stratum(cells.problem)]), solve(cells.problem, options)
    rows, none = SampledRows.of_fit(fit, loss_of(options)), SketchErrors(np.zeros(len(fit.parameters)))
    errors = errors_of(reading, options, whole, rows, none, None)
    quality = (model := with_fit(model, reading, options, whole, rows, errors, is_whole=True)).quality or {}
    if rows.loss.has_trials:  # its loss and its AUC depend only on each cell's successes and trials
        return Analysis(model, reading, options, errors, None, whole)
    constant = quality["constant"] or 0.0
    estimate, figures, figure_errors = _estimated_quality(
        reading, options, fit, constant, ["loss", "mean_absolute_error"]
    )
    # The targets' spread within cells adds the same to any model's loss, and so to that of the intercept alone.
    figures["loss"] = max(figures["loss"], of_means := quality["loss"] or 0.0)
    figures["intercept_only_loss"] = figures["loss"] - of_means + (quality["intercept_only_loss"] or 0.0)
    model = with_quality(model, figures, figure_errors | {"intercept_only_loss": figure_errors["loss"]})
    return Analysis(model, reading, options, errors, None, estimate)


def _estimated_quality(
    reading: Reading, options: FitOptions, fit: Fit, constant: float, names: Sequence[str]
) -> tuple[Estimate | None, dict[str, float], dict[str, float]]:
    """Estimates these quality figures of an exact fit. Returns the weighted rows used, the figures and their errors."""
    loss, unknown = loss_of(options), dict.fromkeys(names, math.nan)
    if status_of_rows(reading, loss) == "ok":
        with suppress(np.linalg.LinAlgError):
            estimate = estimate_of(reading, options, fit.parameters)
            rows = SampledRows.of_problem(estimate.problem, fit, loss)
            by_row = {
                "loss": loss.values(rows.linear, rows.targets),
                "mean_absolute_error": np.abs(rows.targets - loss.predict(rows.linear)),
            }
            figure_errors = {} if reading.complete else quality_errors(estimate, rows.linear, constant, loss, 0)
            figures = {name: float(estimate.problem.shares @ by_row[name]) for name in names}
            return estimate, figures, {name: figure_errors.get(name, 0.0) for name in names}
    return None, unknown, dict(unknown)
