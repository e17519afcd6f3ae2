"""Fits a sketch, and describes the result."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._regression import diagnostics
from sketchfit._regression.estimate import ROW, Estimate
from sketchfit._regression.options import FitOptions
from sketchfit._regression.paper import algorithm_1
from sketchfit._regression.plain import PlainFit, are_plain, fit_plainly
from sketchfit._regression.problem import Floats, Problem
from sketchfit._regression.quality import mu_lower_bound, quality_of
from sketchfit._regression.reading import Reading, reading_of
from sketchfit._regression.readout import Readout
from sketchfit._regression.recover import recover
from sketchfit._regression.solve import Fit, row_losses, solve
from sketchfit._regression.squared import with_buckets
from sketchfit._regression.threads import one_thread
from sketchfit._regression.uncertainty import Errors, errors_of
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


class Solved(NamedTuple):
    estimate: Estimate
    fit: Fit
    errors: Errors


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model, and how it was found."""

    model: Model
    reading: Reading
    options: FitOptions
    _solved: Solved | None = None

    def solved(self) -> Solved | None:
        """None if there is no model."""
        return self._solved or (_solve(self.reading, self.options) if self.model.status == "ok" else None)

    def estimate(self) -> Estimate | None:
        """Weighted rows that stand for all, even if they have no model. None if there are no rows."""
        if self._solved and self.options.estimator == "recover":
            return self._solved.estimate
        if self.model.status in ("empty", "no_sample"):
            return None
        with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return _estimate(replace(self.reading, buckets=None), self.options)
        return None


def fit_sketch(sketch: Sketch, options: FitOptions) -> Model:
    """The same changes give the same model, bit for bit. Data that has no model gives a status that says why."""
    return analyse(sketch, options).model


def analyse(sketch: Sketch, options: FitOptions) -> Analysis:
    shape = sketch.shape
    require_loss(shape, options)
    reading = reading_of(sketch, options)
    warnings = _listed(diagnostics.about_events(reading))
    model = Model(
        status=_status(reading.readout),
        loss=options.loss,
        rows=reading.rows,
        exact=reading.complete and not warnings,
        warnings=warnings,
        options=options.settings(),
        sketch={
            "stored_rows": reading.stored_rows,
            "bytes": reading.stored_rows * shape.bucket_bytes,
            "digest": reading.digest,
            "sampled_rows": reading.sampled,
            "solver_rows": 0,
            **{name: getattr(shape, name) for name in ("buckets", "copies", "level_ratio", "seed")},
        },
        pilot=reading.about_pilot(),
    )
    if model.status != "ok":
        return Analysis(model, reading, options)
    if plain := _fit_plainly(reading, options):
        errors = Errors(plain.standard_errors, np.zeros(len(plain.parameters)))
        described = _described(
            model, reading, plain.parameters, errors, plain.quality, plain.mu_lower_bound, plain.rows
        )
        return Analysis(described, reading, options)
    if solved := _solve(reading, options):
        return Analysis(_with_fit(model, reading, options, solved), reading, options, solved)
    return Analysis(replace(model, status="failed"), reading, options)


def require_loss(shape: Shape, options: FitOptions) -> None:
    if shape.logistic != options.logistic:
        served = "logistic loss" if shape.logistic else "squared, l1 and quantile loss"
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
    sizes = np.abs(parameters[1:])
    if options.standardize:
        sizes = sizes * np.sqrt(np.average((features - np.average(features, 0, weights)) ** 2, 0, weights))
    return float(
        mean + (options.variance_penalty * variance + options.l2 * sizes @ sizes) / 2 + options.lasso * sizes.sum()
    )


def _status(readout: Readout) -> str:
    if not readout.is_usable:
        return "no_sample"
    present = [table.has_weight for table in readout.tables]
    return "ok" if all(present) else "single_class" if any(present) else "empty"


def _estimate(reading: Reading, options: FitOptions) -> Estimate:
    if reading.buckets is not None:
        return algorithm_1(reading.buckets, reading.readout, options)
    if reading.guided:
        return recover(reading.guided.rest, options, reading.guided.tables)
    return recover(reading.readout, options)


def _fit_plainly(reading: Reading, options: FitOptions) -> PlainFit | None:
    if not (are_plain(options) and reading.readout.complete):
        return None
    problem = Problem.concatenate([table.problem(table.sample, table.repeats) for table in reading.readout.tables])
    return fit_plainly(problem if problem.weights.all() else problem.where(problem.weights > 0), options)


def _solve(reading: Reading, options: FitOptions) -> Solved | None:
    # What is not finite is dealt with by its value.
    with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        estimate = _estimate(reading, options)
        if options.squared and not (reading.complete or reading.guided or reading.shape.weighted):
            fit = _solve_with_buckets(estimate.problem, reading.readout, options)
        else:
            fit = solve(estimate.problem, options, complete=reading.complete, levels=estimate.levels)
        if np.isfinite(fit.parameters).all():
            return Solved(estimate, fit, errors_of(fit, estimate, options, reading.complete))
    return None


def _solve_with_buckets(rows: Problem, readout: Readout, options: FitOptions) -> Fit:
    """The fit is then described by the rows alone."""
    both = with_buckets(rows, readout.tables[0])
    fit = solve(both, options, levels=np.where(np.arange(len(both)) < len(rows), ROW, 0))
    return replace(fit, basis=replace(fit.basis, problem=replace(rows, design=fit.basis.problem.design[: len(rows)])))


def _with_fit(model: Model, reading: Reading, options: FitOptions, solved: Solved) -> Model:
    (estimate, fit, errors), real = solved, solved.estimate.levels == ROW
    with one_thread(), np.errstate(all="ignore"):
        rows = fit.predictions[real], estimate.problem.targets[real], estimate.problem.weights[real]
        quality, mu = quality_of(*rows, options), mu_lower_bound(*rows) if options.logistic else None
    model = replace(model, warnings=model.warnings + _listed(diagnostics.about_fit(reading, fit, errors)))
    return _described(model, reading, fit.parameters, errors, quality, mu, len(estimate.problem))


def _described(
    model: Model,
    reading: Reading,
    parameters: Floats,
    errors: Errors,
    quality: dict[str, Any],
    mu: float | None,
    rows: int,
) -> Model:
    def named(values: Floats) -> dict[str, Any]:
        intercept, *others = map(_finite, values.tolist())
        return {"intercept": intercept, "coefficients": dict(zip(reading.shape.features, others, strict=True))}

    return replace(
        model,
        **named(parameters),
        standard_errors=named(errors.statistical),
        sketch_errors=named(errors.sketching),
        quality={name: _finite(value) for name, value in quality.items()},
        mu_lower_bound=_finite(mu),
        sketch=model.sketch | {"solver_rows": rows},
    )


def _listed(warnings: diagnostics.Warnings) -> list[dict[str, str]]:
    return [{"code": code, "message": message} for code, message in warnings]


def _finite(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(value) + 0.0 if math.isfinite(value) else None  # adding zero turns -0.0 into 0.0
