"""Fits a sketch, from its rows or from its moments, and works out the errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import has_offset
from sketchfit._base.weighted import Floats
from sketchfit._losses import LOSSES, Loss, SmoothLoss
from sketchfit._regression.description import Model, failed, listed, unfitted, with_fit, with_quality
from sketchfit._regression.estimators.bucket_moments import with_buckets
from sketchfit._regression.estimators.estimate import BLUR, ROW, Estimate, Stratum
from sketchfit._regression.estimators.paper import algorithm_1
from sketchfit._regression.estimators.recover import recover
from sketchfit._regression.exact import fit_exact
from sketchfit._regression.inference import diagnostics
from sketchfit._regression.inference.evaluation import evaluate
from sketchfit._regression.inference.quality_errors import quality_errors
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.sandwich import Parts
from sketchfit._regression.inference.scatter import scatter_source
from sketchfit._regression.inference.sketch_errors import SketchErrors, sketch_errors
from sketchfit._regression.inference.standard_errors import standard_errors
from sketchfit._regression.inference.uncertainty import Errors
from sketchfit._regression.long_cholesky import long_cholesky
from sketchfit._regression.options import FitOptions, for_errors, is_quadratic, loss_of, require_options_for
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.cells import Cells
from sketchfit._regression.reading.moments import TableMoments, deviations_of
from sketchfit._regression.reading.samples import TableSample, samples_of
from sketchfit._regression.reading.tables import PeeledTables
from sketchfit._regression.reading.whole import Reading, readings_of
from sketchfit._regression.solvers.compiled import fewest_rows
from sketchfit._regression.solvers.least_squares import solve_moments
from sketchfit._regression.solvers.solve import Fit, solve
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.group_tables import MOST_LEVELS
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch

Samples = Callable[[], Iterable[TableSample]]
"""Gives the real rows of a window, as often as it is called."""


class Solved(NamedTuple):
    estimate: Estimate
    fit: Fit
    errors: SketchErrors


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model, and how it was found."""

    model: Model
    reading: Reading
    options: FitOptions
    errors: Errors | None = None
    _solved: Solved | None = None
    _estimate: Estimate | None = None

    @property
    def moments(self) -> TableMoments | None:
        """The window's moments if the loss is least squares, and otherwise None."""
        return self.reading.moments[0] if self.reading.moments and is_quadratic(self.options) else None

    @property
    def may_gain(self) -> bool:
        """Whether a pilot could improve the coefficients or their standard errors."""
        reading = self.reading
        if reading.shape.cluster_field and not is_quadratic(self.options):
            return reading.pilot is not None or reading.clusters is None
        if reading.is_decided or reading.shape.absorb:
            return False
        return self.moments is None or reading.samples_errors(self.options)

    @property
    def event_warnings(self) -> list[dict[str, str]]:
        return listed(diagnostics.about_events(self.reading))

    def solved(self) -> Solved | None:
        """The general solver's fit on rows, whose basis of medians a pilot needs. None if there is no model."""
        if not self._solved and self.model.status == "ok" and (self._estimate or not self.moments):
            with one_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                return _solve(self.reading, self.options)
        return self._solved

    def estimate(self) -> Estimate | None:
        """Weighted rows that stand for all, even if they have no model. None if there are no rows."""
        if self._estimate and self.options.estimator == "recover":
            return self._estimate
        if _status_of_rows(self.reading, loss_of(self.options)) in ("empty", "no_sample", "invalid_target"):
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
    """Analyses many sketches, which is much faster for small ones. Each gets the bits that it would get alone."""
    for sketch in sketches:
        require_options_for(sketch.shape, options)
    return _analyse_readings(readings_of(sketches, options), options)


def analyse_reading(reading: Reading, options: FitOptions, samples: Samples | None = None) -> Analysis:
    """The standard errors come from the `samples`, if the window has better ones than the reading's own."""
    return _analyse_readings([reading], options, samples)[0]


