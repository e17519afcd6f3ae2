"""Fits keys under their window's prior for `--shrink_keys`, and describes each fit as a snapshot's fields.

The prior is a normal distribution of the keys' coefficients, which `learner.py` learns. A key's "own" fit is the one
without the prior. A `Reading` is the rows and sums that were read out of the key's sketch, and an `Analysis` is a model
with the reading that it was fitted on. A sketch error is how far an estimate is likely to be from its value in a fit on
all rows. To shrink a key is to fit it under the prior.

## Shrinking keys

With [`--shrink_keys`](docs/guides/keys.md), each key's intercept and coefficients b have the prior N(m, s Σ), and its
model minimises

> total loss / φ + (b − m)ᵀ (s Σ)⁻¹ (b − m) / 2

- **The mean m and the covariance Σ** are learnt from the window's keys, by restricted maximum likelihood in Laplace's
  approximation. A window with far fewer rows than those before it reuses the previous prior.
- **The scale s** is whichever of 1, 0.5, 0.2, 0.05 and 0.001 has best predicted later windows, with recent ones
  counting most. It is 1 in the first window and in cumulative windows.
- **The dispersion φ** measures how much a key's rows vary around its model. It is a weighted mean of the key's own
  dispersion and that of all keys. It is 1 for logistic loss, and for counts and trials unless all keys together have a
  dispersion over 1.2. If the weights average under 0.9, it is learnt for every loss.

If H is the Hessian of total loss / φ, the posterior's covariance is (H + (s Σ)⁻¹)⁻¹, plus the error of m. A snapshot's
`shrinkage.share` is the trace of that inverse times (s Σ)⁻¹, over the number of parameters.

Two kinds of key are shrunk less. A key with 300 rows or more for each coefficient is moved by at most one standard
error from the fit to its own rows. And the prior is weakened for an outlier, whose own fit is much further from m than
the prior predicts. With overdispersed counts no key is treated as an outlier, because one extreme row could make it
look like one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from sketchfit._base.limits import MOST_IN_COVARIANCE
from sketchfit._base.triangles import packed_roots
from sketchfit._base.weighted import Floats
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.description import Figures, Model, failed, json_values, unfitted, with_figures
from sketchfit._regression.inference.diagnostics import NOT_CONVERGED
from sketchfit._regression.inference.quality import mu_lower_bounds, qualities_of
from sketchfit._regression.model import analyse_all, analyse_reading
from sketchfit._regression.options import FitOptions, smooth_loss_of
from sketchfit._regression.reading.tables import stacked
from sketchfit._regression.reading.whole import Reading, readings_of
from sketchfit._regression.segments import Segments
from sketchfit._regression.shrinking.key_rows import KeyRows, rows_standing_for
from sketchfit._regression.shrinking.posterior import modes_of
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._regression.solvers.constant import best_constant
from sketchfit._regression.status import WITH_ROWS, status_of
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.sketch import Sketch

# The warnings of a key's own fit that do not hold for its shrunk one.
_DROPPED_WARNINGS = {"few_rows", "collinear", "absent_baseline", "ill_conditioned", "separable", "not_converged"}
_DROPPED_WARNINGS |= {"no_better_than_constant", "overdispersed", "small_weights"}


def analyse_keys(sketches: Sequence[Sketch], priors: Sequence[Prior | None], options: FitOptions) -> list[Analysis]:
    """Fits each sketch under its prior, or in the usual way if it has none."""
    found: list[Analysis] = []
    for prior, run in groupby(zip(sketches, priors, strict=True), lambda pair: pair[1]):
        own = [sketch for sketch, _ in run]
        found += shrink(readings_of(own, options), prior, options) if prior else analyse_all(own, options)
    return found


def shrink(readings: Sequence[Reading], prior: Prior, options: FitOptions) -> list[Analysis]:
    """Fits some keys of one window under its prior. Those of which every row is known are fitted in one batch."""
    loss = smooth_loss_of(options)
    usable = [each for each in readings if status_of(each, loss) in WITH_ROWS]
    found: dict[Reading, Analysis] = {}
    if exact := [each for each in usable if each.has_every_row]:
        with one_thread(), np.errstate(all="ignore"):
            rows = KeyRows.of(*stacked([each.peeled_tables for each in exact]), [each.rows for each in exact], loss)
            models = _models(rows, exact, [unfitted(each, options, "ok") for each in exact], prior)
            found = {each: Analysis(model, each, options) for each, (model, _) in zip(exact, models, strict=True)}
    found |= {each: _shrink_large(analyse_reading(each, options), prior) for each in usable if each not in found}
    return [found.get(each) or analyse_reading(each, options) for each in readings]


def shrink_analysed(own: Analysis, prior: Prior) -> Analysis:
    """Shrinks a key that already has a fit of its own."""
    if not own.reading.has_every_row:
        return _shrink_large(own, prior)
    (shrunk,) = shrink([own.reading], prior, own.options)
    return replace(shrunk, model=replace(shrunk.model, rows=own.model.rows, sketch=own.model.sketch))


def _shrink_large(own: Analysis, prior: Prior) -> Analysis:
    """Shrinks a key whose rows are not all known. It keeps its own fit's warnings and part of its sketch error."""
    reading, options, before = own.reading, own.options, own.model
    if before.status not in WITH_ROWS:
        return own
    warnings = [each for each in before.warnings if each["code"] not in _DROPPED_WARNINGS]
    start = replace(before, status="ok", warnings=warnings, unseen_levels={}, clusters=None)
    with one_thread(), np.errstate(all="ignore"):
        try:
            problem = rows_standing_for(reading, options)
            rows = KeyRows.of(problem, Segments([len(problem)]), [reading.rows], smooth_loss_of(options))
            ((model, kept),) = _models(rows, [reading], [start], prior, _hidden_pearson(rows, own))
        except np.linalg.LinAlgError as error:
            return Analysis(failed(unfitted(reading, options, "failed"), error), reading, options)
        if model.status == "ok" and before.sketch_error_ratio != 0 and not reading.determines_fit:
            model = _with_sketch_errors(model, own, kept)
    if (
        model.standard_errors
        and before.standard_errors
        and any(each["code"] == "uncertain_errors" for each in warnings)
    ):
        model = _with_null_errors_of(model, before)
    if model.quality and before.quality and not reading.complete:  # the key's own fit estimated these figures better
        figures = {name: before.quality[name] for name in ("intercept_only_loss", "constant")}
        if reading.cells or own.moments:
            lost = rows.losses(_own_linear(rows, before))[0] / rows.totals[0]
            figures["loss"] = before.quality["loss"] and before.quality["loss"] + model.quality["loss"] - lost
            figures |= {
                name: before.quality[name] for name in ("mean_absolute_error", "dispersion") if name in before.quality
            }
        model = replace(model, quality=model.quality | figures)
    return replace(own, model=model) if before.status == "ok" else Analysis(model, reading, options)


