"""Fits a sketch, and describes the result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import OFFSET, has_offset
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss, served_by
from sketchfit._regression.estimators.bucket_moments import with_buckets
from sketchfit._regression.estimators.estimate import ROW, Estimate, Stratum
from sketchfit._regression.estimators.paper import algorithm_1
from sketchfit._regression.estimators.recover import recover
from sketchfit._regression.inference import diagnostics
from sketchfit._regression.inference.quality import mu_lower_bound, quality_of
from sketchfit._regression.inference.uncertainty import Errors, errors_of, robust_errors_of
from sketchfit._regression.options import FitOptions, is_quadratic, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.reading.tables import PeeledTables
from sketchfit._regression.reading.whole import Reading, reading_of
from sketchfit._regression.solvers.compiled import solve_compiled
from sketchfit._regression.solvers.least_squares import solve_moments
from sketchfit._regression.solvers.solve import Fit, solve
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch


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
    sketch_error_ratio: float | None = None
    quality: dict[str, Any] | None = None
    mu_lower_bound: float | None = None
    options: dict[str, Any]
    sketch: dict[str, Any]
    pilot: dict[str, Any]
    moments: dict[str, Any]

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
    _estimate: Estimate | None = None

    @property
    def moments(self) -> TableMoments | None:
        """If they are all that the fit needs."""
        return self.reading.moments[0] if self.reading.moments and is_quadratic(self.options) else None

    @property
    def is_whole(self) -> bool:
        """Whether the fit has no error from sketching."""
        return self.reading.complete or self.moments is not None

    @property
    def errors(self) -> Errors | None:
        """Of a fit on rows."""
        return self._solved.errors if self._solved else None

    @property
    def event_warnings(self) -> list[dict[str, str]]:
        return _listed(diagnostics.about_events(self.reading))

    def solved(self) -> Solved | None:
        """On rows and by the general solver, whose basis of medians a pilot needs. None if there is no model."""
        if (self._estimate and self.moments) or (self._solved and self._solved.fit.hessian is not None):
            with one_thread(), np.errstate(all="ignore"):
                return _solve(self.reading, self.options, compiled=False)
        return self._solved

    def estimate(self) -> Estimate | None:
        """Weighted rows that stand for all, even if they have no model. None if there are no rows."""
        if self._estimate and self.options.estimator == "recover":
            return self._estimate
        if _status(self.reading.peeled_tables, loss_of(self.options)) in ("empty", "no_sample", "invalid_target"):
            return None
        with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return estimate_of(replace(self.reading, buckets=None), self.options)
        return None


def fit_sketch(sketch: Sketch, options: FitOptions) -> Model:
    """The same changes give the same model, bit for bit. Data that has no model gives a status that says why."""
    return analyse(sketch, options).model


def analyse(sketch: Sketch, options: FitOptions) -> Analysis:
    return analyse_all([sketch], options)[0]


def analyse_all(sketches: Sequence[Sketch], options: FitOptions) -> list[Analysis]:
    """One step for all and then the next, so that its code stays in the processor's caches."""
    for sketch in sketches:
        require_loss(sketch.shape, options)
    return [analyse_reading(reading, options) for reading in [reading_of(sketch, options) for sketch in sketches]]


def analyse_reading(reading: Reading, options: FitOptions) -> Analysis:
    shape = reading.shape
    warnings = _listed(diagnostics.about_events(reading))
    model = Model(
        status=_status(reading.peeled_tables, loss_of(options)),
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
        moments=reading.about_moments(),
    )
    if reading.moments and is_quadratic(options):
        with one_thread(), np.errstate(all="ignore"):
            return _from_moments(replace(model, exact=not warnings), reading, options, reading.moments[0])
    if model.status == "invalid_target":
        message = f"{options.loss} loss needs targets that are {loss_of(options).targets}"
        model.warnings.append({"code": model.status, "message": message})
    if model.status != "ok":
        return Analysis(model, reading, options)
    with one_thread(), np.errstate(all="ignore"):
        solved = _solve(reading, options)
        model = (
            _with_fit(model, reading, options, solved, reading.complete) if solved else replace(model, status="failed")
        )
    return Analysis(model, reading, options, solved, solved.estimate if solved else None)


def require_loss(shape: Shape, options: FitOptions) -> None:
    if shape.logistic != options.logistic:
        raise InputError(
            f"this sketch was built for {served_by(shape.logistic)}, and cannot be fitted with {options.loss} loss"
        )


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
    losses = loss_of(options).values(parameters[0] + features @ parameters[1:], np.asarray(targets, float))
    mean = np.average(losses, weights=weights)
    variance = np.average((losses - mean) ** 2, weights=weights) if options.variance_penalty else 0
    sizes = np.abs(parameters[1:])
    if options.standardize:
        sizes = sizes * np.sqrt(np.average((features - np.average(features, 0, weights)) ** 2, 0, weights))
    return float(
        mean + (options.variance_penalty * variance + options.l2 * sizes @ sizes) / 2 + options.lasso * sizes.sum()
    )


def _status(peeled_tables: PeeledTables, loss: Loss) -> str:
    if not peeled_tables.is_usable:
        return "no_sample"
    table = peeled_tables.tables[0]
    if not loss.has_classes and not loss.is_valid(table.columns(table.sample)[1]).all():
        return "invalid_target"
    present = [table.has_weight for table in peeled_tables.tables]
    if not loss.has_classes and loss.may_separate and all(present) and table.has_only_zeros:
        return "all_zero"
    return "ok" if all(present) else "single_class" if any(present) else "empty"