def _analyse_readings(readings: list[Reading], options: FitOptions, samples: Samples | None = None) -> list[Analysis]:
    loss, found = loss_of(options), dict[int, Analysis]()
    models = [unfitted(reading, options, _status(reading, loss)) for reading in readings]
    with one_thread(), np.errstate(all="ignore"):
        for shape, run in groupby(range(len(readings)), lambda at: readings[at].shape):
            fewest = fewest_rows(shape, options)
            if usual := [at for at in run if models[at].status == "ok" and _has_rows(readings[at], fewest)]:
                fitted = fit_exact([models[at] for at in usual], [readings[at] for at in usual], options)
                found |= {
                    at: Analysis(own, readings[at], options) for at, own in zip(usual, fitted, strict=True) if own
                }
        return [found.get(at) or _in_general(models[at], each, options, samples) for at, each in enumerate(readings)]


def _has_rows(reading: Reading, fewest: float) -> bool:
    return reading.has_every_row and reading.peeled_tables.sampled >= fewest


def _in_general(model: Model, reading: Reading, options: FitOptions, samples: Samples | None) -> Analysis:
    """The path that can fit any window, one at a time."""
    if reading.shape.absorb:
        return _within_levels(model, reading, options)
    if reading.moments and is_quadratic(options):
        return _from_moments(replace(model, exact=not model.warnings), reading, options, reading.moments[0], samples)
    if model.status == "invalid_target":
        message = f"{options.loss} loss needs targets that are {loss_of(options).targets}"
        model.warnings.append({"code": model.status, "message": message})
    if model.status != "ok":
        return Analysis(model, reading, options)
    try:
        if reading.cells and not reading.cells.has_targets:
            return _from_cell_means(model, reading, options, reading.cells)
        return _from_rows(model, reading, options, samples)
    except np.linalg.LinAlgError as error:
        return Analysis(failed(model, error), reading, options)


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


def _status(reading: Reading, loss: Loss) -> str:
    """The status of a window's model, as far as it is known before the fit."""
    if not reading.cells:
        return _status_of_tables(reading.peeled_tables, loss)
    if not len(targets := reading.cells.problem.targets):
        return "empty"
    if not loss.is_valid(targets).all() or _status_of_tables(reading.peeled_tables, loss) == "invalid_target":
        return "invalid_target"
    if loss.has_classes:
        return "ok" if np.ptp(targets) else "single_class"
    return "all_zero" if loss.may_separate and not targets.any() else "ok"


def _status_of_rows(reading: Reading, loss: Loss) -> str:
    """The same, for the rows that `estimate_of` gives."""
    return _status(reading, loss) if reading.complete else _status_of_tables(reading.peeled_tables, loss)


def _status_of_tables(peeled_tables: PeeledTables, loss: Loss) -> str:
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
    if reading.cells and reading.cells.has_targets:
        return Estimate([Stratum(reading.cells.problem)])
    if reading.guided:
        return recover(reading.guided.rest, options, reading.guided.tables, reading.moments, parameters)
    return recover(reading.peeled_tables, options, moments=reading.moments, parameters=parameters)


def _from_rows(model: Model, reading: Reading, options: FitOptions, samples: Samples | None) -> Analysis:
    solved, is_paper = _solve(reading, options), options.estimator == "paper"
    (estimate, fit, sketching), loss = solved, loss_of(options)
    rows = SampledRows.of_fit(fit, loss, estimate.levels == ROW if is_paper else slice(None))
    errors = _errors(
        reading, options, estimate, rows, sketching, None if reading.complete else _parts_of(reading, samples, rows)
    )
    model = with_fit(model, reading, options, estimate, rows, errors, reading.complete)
    if not reading.complete and model.quality and (constant := model.quality["constant"]) is not None:
        found = quality_errors(estimate, fit.predictions, constant, loss, sketching.excess, bool(reading.inherited))
        found["dispersion"] = errors.standard.dispersion.error
        found["weight"] *= bool(reading.inherited or not reading.moments)
        if loss.has_log_link and errors.standard.uncertain.any():  # one row that was not read can outweigh all others
            found |= dict.fromkeys(("loss", "mean_absolute_error", "dispersion"), math.nan)
        model = with_quality(model, {}, found)
    return Analysis(model, reading, options, errors, solved, estimate)