def _with_null_errors_of(model: Model, own: Model) -> Model:
    """Sets each standard error of the shrunk `model` to None where that of the key's `own` fit is None."""
    assert model.standard_errors and own.standard_errors
    theirs, ours = own.standard_errors, model.standard_errors
    others = {name: theirs["coefficients"][name] and error for name, error in ours["coefficients"].items()}
    errors = {"intercept": theirs["intercept"] and ours["intercept"], "coefficients": others}
    return replace(model, standard_errors=errors, sketch_error_ratio=own.sketch_error_ratio)


def _own_linear(rows: KeyRows, model: Model) -> Floats:
    """Each row's linear prediction by this model."""
    return rows.linear(np.array([[model.intercept, *(model.coefficients or {}).values()]], float))


def _hidden_pearson(rows: KeyRows, own: Analysis) -> float:
    """The part of a key's Pearson χ² that `rows` cannot show, or 0.

    A large window may be fitted on cells, each of which is the mean of all rows with equal features. That hides the
    spread within each cell, so this recovers it from the dispersion of the key's own fit.
    """
    cells, dispersion = own.reading.cells, (own.model.quality or {}).get("dispersion")
    if not cells or cells.one_target_each or not dispersion:
        return 0.0
    count = rows.counts[0] if rows.loss.has_trials else rows.totals[0]
    return max(dispersion * (count - rows.width) - rows.pearson(_own_linear(rows, own.model))[0], 0.0)


