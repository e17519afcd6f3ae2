"""Fits small, well-behaved windows of which every row is known, many at a time.

A small fit spends most of its time on the overhead of NumPy's calls. Here each stage is one call for the rows of all
windows, and `Segments` says which rows belong to which. A window that the compiled solver gives up on is left to the
general path of `model.py`, with which the tests compare this one.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from sketchfit._base.triangles import packed_roots
from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.balance import balances_of
from sketchfit._regression.description import Figures, Model, json_values, with_figures
from sketchfit._regression.inference import diagnostics
from sketchfit._regression.inference.dispersion import Dispersion, binomial_noise
from sketchfit._regression.inference.levels import level_counts
from sketchfit._regression.inference.quality import mu_lower_bounds, qualities_of
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.tables import stacked
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.segments import Segments
from sketchfit._regression.solvers.compiled import Fits, grams, solve_compiled, variances_of
from sketchfit._regression.solvers.constant import best_constants


def fit_exact(models: Sequence[Model], readings: Sequence[Reading], options: FitOptions) -> list[Model | None]:
    """Fits windows that have the same features, and adds the results to their `models`, which lack coefficients.

    A reading is what was read out of a window's sketch, and here it must hold all of the window's rows. The result is
    None for a window on which the solver gave up.
    """
    loss, shape = loss_of(options), readings[0].shape
    assert isinstance(loss, SmoothLoss)
    problem, segments = stacked([reading.peeled_tables for reading in readings])
    totals, shares = segments.sums(problem.weights), segments.shares(problem.weights)
    constants = best_constants(loss, problem.targets, shares, segments)
    fits = solve_compiled(problem, segments, constants, options)

    dispersions = _dispersions(fits, problem, segments, loss, options)
    (variances, roots), scales = _variances(fits, problem, segments, loss, options), 1 / totals[:, None]
    if loss.has_scale and not options.robust_errors:
        scales *= dispersions[:, :1]
    elif loss.is_quadratic and options.robust_errors:  # the small-sample correction n / (n - k), known as HC1
        rows = np.array([[reading.rows] for reading in readings])
        scales *= np.where(rows > variances.shape[1], rows / (rows - variances.shape[1]), np.nan)
    scored = fits.linear, problem.targets, shares, segments
    columns = zip(
        fits.solved.tolist(),
        json_values(fits.parameters),
        json_values(np.sqrt(variances * scales)),
        packed_roots(roots * np.sqrt(scales)[:, None]),
        json_values(balances_of(fits, shares, segments)) if options.robust_errors else [None] * len(segments),
        qualities_of(*scored, loss, constants),
        json_values(mu_lower_bounds(*scored)) if loss.has_classes else [None] * len(segments),
        map(Dispersion._make, dispersions.tolist()),
        totals.tolist(),
        segments.lengths.tolist(),
        strict=True,
    )

    found: list[Model | None] = []
    zeros: list[float | None] = [0.0] * (1 + len(shape.features))
    for model, reading, column in zip(models, readings, columns, strict=True):
        is_solved, parameters, errors, root, balance, quality, mu, dispersion, weight, solver_rows = column
        if not is_solved:
            found.append(None)
            continue
        warnings = chain(
            diagnostics.about_dispersion(reading, dispersion, options, weight),
            diagnostics.about_levels(reading, level_counts(reading)),
            diagnostics.about_gain(quality, 0.0),
            diagnostics.about_weights(reading, weight, options),
        )
        figures = Figures(parameters, errors, zeros, quality, mu, weight, dispersion.value, solver_rows, balance, root)
        found.append(with_figures(model, shape, loss, figures, warnings))
    return found


def _dispersions(fits: Fits, problem: Problem, segments: Segments, loss: SmoothLoss, options: FitOptions) -> Floats:
    """A row for each window: its Pearson dispersion, that figure's sketch error (0), and its deviation by chance."""
    found, weights = np.tile(Dispersion(), (len(segments), 1)), problem.weights
    if loss.has_linked_target or (loss.has_scale and not options.robust_errors):
        freedom = (1.0 * segments.lengths if loss.has_trials else segments.sums(weights)) - len(fits.columns)
        freedom[freedom <= 0] = np.nan
        found[:, 0] = segments.sums(weights * loss.pearson(fits.linear, problem.targets)) / freedom
        if not loss.has_scale:
            information = loss.information(fits.linear, problem.targets)
            noise = binomial_noise(information, weights) if loss.has_trials else weights**2 * (2 + 1 / information)
            found[:, 2] = np.sqrt(segments.sums(noise)) / freedom
    return found


def _variances(
    fits: Fits, problem: Problem, segments: Segments, loss: SmoothLoss, options: FitOptions
) -> tuple[Floats, Floats]:
    """The diagonal of each window's covariance H⁻¹ M H⁻¹, and a matrix R for which that covariance is RᵀR.

    For robust errors, H is the Hessian and M is the covariance of the rows' gradients. Otherwise both are the Fisher
    information. The caller still has to divide by the window's weight.
    """
    shares = segments.shares(problem.weights)
    if not options.robust_errors:
        information = grams(fits.columns, shares * loss.information(fits.linear, problem.targets), segments)
        return variances_of(fits, information, information)
    slopes, curvatures = loss.derivatives(fits.linear, problem.targets)
    scores = fits.columns * slopes
    if options.l2:  # with a penalty, the rows' gradients do not average 0 at the fit, so they are centred
        scores -= segments.per_row(segments.sums(scores * shares))
    hessians = grams(fits.columns, shares * curvatures, segments)
    return variances_of(fits, hessians, grams(scores, shares * problem.weights, segments))