def _from_moments(
    model: Model, reading: Reading, options: FitOptions, moments: TableMoments, samples: Samples | None
) -> Analysis:
    """Least squares. Only the mean absolute error needs the rows, and robust errors that have no sums by group."""
    if moments.is_empty:
        return Analysis(replace(model, status="empty"), reading, options)
    is_offset, loss = has_offset(reading.shape.features), loss_of(options)
    fit, mean = solve_moments(moments, options, is_offset), moments.means[-1] - moments.means[-2] * is_offset
    fit = replace(fit, solution=fit.solution + mean * (np.arange(len(fit.solution)) == 0))
    made_up, none = SampledRows.of_fit(fit, loss), SketchErrors(np.zeros(len(fit.parameters)))
    if reading.levels:
        estimate, figures, doubts = (
            None,
            {"mean_absolute_error": _absolute_error_within(reading, fit)},
            dict[str, float](),
        )
    else:
        estimate, figures, doubts = _estimated_quality(reading, options, fit, mean, ["mean_absolute_error"])
    parts = _parts_of(reading, samples, made_up) if reading.samples_errors(options) else None
    errors = _errors(reading, options, whole := Estimate([Stratum(fit.basis.problem)]), made_up, none, parts)
    model = with_fit(replace(model, status="ok"), reading, options, whole, made_up, errors, is_whole=True)
    return Analysis(with_quality(model, figures | {"constant": mean}, doubts), reading, options, errors, None, estimate)


def _within_levels(model: Model, reading: Reading, options: FitOptions) -> Analysis:
    """Least squares with an intercept for each absorbed level. The fit's own intercept is the mean of those."""
    if (levels := reading.levels) is None:
        advice = "use a field with fewer values, a --key_field, or shorter windows"
        message = f"--absorb {','.join(reading.shape.absorb)} has had more than {MOST_LEVELS:,} values: {advice}"
        warnings = [*model.warnings, {"code": "too_many_levels", "message": message}]
        return Analysis(replace(model, status="failed", exact=False, warnings=warnings), reading, options)
    if not len(levels):
        return Analysis(replace(model, status="empty"), reading, options)
    if levels.within.root is None:
        message = "no rows could have the sums of the absorbed levels: some deletes do not match their rows"
        warnings = [*model.warnings, {"code": "failed", "message": message}]
        return Analysis(replace(model, status="failed", exact=False, warnings=warnings), reading, options)
    return _from_moments(replace(model, exact=not model.warnings), reading, options, levels.within, None)


def _absolute_error_within(reading: Reading, fit: Fit) -> float:
    """The mean absolute error with absorbed levels. It is NaN in a large window, whose sample has no levels."""
    (sums,) = reading.clusters() if reading.clusters else [None]
    if not (sums and reading.levels and isinstance(sums.data, Rows)):
        return math.nan
    rows = reading.levels.demeaned(sums.data, reading.shape)
    weights = rows.signs * (1.0 if rows.weights is None else rows.weights)
    residuals = rows.targets - fit.parameters[0] - rows.features @ fit.parameters[1:]
    return float(weights @ np.abs(residuals) / weights.sum())


def _from_cell_means(model: Model, reading: Reading, options: FitOptions, cells: Cells) -> Analysis:
    """A smooth loss on cells whose targets differ. Only the quality needs the rows."""
    whole, fit = Estimate([Stratum(cells.problem)]), solve(cells.problem, options)
    rows, none = SampledRows.of_fit(fit, loss_of(options)), SketchErrors(np.zeros(len(fit.parameters)))
    errors = _errors(reading, options, whole, rows, none, None)
    quality = (model := with_fit(model, reading, options, whole, rows, errors, is_whole=True)).quality or {}
    constant = quality["constant"] or 0.0
    estimate, figures, doubts = _estimated_quality(reading, options, fit, constant, ["loss", "mean_absolute_error"])
    # The spread within cells adds the same to the loss of any model.
    figures["loss"] = max(figures["loss"], of_means := quality["loss"] or 0.0)
    figures["intercept_only_loss"] = figures["loss"] - of_means + (quality["intercept_only_loss"] or 0.0)
    model = with_quality(model, figures, doubts | {"intercept_only_loss": doubts["loss"]})
    return Analysis(model, reading, options, errors, None, estimate)


