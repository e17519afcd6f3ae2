"""Describes a fit as the fields of `model.json`.

A `Reading` is what was read out of the window's sketch, and an `Estimate` is the weighted rows that were fitted. A
sketch error is how far a number is likely to be from its value in a fit on all rows. `_snapshots/fields.py` describes
every field.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from sketchfit._base.codes import Status, WarningCode
from sketchfit._base.feature_names import has_offset
from sketchfit._base.triangles import packed_roots
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss
from sketchfit._regression.balance import balance_of
from sketchfit._regression.estimators.estimate import ROW, Estimate
from sketchfit._regression.inference import diagnostics
from sketchfit._regression.inference.levels import level_counts
from sketchfit._regression.inference.quality import mu_lower_bounds, qualities_of
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.scatter import Clusters
from sketchfit._regression.inference.uncertainty import Errors
from sketchfit._regression.options import FitOptions, for_errors
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.segments import Segments
from sketchfit._regression.solvers.constant import best_constant
from sketchfit._sketch.shape import Shape

_OMITTED_IF_NONE = "cells", "clusters", "absorbed", "shrinkage"


@dataclass(kw_only=True)
class Model:
    """The fields of `model.json` that follow from the sketch and the options, as finite JSON values."""

    status: Status
    loss: str
    intercept: float | None = None
    coefficients: dict[str, float] | None = None
    rows: int
    exact: bool
    warnings: list[dict[str, str]] = field(default_factory=list)
    standard_errors: dict[str, Any] | None = None
    sketch_errors: dict[str, Any] | None = None
    sketch_error_ratio: float | None = None
    covariance: dict[str, str | None] | None = None
    balance: dict[str, Any] | None = None
    quality: dict[str, Any] | None = None
    mu_lower_bound: float | None = None
    """For two classes, a lower bound on μ, which measures how large a sketch they need for a good fit."""
    quality_errors: dict[str, float | None] | None = None
    unseen_levels: dict[str, list[str]] = field(default_factory=dict)
    options: dict[str, Any]
    sketch: dict[str, Any]
    pilot: dict[str, Any]
    """Whether an earlier model (a pilot) guided which rows the sketch sampled."""
    moments: dict[str, Any]
    """Whether the fit used the exact sums of the products of every two columns."""
    cells: dict[str, Any] | None = None
    """Whether a large window was fitted on its distinct rows (its cells)."""
    clusters: dict[str, Any] | None = None
    absorbed: dict[str, Any] | None = None
    shrinkage: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        fields = dict(vars(self))
        for name in _OMITTED_IF_NONE:
            if fields[name] is None:
                del fields[name]
        return fields


class Figures(NamedTuple):
    """The numbers of one fit. Each list has the intercept's value first, and comes from `json_values`."""

    parameters: list[float | None]
    standard_errors: list[float | None]
    sketch_errors: list[float | None]
    quality: dict[str, Any]
    mu_lower_bound: float | None
    weight: float
    """The sum of the window's weights."""
    dispersion: float
    solver_rows: int
    """The number of rows that the solver was given."""
    balance: list[float | None] | None
    """The effective share of the rows or clusters that determine each parameter, for robust or clustered errors."""
    standard_root: str | None
    """The covariance of the standard errors as a triangle R for which it is RᵀR, encoded by `packed_roots`."""
    sketch_root: str | None = None
    """The covariance of the sketch errors, in the same form."""


def unfitted(reading: Reading, options: FitOptions, status: Status) -> Model:
    """A model without coefficients: the fields that are known before the fit."""
    shape, warnings = reading.shape, listed(diagnostics.about_events(reading))
    return Model(
        status=status,
        loss=options.loss,
        rows=reading.rows,
        exact=reading.determines_fit and not warnings,
        warnings=warnings,
        options=options.settings(),
        sketch={
            "stored_rows": reading.stored_rows,
            "bytes": reading.stored_rows * shape.bucket_bytes,
            "digest": reading.digest,
            "sampled_rows": reading.sampled,
            "solver_rows": 0,
            "buckets": shape.buckets,
            "copies": shape.copies,
            "level_ratio": shape.level_ratio,
            "seed": shape.seed,
        },
        pilot=reading.about_pilot(),
        moments=reading.about_moments(),
        cells=reading.about_cells(),
        clusters=_about_clusters(shape, None) if shape.cluster_field else None,
        absorbed={"field": ",".join(shape.absorb), "levels": reading.levels and len(reading.levels)}
        if shape.absorb
        else None,
    )


def _about_clusters(shape: Shape, clusters: Clusters | None) -> dict[str, Any]:
    """A snapshot's field `clusters`. Without a cluster field, each row counts as a cluster.

    `count` and `groups` are both the number of clusters, unless there were so many that they were merged (folded) into
    fewer groups. Then `groups` is the number of those, and `count` is None.
    """
    groups = clusters.groups if clusters and not clusters.fault else None
    count = None if clusters and clusters.is_folded else groups
    return {"field": ",".join(shape.cluster_field) or None, "count": count, "groups": groups}


def failed(model: Model, error: Exception) -> Model:
    """The model with the status `failed`, and a warning that gives this numerical error."""
    advice = "look for values, weights or offsets that are far larger than the others"
    warnings = listed([("failed", f"the arithmetic broke down, because {error}: {advice}")])
    return replace(model, status="failed", exact=False, warnings=model.warnings + warnings)