def estimate_of(reading: Reading, options: FitOptions, parameters: Floats | None = None) -> Estimate:
    """It is most precise for a fit near the `parameters`. By default, those are the rows' own."""
    if reading.buckets is not None:
        return algorithm_1(reading.buckets, reading.peeled_tables, options)
    if reading.guided:
        return recover(reading.guided.rest, options, reading.guided.tables, reading.moments, parameters)
    return recover(reading.peeled_tables, options, moments=reading.moments, parameters=parameters)


def _from_moments(model: Model, reading: Reading, options: FitOptions, moments: TableMoments) -> Analysis:
    """Only the mean absolute error needs the rows."""
    if moments.is_empty:
        return Analysis(replace(model, status="empty"), reading, options)
    is_offset = has_offset(reading.shape.features)
    fit, mean = solve_moments(moments, options, is_offset), moments.means[-1] - moments.means[-2] * is_offset
    made_up, estimate, error = Estimate([Stratum(fit.basis.problem)]), None, None
    errors = errors_of(fit, made_up, options, complete=True)
    fit = replace(fit, solution=fit.solution + mean * (np.arange(len(fit.solution)) == 0))
    if _status(reading.peeled_tables, loss_of(options)) == "ok":
        with suppress(np.linalg.LinAlgError):
            rows = (estimate := estimate_of(reading, options, fit.parameters)).problem
            error = _finite(rows.shares @ np.abs(rows.targets - rows.design @ fit.parameters))
    if options.robust_errors:
        unknown = np.full(len(fit.parameters), np.nan)
        errors = replace(
            errors, statistical=robust_errors_of(fit, estimate, options, reading.rows) if estimate else unknown
        )
    model = _with_fit(replace(model, status="ok"), reading, options, Solved(made_up, fit, errors), whole=True)
    quality = (model.quality or {}) | {"mean_absolute_error": error, "constant": _finite(mean)}
    return Analysis(replace(model, quality=quality), reading, options, None, estimate)


def _solve(reading: Reading, options: FitOptions, compiled: bool = True) -> Solved | None:
    """What is not finite is dealt with by its value, so NumPy need not warn of it."""
    with suppress(np.linalg.LinAlgError):
        estimate, complete = estimate_of(reading, options), reading.complete
        is_small = compiled and complete and reading.peeled_tables.complete
        fit = solve_compiled(estimate.problem, options) if is_small else None
        if not (complete or reading.guided or reading.shape.weighted or estimate.problem.has_offset) and is_quadratic(
            options
        ):
            fit = _solve_with_buckets(estimate.problem, reading.peeled_tables, options)
        fit = fit or solve(estimate.problem, options, complete=complete, levels=estimate.levels)
        if all(map(math.isfinite, fit.parameters.tolist())):
            return Solved(estimate, fit, errors_of(fit, estimate, options, complete, reading.inherited))
    return None


def _solve_with_buckets(rows: Problem, peeled_tables: PeeledTables, options: FitOptions) -> Fit:
    """The fit is then described by the rows alone."""
    both = with_buckets(rows, peeled_tables.tables[0])
    fit = solve(both, options, levels=np.where(np.arange(len(both)) < len(rows), ROW, 0))
    basis = replace(fit.basis, problem=replace(rows, design=fit.basis.problem.design[: len(rows)]))
    return replace(fit, basis=basis, predictions=fit.predictions[: len(rows)])


def _with_fit(model: Model, reading: Reading, options: FitOptions, solved: Solved, whole: bool) -> Model:
    (estimate, fit, errors), loss = solved, loss_of(options)
    real: Any = estimate.levels == ROW if options.estimator == "paper" else slice(None)
    rows = fit.predictions[real], estimate.problem.targets[real], estimate.problem.weights[real]

    def named(values: Floats) -> dict[str, Any]:
        intercept, *others = (value + 0.0 if math.isfinite(value) else None for value in values.tolist())
        by_name = zip(reading.shape.features, others, strict=True)
        return {"intercept": intercept, "coefficients": {name: value for name, value in by_name if name != OFFSET}}

    quality = quality_of(*rows, loss, None if fit.basis.offsets is None else fit.basis.offsets[real]) | (
        {"weight": estimate.problem.total} if reading.shape.weighted else {}
    )
    doubts = () if whole else diagnostics.about_sample(reading, estimate, errors, options)
    warnings = chain(
        doubts,
        diagnostics.about_fit(reading, fit, whole),
        diagnostics.about_gain(quality, errors),
        diagnostics.about_weights(reading, estimate, options),
    )
    return replace(
        model,
        **named(fit.parameters),
        warnings=model.warnings + _listed(warnings),
        standard_errors=named(errors.statistical),
        sketch_errors=named(errors.sketching),
        sketch_error_ratio=0.0 if whole else errors.ratio,
        quality={name: _finite(value) for name, value in quality.items()},
        mu_lower_bound=_finite(mu_lower_bound(*rows)) if loss.has_classes else None,
        sketch=model.sketch | {"solver_rows": len(estimate.problem)},
    )


def _listed(warnings: Iterable[tuple[str, str]]) -> list[dict[str, str]]:
    return [{"code": code, "message": message} for code, message in warnings]


def _finite(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(value) + 0.0 if math.isfinite(value) else None  # adding zero turns -0.0 into 0.0
