"""Fits a sketch, and describes the result."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._regression import diagnostics
from sketchfit._regression.estimate import ROW, Estimate
from sketchfit._regression.options import FitOptions
from sketchfit._regression.paper import algorithm_1
from sketchfit._regression.problem import Floats, Problem
from sketchfit._regression.quality import mu_lower_bound, quality_of
from sketchfit._regression.reading import Reading, reading_of
from sketchfit._regression.readout import Readout
from sketchfit._regression.recover import recover
from sketchfit._regression.solve import Fit, row_losses, solve
from sketchfit._regression.threads import one_thread
from sketchfit._regression.uncertainty import Errors, errors_of
from sketchfit._sketch import wire
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch

__all__ = ["Analysis", "Model", "analyse", "fit_rows", "fit_sketch", "mean_loss", "require_loss"]


@dataclass(frozen=True, kw_only=True)
class Model:
    """The fields of `model.json` that follow from the sketch and the options, as finite JSON values."""

    status: str
    loss: str
    intercept: float | None = None
    coefficients: dict[str, float] | None = None
    rows: int
    exact: bool
    warnings: list[dict[str, str]] = field(default_factory=list)
    standard_errors: dict[str, Any] | None = None
    sketch_errors: dict[str, Any] | None = None
    quality: dict[str, Any] | None = None
    mu_lower_bound: float | None = None
    options: dict[str, Any]
    sketch: dict[str, Any]
    pilot: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model, and how it was found."""

    model: Model
    reading: Reading
    options: FitOptions
    solved: tuple[Problem, Fit, Errors] | None = None


def fit_sketch(sketch: Sketch, options: FitOptions) -> Model:
    """The same changes give the same model, bit for bit. Data that has no model gives a status that says why."""
    return analyse(sketch, options).model


def analyse(sketch: Sketch, options: FitOptions) -> Analysis:
    shape = sketch.shape
    require_loss(shape, options)
    reading = reading_of(sketch, options)
    buckets, readout = reading.buckets, reading.readout
    warnings = _listed(diagnostics.about_events(reading))
    model = Model(
        status=_status(readout),
        loss=options.loss,
        rows=int(buckets.counts.sum()) // shape.copies,
        exact=reading.complete and not warnings,
        warnings=warnings,
        options=options.settings(),
        sketch={
            "stored_rows": len(buckets),
            "bytes": len(buckets) * shape.bucket_bytes,
            "digest": wire.digest(buckets),
            "sampled_rows": reading.sampled,
            "solver_rows": 0,
            **{name: getattr(shape, name) for name in ("buckets", "copies", "level_ratio", "seed")},
        },
        pilot=reading.about_pilot(),
    )
    if model.status != "ok":
        return Analysis(model, reading, options)
    # What is not finite is dealt with by its value.
    with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if analysis := _fitted(model, reading, options):
            return analysis
    return Analysis(replace(model, status="failed"), reading, options)


def require_loss(shape: Shape, options: FitOptions) -> None:
    if shape.logistic != options.logistic:
        served = "logistic loss" if shape.logistic else "l1 and quantile loss"
        raise InputError(f"this sketch was built for {served}, and cannot be fitted with {options.loss} loss")


def fit_rows(features: Floats, targets: Floats, options: FitOptions, weights: Floats | None = None) -> Floats:
    """The intercept, then the coefficients, of a fit on plain arrays."""
    weights = np.ones(len(targets)) if weights is None else np.asarray(weights, float)
    problem = Problem.of_rows(features, np.asarray(targets, float), weights)
    if not problem.total > 0:
        raise InputError("there are no rows to fit")
    with one_thread(), np.errstate(all="ignore"):
        return solve(problem if weights.all() else problem.where(weights > 0), options).parameters


def mean_loss(
    features: Floats, targets: Floats, options: FitOptions, parameters: Floats, weights: Floats | None = None
) -> float:
    """What a fit minimises, penalties included, at `parameters`: the intercept, then the coefficients."""
    parameters = np.asarray(parameters, float)
    losses = row_losses(parameters[0] + features @ parameters[1:], targets, options)
    mean = np.average(losses, weights=weights)
    variance = np.average((losses - mean) ** 2, weights=weights) if options.variance_penalty else 0
    return float(mean + (options.variance_penalty * variance + options.l2 * parameters[1:] @ parameters[1:]) / 2)


def _status(readout: Readout) -> str:
    if not readout.is_usable:
        return "no_sample"
    present = [table.has_weight for table in readout.tables]
    return "ok" if all(present) else "single_class" if any(present) else "empty"


def _estimate(reading: Reading, options: FitOptions) -> Estimate:
    if options.estimator == "paper":
        return algorithm_1(reading.buckets, reading.readout, options)
    if reading.guided:
        return recover(reading.guided.rest, options, reading.guided.tables)
    return recover(reading.readout, options)


def _fitted(model: Model, reading: Reading, options: FitOptions) -> Analysis | None:
    estimate, features = _estimate(reading, options), reading.buckets.shape.features
    fit = solve(estimate.problem, options, complete=reading.complete, levels=estimate.levels)
    if not np.isfinite(fit.parameters).all():
        return None
    errors = errors_of(fit, estimate, options, reading.complete)
    real = estimate.levels == ROW
    rows = fit.predictions[real], estimate.problem.targets[real], estimate.problem.weights[real]

    def named(values: Floats) -> dict[str, Any]:
        intercept, *coefficients = map(_finite, values.tolist())
        return {"intercept": intercept, "coefficients": dict(zip(features, coefficients, strict=True))}

    model = replace(
        model,
        **named(fit.parameters),
        warnings=model.warnings + _listed(diagnostics.about_fit(reading, fit, errors)),
        standard_errors=named(errors.statistical),
        sketch_errors=named(errors.sketching),
        quality={name: _finite(value) for name, value in quality_of(*rows, options).items()},
        mu_lower_bound=_finite(mu_lower_bound(*rows)) if options.logistic else None,
        sketch=model.sketch | {"solver_rows": len(estimate.problem)},
    )
    return Analysis(model, reading, options, (estimate.problem, fit, errors))


def _listed(warnings: diagnostics.Warnings) -> list[dict[str, str]]:
    return [{"code": code, "message": message} for code, message in warnings]


def _finite(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(value) + 0.0 if math.isfinite(value) else None  # adding zero turns -0.0 into 0.0