def with_fit(
    model: Model,
    reading: Reading,
    options: FitOptions,
    estimate: Estimate,
    rows: SampledRows,
    errors: Errors,
    is_whole: bool,
) -> Model:
    """Fills in an `unfitted` model with a fit's coefficients, errors, quality and warnings.

    `rows` are the estimate's real rows. They leave out the buckets (sums of rows) that `--estimator paper`, the method
    of Munteanu, Omlor and Woodruff, fits as if they were rows. `is_whole` says that the fit has no sketch error.
    """
    fit, loss, levels, segments = rows.fit, rows.loss, level_counts(reading), Segments([len(rows.linear)])
    shares = segments.shares(rows.weights)
    offsets = None if fit.basis.offsets is None else fit.basis.offsets[estimate.levels == ROW]
    scored, constant = (rows.linear, rows.targets, shares, segments), best_constant(loss, rows.targets, shares, offsets)
    (quality,) = qualities_of(*scored, loss, np.array([constant]), offsets)
    weight = sum(table.weight for table in reading.moments) if reading.moments else estimate.problem.total
    warnings = chain(
        () if is_whole else diagnostics.about_sample(reading, estimate, fit, errors, options),
        diagnostics.about_fit(reading, fit, is_whole, levels),
        diagnostics.about_errors(reading, errors, for_errors(options, reading.shape), weight),
        diagnostics.about_levels(reading, levels),
        diagnostics.about_gain(quality, errors.sketch.excess),
        diagnostics.about_weights(reading, estimate.problem.total, for_errors(options, reading.shape)),
    )
    parameters, statistical, sketching = map(json_values, (fit.parameters, errors.statistical, errors.sketching))
    mu = json_values(mu_lower_bounds(*scored))[0] if loss.has_classes else None
    dispersion, solver_rows = errors.standard.dispersion.value, len(estimate.problem)
    roots = (
        None if own is None else packed_roots(own[None])[0] for own in (errors.statistical_root, errors.sketching_root)
    )
    clusters, balance = errors.standard.clusters, None
    if reading.shape.cluster_field:
        balance = json_values(
            np.full(len(parameters), np.nan) if not clusters or clusters.balances is None else clusters.balances
        )
    elif options.robust_errors:
        balance = json_values(balance_of(fit.basis, reading))
    figures = Figures(parameters, statistical, sketching, quality, mu, weight, dispersion, solver_rows, balance, *roots)
    is_penalised = options.l2 or options.lasso  # then the penalty decides what a level without rows is predicted as
    return replace(
        with_figures(model, reading.shape, loss, figures, warnings),
        exact=model.exact and fit.settled and not fit.basis.unresolved.any(),
        clusters=_about_clusters(reading.shape, clusters) if clusters else model.clusters,
        sketch_error_ratio=0.0 if is_whole else errors.ratio,
        unseen_levels={each.columns.term: each.unseen for each in levels if each.unseen and not is_penalised},
    )


def with_figures(model: Model, shape: Shape, loss: Loss, figures: Figures, warnings: diagnostics.Warnings) -> Model:
    """Fills in an `unfitted` model with the numbers of its fit, and appends these warnings."""
    names = shape.features[:-1] if has_offset(shape.features) else shape.features

    def named(values: list[float | None]) -> dict[str, Any]:
        return {"intercept": values[0], "coefficients": dict(zip(names, values[1:], strict=False))}

    quality = figures.quality | ({"weight": figures.weight} if shape.weighted else {})
    quality |= {"dispersion": figures.dispersion} if loss.has_linked_target else {}
    roots = {"standard_root": figures.standard_root, "sketch_root": figures.sketch_root}
    fitted: dict[str, Any] = named(figures.parameters) | {
        "warnings": model.warnings + listed(warnings),
        "standard_errors": named(figures.standard_errors),
        "sketch_errors": named(figures.sketch_errors),
        "sketch_error_ratio": 0.0,
        "covariance": roots if any(roots.values()) else None,
        "balance": figures.balance and named(figures.balance),
        "quality": {name: _finite(value) for name, value in quality.items()},
        "mu_lower_bound": figures.mu_lower_bound,
        "sketch": model.sketch | {"solver_rows": figures.solver_rows},
    }
    return Model(**vars(model) | fitted)


def with_quality(model: Model, figures: Mapping[str, float], errors: Mapping[str, float]) -> Model:
    """The model with these `figures` in its quality, and with each figure's error, which is 0 unless it is given."""
    quality = (model.quality or {}) | {name: _finite(value) for name, value in figures.items()}
    given = (
        name for name, value in (quality | {"mu_lower_bound": model.mu_lower_bound}).items() if type(value) is float
    )
    return replace(model, quality=quality, quality_errors={name: _finite(errors.get(name, 0.0)) for name in given})


def listed(warnings: Iterable[tuple[WarningCode, str]]) -> list[dict[str, str]]:
    """Converts pairs of a code and a message to a snapshot's list of warnings."""
    return [{"code": code, "message": message} for code, message in warnings]


def json_values(values: Floats) -> Any:
    """An array as nested lists, with None for any value that is not finite, and without -0.0."""
    is_finite, values = np.isfinite(values), values + 0.0
    return (values if is_finite.all() else np.where(is_finite, values.astype(object), np.array(None))).tolist()


def _finite(value: Any) -> Any:
    """Replaces a float that is not finite by None. Values of other types are returned as they are."""
    if not isinstance(value, float):
        return value
    return float(value) + 0.0 if math.isfinite(value) else None  # adding zero turns -0.0 into 0.0
