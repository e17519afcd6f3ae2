"""The entry points for fitting a sketch, which choose the method that its contents and the loss allow.

A `Reading` is what was read out of a sketch: all of its rows or a sample of them, and perhaps its moments (exact sums
of products of columns), its cells (distinct rows) or the sums for each level of `--absorb`. That option gives each
value (level) of a field its own intercept. An `Analysis` is the model with its intermediate results. Those are needed
to make a pilot (a model that guides later sketches), and for an evaluation (the score of an earlier model on its rows).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from itertools import groupby

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.weighted import Floats
from sketchfit._losses import LOSSES, SmoothLoss
from sketchfit._regression.analysis import Analysis, solve_reading
from sketchfit._regression.description import Model, failed, listed, unfitted, with_fit, with_quality
from sketchfit._regression.estimators.estimate import ROW
from sketchfit._regression.exact import fit_exact
from sketchfit._regression.from_sums import fit_cell_means, fit_moments, fit_within_levels
from sketchfit._regression.inference.evaluation import evaluate
from sketchfit._regression.inference.quality_errors import quality_errors
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.uncertainty import errors_of, parts_of
from sketchfit._regression.long_cholesky import long_cholesky
from sketchfit._regression.options import FitOptions, for_trials, is_quadratic, loss_of, require_options_for
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.samples import Samples
from sketchfit._regression.reading.whole import Reading, readings_of
from sketchfit._regression.shrinking.ridge import best_ridge
from sketchfit._regression.solvers.compiled import fewest_rows
from sketchfit._regression.solvers.solve import solve
from sketchfit._regression.status import status_of
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch


def fit_sketch(sketch: Sketch, options: FitOptions) -> Model:
    """Fits a model to a sketch. If there can be none, the model's status says why.

    The same changes give the same model, bit for bit.
    """
    return analyse(sketch, options).model


def analyse(sketch: Sketch, options: FitOptions) -> Analysis:
    """Fits a sketch, and returns the model with the intermediate results that pilots and evaluations need."""
    return analyse_all([sketch], options)[0]


def analyse_all(sketches: Sequence[Sketch], options: FitOptions) -> list[Analysis]:
    """Analyses many sketches at once, which is much faster for small ones and gives exactly the same results."""
    for sketch in sketches:
        require_options_for(sketch.shape, options)
    analyses: list[Analysis] = []
    for own, run in groupby(sketches, lambda sketch: for_trials(options, sketch.shape.has_trials)):
        analyses += _analyse_readings(readings_of(list(run), own), own)
    return analyses


def analyse_reading(reading: Reading, options: FitOptions, samples: Samples | None = None) -> Analysis:
    """Fits a sketch that has already been read. Any `samples` replace the reading's own for the standard errors."""
    return _analyse_readings([reading], options, samples)[0]


def _analyse_readings(readings: list[Reading], options: FitOptions, samples: Samples | None = None) -> list[Analysis]:
    """Fits each reading, after choosing its ridge if the options have `auto_l2`."""
    if options.auto_l2:
        return [_with_given_options([each], _with_best_ridge(each, options), samples)[0] for each in readings]
    return _with_given_options(readings, options, samples)


def _with_best_ridge(reading: Reading, options: FitOptions) -> FitOptions:
    """The options with the `l2` that `--l2 auto` chooses for this window, or as they are if it has no model."""
    if status_of(reading, loss_of(options)) == "ok":
        with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # the fit will fail too
            return replace(options, l2=best_ridge(reading, options))
    return options


def _with_given_options(readings: list[Reading], options: FitOptions, samples: Samples | None) -> list[Analysis]:
    """Fits readings with a fixed ridge: small, well-behaved windows in compiled batches, and the others one by one."""
    loss, found = loss_of(options), dict[int, Analysis]()
    models = [unfitted(reading, options, status_of(reading, loss)) for reading in readings]
    with one_thread(), np.errstate(all="ignore"):
        for shape, run in groupby(range(len(readings)), lambda at: readings[at].shape):
            fewest = fewest_rows(shape, options)
            if usual := [at for at in run if models[at].status == "ok" and _has_rows(readings[at], fewest)]:
                fitted = fit_exact([models[at] for at in usual], [readings[at] for at in usual], options)
                found |= {
                    at: Analysis(own, readings[at], options) for at, own in zip(usual, fitted, strict=True) if own
                }
        return [found.get(at) or _fit_general(models[at], each, options, samples) for at, each in enumerate(readings)]


def _has_rows(reading: Reading, fewest: float) -> bool:
    """Whether every row of the window is known, and there are at least `fewest`."""
    return reading.has_every_row and reading.peeled_tables.sampled >= fewest


