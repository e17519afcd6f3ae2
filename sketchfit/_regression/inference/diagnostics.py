"""The warnings that a model can carry."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.feature_names import has_offset
from sketchfit._regression.estimators.estimate import Estimate
from sketchfit._regression.inference.uncertainty import Errors
from sketchfit._regression.options import FitOptions, is_quadratic, loss_of
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.solvers.solve import Fit
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.shape import Shape

Warnings = Iterator[tuple[str, str]]

_ROWS_FOR_EACH_COEFFICIENT = 10
_NAMES_SHOWN = 5
_TINY = 2.0 ** (16 - FRACTION_BITS)  # a smaller value keeps fewer than five digits


def about_events(reading: Reading) -> Warnings:
    """What keeps a fit on every row from being exact."""
    peeled_tables, shape = reading.peeled_tables, reading.shape
    scope = "" if peeled_tables.complete else " (only a sample was checked, so there are probably more)"
    if peeled_tables.duplicates:
        effect = "rows that share an id are averaged, which can make slopes far too large"
        remedy = "pass --id_field '' if the id is not each row's own, or --upsert if a later row replaces an earlier"
        yield "duplicate_ids", f"ids inserted more than once: {peeled_tables.duplicates}{scope}; {effect}: {remedy}"
    if peeled_tables.orphans:
        cause = "its insert is missing or in another window, or a delete's values differ from the row's"
        yield "orphan_events", f"ids with a correction but no row: {peeled_tables.orphans}{scope}; {cause}"
    if any(tiny := [0 < largest < _TINY for largest in reading.largest.tolist()]):
        names = _listed([*shape.features, *_other_columns(shape)], np.array(tiny))
        cause = f"sums are kept to {2.0**-FRACTION_BITS:.1e}, so these columns lose most of their digits"
        yield "tiny_values", f"{cause}: {names}; multiply them by a power of ten"


def about_sample(reading: Reading, estimate: Estimate, errors: Errors, options: FitOptions) -> Warnings:
    """For a fit that has an error from sketching."""
    features, wanted = reading.shape.features, _ROWS_FOR_EACH_COEFFICIENT * (1 + len(reading.shape.features))
    if is_quadratic(options):
        yield "no_moments", f"least squares is estimated from a sample, and is not exact: {reading.why_no_moments}"
    if reading.sampled < wanted:
        counts = f"{reading.sampled} rows for {len(features) + 1} coefficients"
        yield "small_sample", f"the sketch gave only {counts}: raise --buckets"
    elif reading.shape.weighted and not reading.inherited and (cause := _unevenness(reading, estimate, wanted)):
        remedy = "raise --buckets" if reading.pilot else "use --precise"
        yield "uneven_weights", f"{cause}, so the model, its errors and its quality cannot be trusted; {remedy}"
    if (
        loss_of(options).has_log_link
        and not reading.inherited
        and (share := _share_of_variance(reading, estimate)) < 0.5
    ):
        cause = f"the rows read from the sketch lack the largest targets, and have only {share:.0%} of their variance"
        yield "heavy_tails", f"{cause}, so the errors may be too small; use --precise"
    if errors.thin is not None and (names := _listed(["the intercept", *features], errors.thin)):
        cause = "so few of the rows that decide them were read from the sketch that their sketch errors are unknown"
        yield "thin_sample", f"{cause}: {names}; use --precise, or raise --buckets"


def _share_of_variance(reading: Reading, estimate: Estimate) -> float:
    """With a pilot, the large targets that matter have been read."""
    if reading.guided or not reading.moments or not (variance := reading.moments[0].covariance[-1, -1]) > 0:
        return 1
    return estimate.problem.shares @ (estimate.problem.targets - reading.moments[0].means[-1]) ** 2 / variance


def _unevenness(reading: Reading, estimate: Estimate, wanted: int) -> str | None:
    weights = estimate.problem.weights
    doubts = estimate.per_row(lambda sample: np.where(sample.blur > 0, 1, 1 - sample.chances))
    if (rows := weights.sum() ** 2 / (doubts @ weights**2)) < wanted:
        return f"the weights are so uneven that the sketch's sample counts for only {rows:.0f} rows"
    share = weights.sum() / sum(table.weight for table in reading.moments) if reading.moments else 1
    return f"the rows read from the sketch have {share:.0%} of the window's weight" if abs(share - 1) > 0.1 else None


def about_weights(reading: Reading, estimate: Estimate, options: FitOptions) -> Warnings:
    """Weights count as rows, so shares that add up to 1 leave no standard errors, or far too large ones."""
    total, wanted = estimate.problem.total, _ROWS_FOR_EACH_COEFFICIENT * (1 + len(reading.shape.features))
    if reading.shape.weighted and not options.robust_errors and total < min(wanted, reading.rows / 10):
        cause = f"the weights add up to {total:.3g}, and the standard errors take that for the number of rows"
        yield "small_weights", f"{cause}: pass --robust_errors, for which their scale does not matter"


def about_gain(quality: Mapping[str, Any], errors: Errors) -> Warnings:
    """A fit flatters the sample that it was fitted on by as much as it loses on all rows."""
    loss, constant = quality["loss"] + 2 * errors.excess, quality["intercept_only_loss"]
    if loss >= constant * (1 - 1e-13) > 0:
        message = f"its loss is {loss:.6g}, and that of a constant {constant:.6g}"
        blame = ", with the sketch's error counted in; use --precise, or raise --buckets" * (errors.excess > 0)
        yield "no_better_than_constant", f"the model predicts no better than a constant: {message}{blame}"


def about_fit(reading: Reading, fit: Fit, whole: bool) -> Warnings:
    features, scope = reading.shape.features, "the rows" if whole else "the rows read from the sketch"
    if reading.complete and (rows := len(fit.basis.problem)) < (wanted := 1 + len(features) - has_offset(features)):
        yield "few_rows", f"{rows} rows cannot determine {wanted} coefficients"
    # A value that is never missing has an indicator all the same.
    if names := _listed(features, fit.basis.redundant & ~_are_indicators(reading.shape)):
        yield "collinear", f"constant in {scope}, or a combination of earlier features, and so set to 0: {names}"
    if fit.is_separated:
        remedy = "so some coefficients have no finite best value, and their size means nothing; --l2 bounds them"
        what = "the classes" if reading.shape.logistic else "targets that are all 0 from the others"
        yield "separable", f"the features separate {what} in some or all of {scope}, {remedy}"
    if not fit.settled:
        yield "not_converged", "the solver stopped before it had settled; the coefficients are its last step"


def _listed(names: Sequence[str], chosen: NDArray[np.bool_]) -> str:
    names = [name for name, is_chosen in zip(names, chosen.tolist(), strict=True) if is_chosen]
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)


def _are_indicators(shape: Shape) -> NDArray[np.bool_]:
    has_any = '"missing":"indicator"' in shape.encoding
    return np.array([has_any and name.startswith("missing(") for name in shape.features])


def _other_columns(shape: Shape) -> list[str]:
    try:
        encoding = dict(json.loads(shape.encoding))
    except (ValueError, TypeError):  # a shape that was made by hand
        encoding = {}
    roles = ["label"] * (not shape.logistic) + ["weight"] * shape.weighted
    return [str(encoding.get(role) or f"the {role}") for role in roles]
