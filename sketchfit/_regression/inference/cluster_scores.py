"""Computes each cluster's score, the sum of its rows' gradients at the fit. Clustered errors come from their squares.

A small window has the scores from its rows. For least squares, a score is the cluster's moments (exact sums of products
of columns) times the coefficients. For another loss, a large sketch stores each cluster's gradient and curvature at the
pilot (an earlier model), and the gradient is extrapolated linearly from there to the fit.

A cluster is the rows that share a value of `--cluster_field`. An absorbed level is a value of `--absorb`, which gets an
intercept of its own. The fit's basis is the centred and scaled coordinates that the solver uses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._regression.inference.density import on_the_fit
from sketchfit._regression.reading.absorbed import EXTRA_BITS, AbsorbedLevels
from sketchfit._regression.reading.clusters import ClusterSums, slope_unit, slopes_of
from sketchfit._regression.solvers.solve import Fit
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.group_tables import cluster_keys, with_weight
from sketchfit._sketch.groups import GroupLayout, Groups, in_units
from sketchfit._sketch.influence import curvature_per_root
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape

_PARAMETER_BITS = 200  # the binary places that parameters keep when they multiply integer moments
_MOMENTS_AT_ONCE = 2**18  # limits the memory, since each moment becomes a Python integer, which has a large overhead


@dataclass(frozen=True, eq=False)
class ClusterScores:
    """The scores of a window's clusters. Each array has a row for each cluster, or for each group of them."""

    keys: Words
    """The hash that identifies each cluster."""
    counts: Floats
    """The number of rows in each cluster, not counting rows that are alone in their absorbed level."""
    scores: Floats
    """The sum of each cluster's gradients, in the basis of the fit."""
    leverages: Floats
    """Each cluster's contribution to the information about each parameter."""
    folded_by: GroupLayout | None = None
    """The rule by which the clusters were merged (folded) into groups because there were too many, or None."""

    @staticmethod
    def added(parts: Sequence[ClusterScores]) -> ClusterScores:
        """Adds up the entries that share a key. If any part's clusters are merged into groups, all are."""
        folded_by = next((each.folded_by for each in parts if each.folded_by), None)
        keys = np.concatenate([each.keys for each in parts])
        keys, places = np.unique(folded_by.folded(keys) if folded_by else keys, return_inverse=True)
        lines = np.vstack([np.column_stack([each.counts, each.scores, each.leverages]) for each in parts])
        sums: Floats = np.column_stack([np.bincount(places, column, len(keys)) for column in lines.T])
        end = 1 + parts[0].scores.shape[1]
        return ClusterScores(keys, sums[:, 0], sums[:, 1:end], sums[:, end:], folded_by)

    def times(self, sign: int) -> ClusterScores:
        return replace(self, counts=sign * self.counts, scores=sign * self.scores, leverages=sign * self.leverages)


def scores_of(
    sums: ClusterSums, fit: Fit, loss: Loss, directions: Floats, levels: AbsorbedLevels | None
) -> ClusterScores:
    """Computes each cluster's score from one sketch's rows or sums.

    `directions` has a column for each parameter, which says how much the parameter changes for each unit of a score.
    """
    if isinstance(data := sums.data, Rows):
        parts = [_of_rows(data, sums.shape, fit, loss, directions, levels)]
    elif levels:
        parts = [_within_levels(data, levels, fit, directions)]
    else:
        step, held = _MOMENTS_AT_ONCE // data.layout.block[0] + 1, data[data.is_held]
        pieces = (held[start : start + step] for start in range(0, len(held) or 1, step))
        parts = [
            _at_pilot(each, sums.pilot, fit, loss, directions) if sums.pilot else _of_moments(each, fit, directions)
            for each in pieces
        ]
    if isinstance(data, Groups) and data.is_past_limit:
        parts[0] = replace(parts[0], folded_by=data.layout)
    if levels and levels.clusters is not None:
        # A row that is alone in its level tells the fit nothing, so it is subtracted from its cluster's count.
        alone = levels.clusters[levels.counts == 1]
        scores, leverages = (np.zeros((len(alone), size)) for size in directions.shape)
        parts.append(ClusterScores(alone, np.full(len(alone), -1.0), scores, leverages))
    return ClusterScores.added(parts).times(sums.sign)