def _fit_general(model: Model, reading: Reading, options: FitOptions, samples: Samples | None) -> Analysis:
    """Fits any one window: within absorbed levels, from moments, from cells or from weighted rows."""
    if reading.shape.absorb:
        return fit_within_levels(model, reading, options)
    if reading.moments and is_quadratic(options):
        return fit_moments(replace(model, exact=not model.warnings), reading, options, reading.moments[0], samples)
    if model.status == "invalid_target":
        message = f"{options.loss} loss needs targets that are {loss_of(options).targets}"
        model.warnings += listed([("invalid_target", message)])
    if model.status != "ok":
        return Analysis(model, reading, options)
    try:
        if reading.cells and not reading.cells.one_target_each:
            return fit_cell_means(model, reading, options, reading.cells)
        return _from_rows(model, reading, options, samples)
    except np.linalg.LinAlgError as error:
        return Analysis(failed(model, error), reading, options)


def fit_rows(features: Floats, targets: Floats, options: FitOptions, weights: Floats | None = None) -> Floats:
    """Fits plain arrays, without a sketch. Returns the intercept and then the coefficients."""
    weights = np.ones(len(targets)) if weights is None else np.asarray(weights, float)
    problem = Problem.of_rows(features, np.asarray(targets, float), weights)
    if not problem.total > 0:
        raise InputError("there are no rows to fit")
    with one_thread(), np.errstate(all="ignore"):
        return solve(problem if weights.all() else problem.where(weights > 0), options).parameters


def mean_loss(
    features: Floats, targets: Floats, options: FitOptions, parameters: Floats, weights: Floats | None = None
) -> float:
    """The objective of a fit, penalties included, at `parameters`: the intercept and then the coefficients."""
    parameters = np.asarray(parameters, float)
    losses = loss_of(options).values(parameters[0] + features @ parameters[1:], np.asarray(targets, float))
    mean = np.average(losses, weights=weights)
    variance = np.average((losses - mean) ** 2, weights=weights) if options.variance_penalty else 0
    sizes = np.abs(parameters[1:])
    if options.standardize:
        sizes = sizes * np.sqrt(np.average((features - np.average(features, 0, weights)) ** 2, 0, weights))
    return float(
        mean + (options.variance_penalty * variance + options.l2 * sizes @ sizes) / 2 + options.lasso * sizes.sum()
    )


def _from_rows(model: Model, reading: Reading, options: FitOptions, samples: Samples | None) -> Analysis:
    """Fits a window on weighted rows that stand for all of its rows, and adds the model's errors and scores."""
    solved, is_paper = solve_reading(reading, options), options.estimator == "paper"
    (estimate, fit, sketching), loss = solved, loss_of(options)
    # `--estimator paper` also fits sums of rows as if they were rows. The errors and scores use only the real rows.
    rows = SampledRows.of_fit(fit, loss, estimate.levels == ROW if is_paper else slice(None))
    parts = None if reading.complete else parts_of(reading, samples, rows)
    errors = errors_of(reading, options, estimate, rows, sketching, parts)
    model = with_fit(model, reading, options, estimate, rows, errors, reading.complete)
    if not reading.complete and model.quality and (constant := model.quality["constant"]) is not None:
        found = quality_errors(estimate, fit.predictions, constant, loss, sketching.excess, bool(reading.inherited))
        found["dispersion"] = errors.standard.dispersion.error
        # The moments give the total weight exactly, unless the rows were themselves sampled from other sketches.
        found["weight"] *= bool(reading.inherited or not reading.moments)
        if loss.has_linked_target and errors.standard.uncertain.any():  # one unsampled row can outweigh the rest
            found |= dict.fromkeys(("loss", "mean_absolute_error", "dispersion"), math.nan)
        model = with_quality(model, {}, found)
    return Analysis(model, reading, options, errors, solved, estimate)


def warm_up() -> None:
    """Has Numba compile the inner loops of fits and evaluations, or load them from its cache."""
    long_cholesky(np.ones((1, 1)), np.zeros((1, 1)))
    ids, features = np.arange(8), np.arange(8.0)[:, None]
    for name, kind in LOSSES.items():
        if issubclass(kind, SmoothLoss) and not fields(kind):
            sketch, targets = Sketch(Shape(["x"], logistic=kind.has_classes)), ids % 2 + kind.has_log_link
            sketch.apply(Rows(hash_ids(ids), np.ones(8, np.int8), features, targets.astype(float)))
            if estimate := analyse(sketch, options := FitOptions(name)).estimate():
                evaluate(estimate, np.zeros(2), None, loss_of(options))