def _estimated_quality(
    reading: Reading, options: FitOptions, fit: Fit, constant: float, names: Sequence[str]
) -> tuple[Estimate | None, dict[str, float], dict[str, float]]:
    """Weighted rows near an exact fit, and the figures of its quality that they give, with their errors."""
    loss, unknown = loss_of(options), dict.fromkeys(names, math.nan)
    if _status_of_rows(reading, loss) == "ok":
        with suppress(np.linalg.LinAlgError):
            rows = SampledRows.of_problem(
                (estimate := estimate_of(reading, options, fit.parameters)).problem, fit, loss
            )
            by_row = {
                "loss": loss.values(rows.linear, rows.targets),
                "mean_absolute_error": np.abs(rows.targets - loss.predict(rows.linear)),
            }
            doubts = (
                dict.fromkeys(names, 0.0)
                if reading.complete
                else quality_errors(estimate, rows.linear, constant, loss, 0)
            )
            figures = {name: float(estimate.problem.shares @ by_row[name]) for name in names}
            return estimate, figures, {name: doubts[name] for name in names}
    return None, unknown, dict(unknown)


def _errors(
    reading: Reading,
    options: FitOptions,
    estimate: Estimate,
    rows: SampledRows,
    sketching: SketchErrors,
    parts: Parts | None,
) -> Errors:
    options = for_errors(options, reading.shape)
    if reading.cells and not (reading.moments and is_quadratic(options)):
        rows = SampledRows.of_cells(reading.cells, rows.fit, rows.loss)
    source = scatter_source(reading, options, rows, estimate.problem)
    absorbed = reading.levels.lost_freedom if reading.levels else 0
    return Errors(standard_errors(rows, options, reading.rows, sketching, parts, source, absorbed), sketching)


def _parts_of(reading: Reading, samples: Samples | None, rows: SampledRows) -> Parts:
    """The window's real rows in the basis of the fit. Those of a merge's parts are read anew each time."""
    if samples:
        return lambda: (SampledRows.of(sample, rows.fit, rows.loss) for sample in samples())
    own = [SampledRows.of(sample, rows.fit, rows.loss) for sample in samples_of(reading)]
    return lambda: own


def _solve(reading: Reading, options: FitOptions) -> Solved:
    """Raises `LinAlgError` if the arithmetic breaks down."""
    estimate, complete = estimate_of(reading, options), reading.complete
    if reading.inherited and reading.inherited.has_heavy_rows:
        estimate.problem = replace(estimate.problem, blur=np.full(len(estimate.problem), BLUR))
    if options.standardize and (moments := reading.inherited.moments if reading.inherited else reading.moments):
        estimate.problem = replace(estimate.problem, deviations=deviations_of(moments))
    is_plain = not (complete or reading.guided or reading.shape.weighted or estimate.problem.has_offset)
    if is_plain and is_quadratic(options):
        fit = _solve_with_buckets(estimate.problem, reading.peeled_tables, options)
    else:
        fit = solve(estimate.problem, options, complete=complete, levels=estimate.levels)
    if not all(map(math.isfinite, parameters := fit.parameters.tolist())):
        raise np.linalg.LinAlgError("a coefficient has overflowed")
    if complete:
        return Solved(estimate, fit, SketchErrors(np.zeros(len(parameters))))
    return Solved(estimate, fit, sketch_errors(fit, estimate, options, reading.inherited))


def _solve_with_buckets(rows: Problem, peeled_tables: PeeledTables, options: FitOptions) -> Fit:
    """The fit is then described by the rows alone."""
    both = with_buckets(rows, peeled_tables.tables[0])
    fit = solve(both, options, levels=np.where(np.arange(len(both)) < len(rows), ROW, 0))
    basis = replace(fit.basis, problem=replace(rows, design=fit.basis.problem.design[: len(rows)]))
    return replace(fit, basis=basis, predictions=fit.predictions[: len(rows)], unselected=None)


def warm_up() -> None:
    """Compiles the kernels of fits and evaluations, or loads them from the cache."""
    long_cholesky(np.ones((1, 1)), np.zeros((1, 1)))
    ids, features = np.arange(8), np.arange(8.0)[:, None]
    for name, kind in LOSSES.items():
        if issubclass(kind, SmoothLoss) and not fields(kind):
            sketch, targets = Sketch(Shape(["x"], logistic=kind.has_classes)), ids % 2 + (not kind.has_classes)
            sketch.apply(Rows(hash_ids(ids), np.ones(8, np.int8), features, targets.astype(float)))
            if estimate := analyse(sketch, options := FitOptions(name)).estimate():
                evaluate(estimate, np.zeros(2), None, loss_of(options))
