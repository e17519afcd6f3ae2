"""Turns a fit into a pilot: the model by which later sketches score their rows and decide which to sample.

A row's score is high if the row has much influence on the fit. A row's size is its length along the pilot's axes, which
is about the standard error of its prediction. A pilot's `doubt` is the likely error of its predictions per unit of
size, its `leverage` is how much size alone adds to a score, and its `gain` turns a score into the probability that the
row is stored. `Tuning`, in `_sketch/pilot.py`, defines its other numbers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._losses import SmoothLoss
from sketchfit._regression.analysis import Analysis, Solved
from sketchfit._regression.factor import Factor
from sketchfit._regression.options import is_quadratic, loss_of
from sketchfit._regression.problem import Problem, gram
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.influence import influence_of
from sketchfit._sketch.pilot import AXES, Pilot, Tuning
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape

_LEAST_INFORMATION = 0.01  # added to the information matrix's diagonal, so that it can be inverted if no row varies
_DRIFT = 0.35  # how far another window's fit is assumed to be off, in typical residuals
# The drift of a pilot that is never replaced, and the factor by which its sample is larger. They apply to l1 and
# quantile loss, where the Hessian that the sketch stores corrects little of an outdated pilot's error.
_LASTING_DRIFT, _LASTING_GROWTH = 0.5, 4
# The extra share of an l1 sample for rows of high leverage, which can move the fit whatever their residual.
_FOR_LEVERAGE = 0.1
# Robust errors of least squares rest on large residuals, so those get three times the rest of the sample.
_FOR_RESIDUALS = 3.0


def pilot_of(
    analysis: Analysis, name: str, same_rows: bool = False, shape: Shape | None = None, lasting: bool = False
) -> Pilot | None:
    """Makes a pilot from a fit, for sketches with the columns and size of `shape`. None if there is no model.

    `same_rows` says that it will guide the very rows that were fitted. `lasting` says that it will guide all rows to
    come, as in a cumulative stream.
    """
    if (solved := analysis.solved()) is None:
        return None
    with one_thread(), np.errstate(all="ignore"):
        try:
            pilot = _untuned_pilot(analysis, solved, name, same_rows, lasting)
        except np.linalg.LinAlgError:
            return None
        is_for_errors = analysis.options.robust_errors and is_quadratic(analysis.options)
        share = _FOR_RESIDUALS if is_for_errors else _FOR_LEVERAGE
        pilot = _with_sampling_rates(pilot, solved.estimate.problem, shape or analysis.reading.shape, same_rows, share)
    return pilot if np.isfinite([*pilot.tuning, *pilot.terms.flat]).all() else None


def _untuned_pilot(analysis: Analysis, solved: Solved, name: str, same_rows: bool, lasting: bool) -> Pilot:
    """A pilot with the fit's coefficients, scaling and axes, whose `gain` and `leverage` are not yet set."""
    problem, fit, errors = solved.estimate.problem, solved.fit, solved.errors
    options, loss, earlier = analysis.options, loss_of(analysis.options), analysis.reading.pilot
    centres, scales = np.append(0, fit.basis.centres), np.append(1, fit.basis.scales)
    coefficients = np.append(fit.parameters[0] + fit.parameters @ centres, (fit.parameters * scales)[1:])
    design, per_weight = (problem.design - centres) / scales, max(analysis.model.rows, 1) / problem.total
    weights = problem.weights * per_weight

    if isinstance(loss, SmoothLoss):
        # A huge row's curvature vanishes as soon as the fit moves, so it is capped in the information matrix.
        lengths = np.einsum("ij,ij->i", design, design)
        usual = 1 if loss.is_quadratic else np.minimum(1, 10 * weighted_quantile(lengths, weights, 0.9) / lengths)
        axes = _axes(gram(design, weights * usual * loss.derivatives(fit.predictions, problem.targets)[1]))
        doubt = loss.pilot_doubt(fit.predictions, problem.targets, weights)
    else:
        axes = _axes(gram(design, weights))
        sizes, residuals = np.linalg.norm(design @ axes, axis=1), np.abs(problem.targets - fit.predictions)
        residual = max(weighted_quantile(residuals, weights, 0.5), 0.05 * np.average(residuals, weights=weights))
        doubt = float((_LASTING_DRIFT if lasting else _DRIFT) * residual / weighted_quantile(sizes, weights, 0.5))
        if errors.covariance is not None:
            rows = fit.basis.problem.design
            variances = np.einsum("ij,ij->i", rows @ errors.covariance, rows)
            fit_error = weighted_quantile(np.sqrt(np.abs(variances)) / sizes, weights, 0.5)
            doubt = float(np.hypot(fit_error, doubt * (1e-3 if same_rows else 1)))

    mean_loss = np.average(loss.values(fit.predictions, problem.targets), weights=weights)
    generation = 1 + (earlier.tuning.generation if earlier else 0)
    loss_constants = loss.pilot_numbers(fit.predictions, problem.targets, weights)
    growth = _LASTING_GROWTH if lasting and not isinstance(loss, SmoothLoss) else 1
    numbers = generation, 1, doubt, 0, per_weight, *loss_constants, options.variance_penalty, mean_loss, growth
    terms = np.column_stack([centres, 1 / scales, coefficients, axes])
    return Pilot(name, Tuning(*map(float, numbers)), terms, loss.name)


def _axes(information: Floats) -> Floats:
    """The axes along which a row's length is about the standard error of its prediction."""
    width = len(information)
    whitening = Factor(information + _LEAST_INFORMATION * np.eye(width), 1e-10).whitening()
    if width <= AXES:
        return whitening @ np.eye(width, AXES)
    signs = 1.0 - 2 * (hash_ids(np.arange(width * AXES)) & np.uint64(1)).reshape(width, AXES)
    return whitening @ signs / np.sqrt(AXES)  # a random projection keeps lengths, roughly


def _with_sampling_rates(pilot: Pilot, problem: Problem, shape: Shape, same_rows: bool, levered_share: float) -> Pilot:
    """Sets a pilot's `leverage` and `gain`: how its sample is split among kinds of row, and how many are stored.

    `levered_share` is what the leverage is to add to the rows' total score, as a share of that total without it.
    """
    count = len(problem)
    rows = Rows(np.zeros(count, np.uint64), np.ones(count, np.int8), problem.design[:, 1:], problem.targets)

    def tuned(**numbers: float) -> Pilot:
        return replace(pilot, tuning=pilot.tuning._replace(**numbers))

    plain, levered = (influence_of(rows, tuned(leverage=each), shape).scores for each in (0.0, 1.0))
    added = problem.weights @ (levered - plain)  # 0 for a loss whose score has no use for it
    leverage = levered_share * (problem.weights @ plain) / added if added else 0.0
    scores = plain + leverage * (levered - plain)

    # A sketch sums the sampled rows into buckets, and cannot read them back if they far outnumber those. So only the
    # share `stored` is kept. A pilot for another window keeps more, since that window may be smaller than this one.
    share = pilot.tuning.growth * shape.buckets * shape.tables / (problem.total * pilot.tuning.per_weight)
    stored = min(4 * share, 1 / 2) if same_rows else np.clip(16 * share, 1 / 64, 1 / 12)
    low, high = -128.0, 128.0  # a bisection for the binary logarithm of the gain
    for _ in range(12):
        middle = (low + high) / 2
        too_few = problem.weights @ np.minimum(scores * 2**middle, 1) < stored * problem.total
        low, high = (middle, high) if too_few else (low, middle)
    return tuned(leverage=float(leverage), gain=2**high)
