"""Fits a sketch, and describes the result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from transforms.regression.options import FitOptions
from transforms.regression.problem import Floats, Problem
from transforms.regression.readout import read
from transforms.regression.solve import row_losses, solve
from transforms.sketch import wire
from transforms.sketch.sketch import Sketch

__all__ = ["Model", "fit_rows", "fit_sketch", "mean_loss"]


@dataclass(frozen=True)
class Model:
    fields: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return self.fields


def fit_sketch(sketch: Sketch, options: FitOptions) -> Model:
    buckets, shape = sketch.buckets(), sketch.shape
    readout = read(buckets)
    parts = [t.problem(t.sample, t.repeats * (1 + t.hidden / max(t.repeats.sum(), 1))) for t in readout.tables]
    problem = Problem.concatenate(parts)
    status = "empty" if not len(problem) else "single_class" if not all(map(len, parts)) else "ok"
    parameters = solve(problem, options).parameters.tolist() if status == "ok" else None
    found = {"duplicate_ids": readout.duplicates, "orphan_events": readout.orphans}
    return Model(
        {
            "status": status,
            "loss": options.loss,
            "intercept": parameters[0] if parameters else None,
            "coefficients": dict(zip(shape.features, parameters[1:], strict=True)) if parameters else None,
            "rows": sketch.rows,
            "exact": readout.complete and not any(found.values()),
            "warnings": [{"code": code, "message": f"{count} seen"} for code, count in found.items() if count],
            "standard_errors": None,
            "sketch_errors": None,
            "quality": None,
            "mu_lower_bound": None,
            "options": options.settings(),
            "sketch": {
                "stored_rows": len(buckets),
                "bytes": len(buckets) * shape.bucket_bytes,
                "digest": wire.digest(buckets),
                "sampled_rows": readout.sampled,
                "solver_rows": len(problem),
                **{name: getattr(shape, name) for name in ("buckets", "copies", "level_ratio", "seed")},
            },
        }
    )


def fit_rows(features: Floats, targets: Floats, options: FitOptions, weights: Floats | None = None) -> Floats:
    """The intercept, then the coefficients, of a fit on plain arrays."""
    weights = np.ones(len(targets)) if weights is None else weights
    return solve(Problem.of_rows(features, np.asarray(targets, float), weights), options).parameters


def mean_loss(
    features: Floats, targets: Floats, options: FitOptions, parameters: Floats, weights: Floats | None = None
) -> float:
    """What a fit minimises, penalties included, at `parameters`: the intercept, then the coefficients."""
    parameters = np.asarray(parameters, float)
    losses = row_losses(parameters[0] + features @ parameters[1:], targets, options)
    mean = np.average(losses, weights=weights)
    variance = np.average((losses - mean) ** 2, weights=weights) if options.variance_penalty else 0
    return float(mean + (options.variance_penalty * variance + options.l2 * parameters[1:] @ parameters[1:]) / 2)