def _of_rows(
    rows: Rows, shape: Shape, fit: Fit, loss: Loss, directions: Floats, levels: AbsorbedLevels | None
) -> ClusterScores:
    """The score of each row of a small window, under the key of its cluster."""
    rows = levels.demeaned(with_weight(rows), shape) if levels else with_weight(rows)
    features, targets = rows.features, rows.targets
    design = fit.basis.rows_of(np.column_stack([np.ones(len(rows)), features]))
    linear = design @ fit.solution + (0 if fit.basis.offsets is None else features[:, -1])
    weights = rows.signs * (1.0 if rows.weights is None else rows.weights)
    slopes, curvatures = slopes_of(loss, linear, targets), 1
    if isinstance(loss, SmoothLoss):
        curvatures = loss.derivatives(linear, targets)[1]
    elif len(rows):  # a row that the fit passes through gets the slope 0, or rounding would decide its slope's sign
        slopes[on_the_fit(targets - linear, np.median(np.abs(targets - linear)))] = 0
    scores = design * (weights * slopes)[:, None]
    leverages = (design @ directions) ** 2 * (weights * curvatures)[:, None]
    return ClusterScores(cluster_keys(rows, shape), rows.signs.astype(float), scores, leverages)


def _of_moments(groups: Groups, fit: Fit, directions: Floats) -> ClusterScores:
    """Least-squares scores from each cluster's moments, which stay exact integers until the last step."""
    assert groups.layout.grid is not None
    moments, basis, unit = groups.moments(), fit.basis, groups.layout.grid.unit
    # For each cluster and column, `pulls` is the sum over the rows of value × (prediction - target).
    pulls = moments @ _as_integers(np.concatenate([fit.parameters[1:], [-1], fit.parameters[:1]]), _PARAMETER_BITS)
    centres, columns = _as_integers(np.append(0, basis.centres), FRACTION_BITS), [-1, *range(len(basis.centres))]

    def centred(sums: NDArray[np.object_]) -> NDArray[np.object_]:
        """Converts the last axis from sums for [features, target, 1] to sums for [1, features - centres]."""
        return (sums[..., columns] << FRACTION_BITS) - sums[..., -1:] * centres

    scores = in_units(centred(pulls), 1) / unit * 2.0**-_PARAMETER_BITS @ basis.axes
    curvatures = in_units(centred(centred(moments).swapaxes(1, 2)), 2) / unit
    return ClusterScores(groups.keys, groups.counts.astype(float), scores, _along(curvatures, basis.axes @ directions))


def _within_levels(groups: Groups, levels: AbsorbedLevels, fit: Fit, directions: Floats) -> ClusterScores:
    """Least-squares scores with absorbed levels. Each level's residuals add up to 0, so the intercept has no score."""
    assert levels.by_cluster is not None and groups.layout.grid is not None
    moments, axes, unit = levels.by_cluster[:, :-1], fit.basis.axes[1:], float(groups.layout.grid.unit << EXTRA_BITS)
    pulls = moments @ _as_integers(np.append(fit.parameters[1:], -1), _PARAMETER_BITS)
    scores, curvatures = (
        pulls.astype(float) / unit * 2.0**-_PARAMETER_BITS @ axes,
        moments[..., :-1].astype(float) / unit,
    )
    return ClusterScores(groups.keys, groups.counts.astype(float), scores, _along(curvatures, axes @ directions))


def _at_pilot(groups: Groups, pilot: Pilot, fit: Fit, loss: Loss, directions: Floats) -> ClusterScores:
    """Scores from each cluster's gradient at the pilot, extrapolated to the fit with its Hessian."""
    unit, to_basis = slope_unit(pilot, loss) or np.nan, pilot.scaled(fit.basis.axes, fit.basis.centres)
    gradients = unit * np.column_stack([in_units(groups.sums(slice(1)), 1), in_units(groups.sums(slice(1, None)), 2)])
    curvatures = abs(unit) * curvature_per_root(pilot) * in_units(groups.moments(), 2)
    scores = (gradients + curvatures @ pilot.step_to(fit.parameters)) @ to_basis
    return ClusterScores(groups.keys, groups.counts.astype(float), scores, _along(curvatures, to_basis @ directions))


def _along(matrices: Floats, directions: Floats) -> Floats:
    """Each matrix's quadratic form along each of the directions."""
    return np.asarray(np.einsum("gkj,kj->gj", matrices @ directions, directions))


def _as_integers(numbers: Floats, bits: int) -> NDArray[np.object_]:
    """The numbers times 2^`bits`, rounded to Python integers."""
    return np.array([round(Fraction(each) * 2**bits) for each in numbers.tolist()], object)
