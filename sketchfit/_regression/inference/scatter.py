"""Computes the middle matrix M of the sandwich H⁻¹ M H⁻¹ from sums by cluster or by cell, instead of from a sample.

H is the loss's Hessian. M is the mean square of its gradient, and is also called the scatter. A cell is a distinct row,
and a cluster's score is the sum of its rows' gradients. Unless the loss is least squares, a large window has the scores
only at its pilot (an earlier model of similar data). They are extrapolated from there to the fit. The sample, which is
the rows that can be read back from the sketch, is used to estimate the error of that extrapolation.

## Clustered errors

`--cluster_field` gives the cluster-robust errors of statsmodels and Stata, with their correction
G / (G − 1) × (N − 1) / (N − K) for G clusters, N rows and K coefficients. Tests and intervals use Student's t with
G − 1 degrees of freedom. The scale of any weights does not matter. `--variance_penalty`, `--estimator paper` and over
500 features are refused.

A small window's errors are exact. In a large one:

- **Least squares** is exact for up to 1,024 clusters.
- **Other losses** need a [pilot](docs/explanation/method.md#pilots), which is an earlier model, so `--cluster_field`
  turns on `--precise`. Except for l1 and quantile loss, the errors are then usually within 1% of those from all rows.
  An error is null if there is no pilot, or if it could be wrong by 15%. A `Sketch` has no pilot unless you give it one,
  and `CombinePerKey(SketchFn(spec))` never has one. `SketchWindows` finds pilots for logistic loss, and for other
  losses if you pass their options as `precise`.
- **More clusters are folded:** a hash assigns each to one of 1,024 groups, which serve as the clusters. Tests stay
  valid, and the errors typically change by 2 to 3%, depending on `--seed`. Wide models get fewer groups, down to 16,
  and less precise errors. For least squares that begins above 82 features, or 65 with weights, and for the other losses
  above 78.

A snapshot's `clusters` has the `field`, the `count` of clusters, which is null if they are folded, and the number of
`groups`. Its `field` is null where a large window's robust errors treat each row as a cluster.

Values of `--cluster_field` and `--absorb` are compared [like ids](docs/reference/input.md#ids-and-keys), so `17`,
`"17"` and `17.0` are equal. So are the ISO 8601 spellings of one time in UTC. A text such as `NA` is a value too, with
a warning. Rows of weight 0 are ignored. Neither option changes the digest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._losses import SmoothLoss
from sketchfit._regression.inference.cluster_scores import ClusterScores, scores_of
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.sandwich import Sandwich, matrices_of
from sketchfit._regression.options import FitOptions, is_quadratic
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.cells import Cells
from sketchfit._regression.reading.clusters import ClusterSums, slope_unit, slopes_of
from sketchfit._regression.reading.whole import Reading
from sketchfit._sketch.influence import curvature_per_root, influence_of
from sketchfit._sketch.rows import Rows

NO_SUMS, NOT_NESTED = "no sums", "not nested"
"""Why there are no clustered errors: the sketch has no sums by cluster, or an absorbed group spans several clusters."""


@dataclass(frozen=True, eq=False)
class Clusters:
    """A summary of the clusters behind some standard errors, for the snapshot and its warnings."""

    groups: int = 0
    """The number of clusters, or of the groups that they were merged (folded) into if there were too many."""
    is_folded: bool = False
    largest_share: float = 0.0
    """The largest cluster's share of the rows."""
    largest_leverages: Floats | None = None
    """The largest share that one cluster has in the information about each parameter."""
    balances: Floats | None = None
    """The effective share of the clusters that determine each parameter: 1 if all count equally (see `balance.py`)."""
    fault: str | None = None
    """Why there are no errors: `NO_SUMS` or `NOT_NESTED`. Otherwise None."""


class Scatter(NamedTuple):
    """The middle matrix of the sandwich, with what is known of its precision."""

    matrix: Floats
    """The matrix M, with any correction for a small sample."""
    uncertainties: Floats | float = 0.0
    """The relative uncertainty of each standard error that comes of extrapolating from the pilot to the fit."""
    clusters: Clusters | None = None


ScatterSource = Callable[[Sandwich, Floats], Scatter]
"""Computes M. Its second argument is the matrix that turns a mean gradient into a change of each parameter."""


def scatter_source(reading: Reading, options: FitOptions, fitted: SampledRows, rows: Problem) -> ScatterSource | None:
    """Chooses where M comes from, or returns None if it is classical or must come from a sample.

    `rows` are those of the fit, in the input's units.
    """
    if options.robust_errors and reading.cells and not reading.shape.cluster_field:
        return partial(_of_cells, reading.cells, fitted)
    has_use = options.robust_errors and not reading.complete and isinstance(fitted.loss, SmoothLoss)
    is_wanted = reading.shape.cluster_field or (has_use and reading.clusters)
    return partial(_of_clusters, reading, options, fitted, rows) if is_wanted else None


