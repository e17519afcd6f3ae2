"""A fit as the fields of `model.json`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from sketchfit._base.feature_names import OFFSET
from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.estimate import ROW, Estimate
from sketchfit._regression.inference import diagnostics
from sketchfit._regression.inference.levels import level_counts
from sketchfit._regression.inference.quality import mu_lower_bound, quality_of
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.uncertainty import Errors
from sketchfit._regression.options import FitOptions
from sketchfit._regression.reading.whole import Reading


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
    quality_errors: dict[str, float | None] | None = None
    unseen_levels: dict[str, list[str]] = field(default_factory=dict)
    options: dict[str, Any]
    sketch: dict[str, Any]
    pilot: dict[str, Any]
    moments: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def unfitted(reading: Reading, options: FitOptions, status: str) -> Model:
    """All that is known of a model before it is fitted."""
    shape, warnings = reading.shape, listed(diagnostics.about_events(reading))
    return Model(
        status=status,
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


def failed(model: Model, error: Exception) -> Model:
    advice = "look for values, weights or offsets that are far larger than the others"
    warning = {"code": "failed", "message": f"the arithmetic broke down, because {error}: {advice}"}
    return replace(model, status="failed", exact=False, warnings=[*model.warnings, warning])


def with_fit(
    model: Model,
    reading: Reading,
    options: FitOptions,
    estimate: Estimate,
    rows: SampledRows,
    errors: Errors,
    is_whole: bool,
) -> Model:
    """`rows` are the estimate's real ones. `is_whole` says that the coefficients have no error from sketching."""
    fit, loss, levels, scored = rows.fit, rows.loss, level_counts(reading), (rows.linear, rows.targets, rows.weights)

    def named(values: Floats) -> dict[str, Any]:
        intercept, *others = (value + 0.0 if math.isfinite(value) else None for value in values.tolist())
        by_name = zip(reading.shape.features, others, strict=True)
        return {"intercept": intercept, "coefficients": {name: value for name, value in by_name if name != OFFSET}}

    quality = quality_of(
        *scored, loss, None if fit.basis.offsets is None else fit.basis.offsets[estimate.levels == ROW]
    )
    weight = sum(table.weight for table in reading.moments) if reading.moments else estimate.problem.total
    quality |= {"weight": weight} if reading.shape.weighted else {}
    quality |= {"dispersion": errors.standard.dispersion.value} if loss.has_log_link else {}
    warnings = chain(
        () if is_whole else diagnostics.about_sample(reading, estimate, fit, errors, options),
        diagnostics.about_fit(reading, fit, is_whole, levels),
        diagnostics.about_errors(reading, errors, options, weight),
        diagnostics.about_levels(reading, levels),
        diagnostics.about_gain(quality, errors),
        diagnostics.about_weights(reading, estimate, options),
    )
    is_penalised = options.l2 or options.lasso  # then the penalty decides what a level without rows is predicted as
    return replace(
        model,
        **named(fit.parameters),
        exact=model.exact and fit.settled and not fit.basis.unresolved.any(),
        warnings=model.warnings + listed(warnings),
        standard_errors=named(errors.statistical),
        sketch_errors=named(errors.sketching),
        sketch_error_ratio=0.0 if is_whole else errors.ratio,
        quality={name: _finite(value) for name, value in quality.items()},
        mu_lower_bound=_finite(mu_lower_bound(*scored)) if loss.has_classes else None,
        unseen_levels={each.columns.term: each.unseen for each in levels if each.unseen and not is_penalised},
        sketch=model.sketch | {"solver_rows": len(estimate.problem)},
    )


def with_quality(model: Model, figures: Mapping[str, float], errors: Mapping[str, float]) -> Model:
    """The model with these `figures` in its quality, and with each figure's error, which is 0 unless it is given."""
    quality = (model.quality or {}) | {name: _finite(value) for name, value in figures.items()}
    given = (
        name for name, value in (quality | {"mu_lower_bound": model.mu_lower_bound}).items() if type(value) is float
    )
    return replace(model, quality=quality, quality_errors={name: _finite(errors.get(name, 0.0)) for name in given})


def listed(warnings: Iterable[tuple[str, str]]) -> list[dict[str, str]]:
    return [{"code": code, "message": message} for code, message in warnings]


def _finite(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(value) + 0.0 if math.isfinite(value) else None  # adding zero turns -0.0 into 0.0