def _with_sketch_errors(model: Model, own: Analysis, kept: Floats) -> Model:
    """Derives the shrunk model's sketch errors from those of the key's own fit.

    The matrix `kept` maps a change in the own fit to the resulting change in the shrunk fit.
    """
    names, root = [*(model.coefficients or ())], own.errors.sketching_root if own.errors else None
    if root is None or own.errors is None or not np.isfinite(root).all():
        errors, packed = np.full(1 + len(names), np.nan), None
    else:
        errors, (packed,) = np.linalg.norm(root @ kept.T, axis=0), packed_roots((root @ kept.T)[None])
        thin = own.errors.sketch.thin
        errors[[] if thin is None else thin[: len(errors)]] = np.nan
    assert model.standard_errors is not None
    standard = [model.standard_errors["intercept"], *model.standard_errors["coefficients"].values()]
    intercept, *others = json_values(errors)
    return replace(
        model,
        sketch_errors={"intercept": intercept, "coefficients": dict(zip(names, others, strict=True))},
        sketch_error_ratio=json_values((errors / np.array(standard, float)).max(keepdims=True))[0],
        covariance=model.covariance and model.covariance | {"sketch_root": packed},
    )


def _models(
    rows: KeyRows, readings: Sequence[Reading], unfinished: Sequence[Model], prior: Prior, hidden: float = 0.0
) -> Iterator[tuple[Model, Floats]]:
    """Fits the keys under the prior, and fills in their `unfinished` models.

    Yields each model, and the matrix that maps a change in the key's own fit to the change in the shrunk one. `hidden`
    is the result of `_hidden_pearson`.
    """
    loss, axes, segments, shape = rows.loss, prior.axes, rows.segments, readings[0].shape
    scaled = replace(rows.around(np.array(prior.mean), axes), hidden_pearson=hidden)
    modes = modes_of(scaled, prior.noise, scale=prior.scale)
    linear, strengths = scaled.linear(modes.coefficients), modes.strengths[:, None, None]
    information = np.nan_to_num(scaled.information(linear) / modes.dispersions[:, None, None])
    curvatures, turns = np.linalg.eigh(information)
    halves = turns / np.sqrt(curvatures.clip(min=0)[:, None] + strengths)
    borrowed = strengths * halves @ halves.mT  # the share of each key's fit that the prior decides
    # The prior's mean is itself an estimate. Its error adds to the key's, in proportion to what the key has `borrowed`.
    roots = np.concatenate([halves.mT, prior.mean_axes @ borrowed], axis=1) @ axes
    parameters = np.array(prior.mean) + (modes.coefficients[:, None] @ axes)[:, 0]
    kept = axes.T @ (np.eye(rows.width) - borrowed) @ np.linalg.inv(axes).T

    scored, offsets = (linear, rows.targets, segments.shares(rows.weights), segments), None
    constants = rows.constants
    if rows.offsets.any():
        offsets, pairs = rows.offsets, zip(constants, segments.slices, strict=True)
        constants = np.array(
            [
                best_constant(loss, rows.targets[own], scored[2][own], rows.offsets[own])
                if np.isfinite(first)
                else first
                for first, own in pairs
            ]
        )
    counts = rows.counts if loss.has_trials else rows.totals
    dispersions = scaled.pearson(linear) / (counts - rows.width + np.trace(borrowed, axis1=1, axis2=2)).clip(0)
    columns = zip(
        json_values(parameters),
        json_values(np.linalg.norm(roots, axis=1)),
        packed_roots(roots) if rows.width <= 1 + MOST_IN_COVARIANCE else [None] * len(segments),
        qualities_of(*scored, loss, constants, offsets),
        json_values(mu_lower_bounds(*scored)) if loss.has_classes else [None] * len(segments),
        (np.trace(borrowed, axis1=1, axis2=2) / rows.width).clip(0, 1).tolist(),
        rows.totals.tolist(),
        dispersions.tolist(),
        segments.lengths.tolist(),
        modes.is_settled.tolist(),
        strict=True,
    )
    zeros: list[float | None] = [0.0] * rows.width
    about = {"scale": prior.scale, "keys": prior.keys, "window": prior.window.to_dict() if prior.window else None}
    for model, column, moved in zip(unfinished, columns, kept, strict=True):
        values, errors, root, quality, mu, share, weight, dispersion, solver_rows, is_settled = column
        if None in values:
            yield failed(model, ArithmeticError("a coefficient has overflowed")), moved
            continue
        figures = Figures(values, errors, zeros, quality, mu, weight, dispersion, solver_rows, None, root)
        model.shrinkage, model.exact = {"share": share, **about}, model.exact and is_settled
        yield with_figures(model, shape, loss, figures, iter([] if is_settled else [NOT_CONVERGED])), moved