def _of_cells(cells: Cells, fitted: SampledRows, sandwich: Sandwich, directions: Floats) -> Scatter:
    """The robust M from the cells' sums of squared weights."""
    problem = cells.spread_out(cells.by_squared_weight)
    rows = SampledRows.of_problem(replace(problem, weights=np.sqrt(problem.weights)), fitted.fit, fitted.loss)
    return Scatter(matrices_of([rows], sandwich, fitted.fit.basis.problem.total)[1] * sandwich.scale)


def _of_clusters(
    reading: Reading, options: FitOptions, fitted: SampledRows, problem: Problem, sandwich: Sandwich, directions: Floats
) -> Scatter:
    """The cluster-robust M from the clusters' scores. It is NaN, with the reason in `clusters`, if there are none."""
    fit, width, total = fitted.fit, len(directions), fitted.fit.basis.problem.total
    parts, misses_of_all, unknown = [], np.zeros(directions.shape[1]), np.full((width, width), np.nan)
    if reading.levels and reading.levels.clusters is None:
        return Scatter(unknown, clusters=Clusters(fault=NOT_NESTED))
    for sums in reading.clusters() if reading.clusters else [None]:
        if sums is None:
            return Scatter(unknown, clusters=Clusters(fault=NO_SUMS))
        parts.append(own := scores_of(sums, fit, fitted.loss, directions, reading.levels))
        if sums.pilot:
            misses_of_all += (
                _extrapolation_errors(sums, problem, fitted, directions)
                * total
                / reading.rows
                * _root_of_squared_sizes(own)
            )
    found = ClusterScores.added(parts)
    held = found.counts > 0
    groups, rows, leverages = int(held.sum()), found.counts[held].sum(), found.leverages[held]
    if groups < 2 or rows <= width:
        return Scatter(unknown, clusters=Clusters(groups, bool(found.folded_by)))

    # The scores are centred, because a penalty or a distant pilot keeps them from adding up to 0.
    shares = found.counts[held] / rows
    scores = found.scores[held] - np.outer(shares, found.scores[held].sum(axis=0))
    # Extrapolation errors add this share to each variance, and move it at random by 2 × √(that share / groups).
    excess = np.nan_to_num(misses_of_all**2 / ((scores @ directions) ** 2).sum(axis=0), posinf=np.inf)
    # The correction is Stata's and statsmodels'. For single rows it is HC1, which only least squares has.
    correction = groups / (groups - 1)
    if reading.shape.cluster_field or is_quadratic(options):
        correction *= (rows - 1) / (rows - width)
    leverages = np.maximum(leverages, 0) / np.maximum(leverages, 0).sum(axis=0)
    balances = np.sqrt(leverages).sum(axis=0) ** 2 / groups
    clusters = Clusters(groups, bool(found.folded_by), shares.max(), leverages.max(axis=0), balances)
    return Scatter(scores.T @ scores * correction / total, excess / 2 + np.sqrt(excess / groups), clusters)


def _root_of_squared_sizes(found: ClusterScores) -> float:
    """√Σn² over the clusters' sizes n. If clusters were merged into groups, it is estimated from the groups' sizes."""
    if not found.folded_by:
        return float(np.linalg.norm(found.counts))
    return float(np.sqrt(max(found.counts @ found.counts - found.counts.sum() ** 2 / found.folded_by.folds, 0)))


def _extrapolation_errors(sums: ClusterSums, problem: Problem, fitted: SampledRows, directions: Floats) -> Floats:
    """The root mean square error of a row's gradient, when it is extrapolated linearly from the pilot to the fit.

    It is measured along each of the `directions`. At worst, all rows of a cluster have the same error.
    """
    pilot, fit, loss, features = sums.pilot, fitted.fit, fitted.loss, problem.design[:, 1:]
    assert pilot is not None
    rows = SampledRows.of_problem(problem, fit, loss)
    centres, inverse_scales, coefficients = pilot.terms[:, :3].T
    start = coefficients[0] + (features - centres[1:]) * inverse_scales[1:] @ coefficients[1:]
    if not isinstance(loss, SmoothLoss):  # assume that the mean slope is as far from linear as with normal residuals
        steps = (rows.linear - start) / weighted_quantile(np.abs(rows.residuals), rows.weights, 0.5)
        misses = np.minimum(steps**2 / 10, 1) * np.ptp(slopes_of(loss, rows.linear, rows.targets))
        return np.sqrt(problem.shares * misses**2 @ (rows.rows @ directions) ** 2)
    ones = np.ones(len(problem))
    roots = influence_of(
        Rows(ones.astype(np.uint64), ones.astype(np.int8), features, rows.targets, ones), pilot, sums.shape
    ).roots
    moves = abs(slope_unit(pilot, loss) or 0) * curvature_per_root(pilot) * roots @ pilot.step_to(fit.parameters)
    changes = slopes_of(loss, rows.linear, rows.targets) - slopes_of(loss, start, rows.targets)
    to_basis = pilot.scaled(fit.basis.axes, fit.basis.centres)
    misses = (rows.rows * changes[:, None] - roots @ to_basis * moves[:, None]) @ directions
    return np.sqrt(problem.shares @ misses**2)
