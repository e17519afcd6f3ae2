"""Finds the warnings that a model can carry. Each `about_*` function yields pairs of a code and a message.

A large sketch holds buckets, which are sums of rows. A `Reading` is what was read out of the window's sketch, and its
peeled tables are the rows that could be recovered from the buckets: the sample. An `Estimate` is the weighted rows that
were fitted, and a row's `chances` are its probability of being sampled. The moments are exact sums of products of
columns, the cells are the window's distinct rows, and a pilot is an earlier model that guided the sample.
`reading.levels` are the values of `--absorb` (fixed effects), and any other level is one value of a category.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.codes import WarningCode
from sketchfit._base.feature_names import has_offset
from sketchfit._base.levels import OTHERS
from sketchfit._base.limits import ERRORS_WITHIN
from sketchfit._base.messages import counted
from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.estimators.calibration import LIMIT
from sketchfit._regression.estimators.estimate import Estimate
from sketchfit._regression.inference.dispersion import Dispersion
from sketchfit._regression.inference.levels import LevelCounts
from sketchfit._regression.inference.scatter import NO_SUMS, NOT_NESTED, Clusters
from sketchfit._regression.inference.uncertainty import Errors
from sketchfit._regression.options import FitOptions, is_quadratic, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.whole import Reading
from sketchfit._regression.solvers.solve import Fit
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.shape import Shape

Warnings = Iterator[tuple[WarningCode, str]]

NOT_CONVERGED: Final = "not_converged", "the solver stopped before it had settled; the coefficients are its last step"

_ROWS_FOR_EACH_COEFFICIENT = 10  # a sample with fewer is too small
_NAMES_SHOWN = 5
_OVERDISPERSED = 1.2  # the standard errors are then a tenth too small
_NOISE = 6.0  # a sum that is off by more than this many standard deviations is not put down to chance
_FEW_CLUSTERS = 30
_DOMINANT_ROWS, _DOMINANT = 0.1, 0.25  # one cluster's share of the rows, and of the information on a coefficient
_UNEVEN = 3  # a dominant cluster must also have over this many times an equal share
_MANY_POOLED = 0.05  # the share of the rows in the level `*` from which it gets a warning
_ROUNDING = 5e-14  # if a feature's spread is under this share of its mean, rounding changes it by 1% or more
_TINY = 2.0 ** (16 - FRACTION_BITS)  # a smaller value keeps fewer than five digits


def about_events(reading: Reading) -> Warnings:
    """Warnings about the input that keep even a fit on every row from being exact.

    They are for duplicate ids, orphans (deletes or changes of rows that the window lacks), and tiny values.
    """
    peeled_tables, shape = reading.peeled_tables, reading.shape
    scope = "" if peeled_tables.complete else " (only a sample was checked, so there are probably more)"
    if peeled_tables.duplicates:
        effect = "rows that share an id are averaged, which can make slopes far too large"
        remedy = "pass --id_field '' if the ids are not unique, or --upsert if a later row replaces an earlier"
        yield "duplicate_ids", f"ids inserted more than once: {peeled_tables.duplicates}{scope}; {effect}: {remedy}"
    if peeled_tables.orphans:
        cause = "its insert is missing or in another window, or a delete's values differ from the row's"
        yield "orphan_events", f"ids with a correction but no row: {peeled_tables.orphans}{scope}; {cause}"
    elif reading.orphan_groups:
        cause = "a delete's values, its cluster or its absorbed level differ from the row's, or its insert is missing"
        yield "orphan_events", f"some rows were deleted that the window never had: {cause}"
    if any(tiny := [0 < largest < _TINY for largest in reading.largest.tolist()]):
        names = _listed([*shape.features, *_other_columns(shape)], np.array(tiny))
        cause = f"sums are kept to {2.0**-FRACTION_BITS:.1e}, so these columns lose most of their digits"
        yield "tiny_values", f"{cause}: {names}; multiply them by a power of ten"


def about_sample(reading: Reading, estimate: Estimate, fit: Fit, errors: Errors, options: FitOptions) -> Warnings:
    """Warnings that the sample read from a large sketch is too small, or does not represent the window."""
    features, wanted = reading.shape.features, _ROWS_FOR_EACH_COEFFICIENT * (1 + len(reading.shape.features))
    if is_quadratic(options):
        yield "no_moments", f"least squares is estimated from a sample, and is not exact: {reading.why_no_moments}"
    if reading.sampled < wanted:
        counts = f"{counted(reading.sampled, 'row')} for {counted(len(features) + 1, 'coefficient')}"
        yield "small_sample", f"the sketch gave only {counts}: raise --buckets"
    elif reading.shape.weighted and not reading.inherited and (cause := _unevenness(reading, estimate, wanted)):
        remedy = "raise --buckets" if reading.pilot else "use --precise"
        yield "uneven_weights", f"{cause}, so the model, its errors and its quality cannot be trusted; {remedy}"
    if names := _listed(features, _ROUNDING * np.abs(fit.basis.centres) > fit.basis.scales):
        cause = "these features are so large beside their spread that a large window's sums lose it to rounding"
        yield (
            "large_offset",
            f"{cause}: {names}; no number of the model can be trusted until a usual value is subtracted",
        )
    if loss_of(options).has_linked_target and not reading.inherited:
        yield from _about_tails(reading, estimate, fit.parameters, wanted)
    if errors.sketch.thin is not None and (names := _listed(["the intercept", *features], errors.sketch.thin)):
        cause = "these sketch errors are unknown, because too few of the rows that decide them were sampled"
        yield "thin_sample", f"{cause}: {names}; use --precise, or raise --buckets"


def _about_tails(reading: Reading, estimate: Estimate, parameters: Floats, wanted: int) -> Warnings:
    """Warnings that the sample lacks the few rows with extreme values that can determine a fit.

    They apply to a loss with a log link, and to successes out of trials. `wanted` is the least number of rows that a
    sample should have.
    """
    problem, remedy = estimate.problem, "raise --buckets" if reading.pilot else "use --precise"
    is_drawn = estimate.per_row(lambda sample: sample.chances)[problem.targets > 0].min(initial=1) < 1
    if reading.sampled >= wanted > (positive := int(np.count_nonzero(problem.targets))) and is_drawn:
        counts = (
            f"{counted(positive, 'row')} with a target above 0 for {counted(problem.design.shape[1], 'coefficient')}"
        )
        yield "small_sample", f"the sketch gave only {counts}: {remedy}"
    lacking = None
    if moments := reading.moments and reading.moments[0]:
        # `shares` compares each column's variance in the sample with its exact variance, which the moments give.
        chances = estimate.per_row(lambda sample: sample.chances)
        squares = (np.column_stack([problem.design[:, 1:], problem.targets]) - moments.means) ** 2
        squares *= (problem.shares / estimate.stands_for / chances)[:, None] / moments.covariance.diagonal()
        shares, noise = squares.sum(axis=0), np.sqrt((1 - chances) @ squares**2)
        is_lacking = (shares < 0.5) | (shares + _NOISE * noise < 1) & (shares < 0.85)
        is_lacking[-1] = shares[-1] < 0.5
        if names := _listed([*reading.shape.features, *_other_columns(reading.shape)[:1]], is_lacking):
            lacking = f"the largest values of {names}"
    # If a row's weight had to be raised far to make the sample reach an exact total, every coefficient is distorted.
    strains = (estimate.stands_for * estimate.per_row(lambda sample: sample.chances))[problem.targets > 0]
    if not lacking and strains.max(initial=0) > LIMIT / 2:
        lacking = "most of the target in some group of rows"
    if not (lacking or reading.shape.has_trials) and _has_unread_outlier(reading, problem, parameters):
        lacking = "some rows with extremely large predictions"
    if lacking:
        effect = "so the model, its errors and its quality cannot be trusted"
        yield "heavy_tails", f"the rows read from the sketch lack {lacking}, {effect}; {remedy}"


def _has_unread_outlier(reading: Reading, problem: Problem, parameters: Floats) -> bool:
    """Whether a bucket (a sum of rows) holds an unread row whose predicted mean is far above the others'."""
    table, linear = (
        (reading.guided.rest if reading.guided else reading.peeled_tables).tables[0],
        problem.design @ parameters,
    )
    spread = np.sqrt(problem.shares @ (linear - problem.shares @ linear) ** 2)
    sums = table.columns(table.sums)[0] @ parameters[1:]
    beyond = np.abs(sums - table.counts * sums.sum() / table.counts.sum()) - _NOISE * spread * np.sqrt(table.counts)
    return bool((beyond > np.log(reading.rows) / 2).any())


def _unevenness(reading: Reading, estimate: Estimate, wanted: int) -> str | None:
    """Says why the sample's weights are too uneven to trust, or returns None if they are not."""
    weights = estimate.problem.weights
    noisy_shares = estimate.per_row(lambda sample: np.where(sample.blur > 0, 1, 1 - sample.chances))
    if (rows := weights.sum() ** 2 / (noisy_shares @ weights**2)) < wanted:
        return f"the weights are so uneven that the sketch's sample counts for only {counted(round(rows), 'row')}"
    share = weights.sum() / sum(table.weight for table in reading.moments) if reading.moments else 1
    return f"the rows read from the sketch have {share:.0%} of the window's weight" if abs(share - 1) > 0.1 else None


def about_weights(reading: Reading, total: float, options: FitOptions) -> Warnings:
    """Warns if the weights add up to far less than the rows. They count as rows, so the errors are then too large."""
    wanted = _ROWS_FOR_EACH_COEFFICIENT * (1 + len(reading.shape.features))
    least = min(wanted, reading.rows / 10)
    if levels := reading.levels:
        least += levels.lost_freedom + 1 + len(reading.shape.features)
    if reading.shape.has_trials:
        yield from _about_few_rows(reading, options)
    elif reading.shape.weighted and not options.robust_errors and total < min(least, reading.rows):
        cause = f"the weights add up to {total:.3g}, and the standard errors take that for the number of rows"
        cure = f"--cluster_field {','.join(reading.shape.absorb)}" if levels else "--robust_errors"
        yield "small_weights", f"{cause}: pass {cure}, for which their scale does not matter"


def _about_few_rows(reading: Reading, options: FitOptions) -> Warnings:
    """Warns if robust errors rest on few rows. They measure the variation between rows, so many trials do not help."""
    if options.robust_errors and not reading.shape.cluster_field:
        rows, width = reading.rows_with_weight, 1 + len(reading.shape.features) - has_offset(reading.shape.features)
        if rows < width + _FEW_CLUSTERS:
            counts = f"{counted(round(rows), 'such row')} for {counted(width, 'coefficient')}"
            cause = f"robust errors treat each row's trials as one cluster, and the window has only {counts}"
            yield "few_clusters", f"{cause}, so the errors may be far too small"


def about_gain(quality: Mapping[str, Any], excess: float) -> Warnings:
    """Warns if the model predicts no better than a constant.

    `excess` is how much the sketch's error is expected to raise the mean loss. It counts twice, because the fit's loss
    on its sample is that much below the best possible loss, and its loss on all rows is that much above.
    """
    loss, constant = quality["loss"] + 2 * excess, quality["intercept_only_loss"]
    if loss >= constant * (1 - 1e-13) > 0:
        message = f"its loss is {loss:.6g}, and that of a constant {constant:.6g}"
        blame = ", with the sketch's error counted in; use --precise, or raise --buckets" * (excess > 0)
        yield "no_better_than_constant", f"the model predicts no better than a constant: {message}{blame}"


def about_errors(reading: Reading, errors: Errors, options: FitOptions, weight: float) -> Warnings:
    """Warnings that standard errors are missing, or too small."""
    standard = errors.standard
    if names := _listed(["the intercept", *reading.shape.features], standard.uncertain):
        cause = f"the rows read from the sketch cannot tell these standard errors to within {ERRORS_WITHIN:.0%}"
        flags = "--precise" + " and --robust_errors" * is_quadratic(options)
        cure = "more --buckets" if reading.pilot else f"{flags}, or more --buckets"
        if standard.clusters and reading.pilot:
            cause = f"the pilot is too far from the fit to tell these standard errors to within {ERRORS_WITHIN:.0%}"
            cure = "--precise, from files"
        yield "uncertain_errors", f"{cause}, so they are null: {names}; read the rows again with {cure}"
    if standard.clusters and reading.shape.cluster_field:
        yield from _about_clusters(standard.clusters, reading)
    if standard.are_tied:
        cause = "half of the residuals are all but equal, as with a target of few values, so there are no errors"
        yield "tied_residuals", f"{cause}: for tests and intervals, use another --loss"
    yield from about_dispersion(reading, standard.dispersion, options, weight)


def _about_clusters(clusters: Clusters, reading: Reading) -> Warnings:
    """Warnings that clustered errors are null, or rest on too few clusters or on one dominant cluster."""
    field, count = ",".join(reading.shape.cluster_field), clusters.groups
    if clusters.fault == NO_SUMS:
        cause = f"errors by cluster need a pilot for this loss in a large window, and {reading.why_unguided}"
        yield "uncertain_errors", f"{cause}, so they are null: read the rows again with --precise"
    elif clusters.fault == NOT_NESTED:
        cause = f"some values of --absorb {','.join(reading.shape.absorb)} have rows in several clusters of {field!r}"
        remedy = "--cluster_field must be the absorbed field, or one that contains it"
        yield "crossed_clusters", f"{cause}, so the standard errors are null: {remedy}"
    elif count < _FEW_CLUSTERS:
        what = f"the clusters of {field!r} are folded into {count} groups, because there are many features"
        what = what if clusters.is_folded else f"{field!r} has only {counted(count, 'value')}"
        effect = "are null" if clusters.largest_leverages is None else "are rough, and tend to be too small"
        yield "few_clusters", f"{what}, so the errors by cluster {effect}"
    if clusters.largest_leverages is None:
        return
    effect = "so the errors by cluster are likely to be too small"
    if clusters.largest_share > max(_DOMINANT_ROWS, _UNEVEN / count):
        yield "dominant_cluster", f"one value of {field!r} has {clusters.largest_share:.0%} of the rows, {effect}"
    elif names := _listed(reading.shape.features, clusters.largest_leverages[1:] > max(_DOMINANT, _UNEVEN / count)):
        cause = f"one value of {field!r} has over {_DOMINANT:.0%} of the information on these coefficients"
        yield "dominant_cluster", f"{cause}, {effect}: {names}"


def about_dispersion(reading: Reading, found: Dispersion, options: FitOptions, weight: float) -> Warnings:
    """Warns if counts or rates vary more than the loss assumes, so that the classical errors are too small."""
    dispersion, _, by_chance = found
    # Weights may be exposures rather than numbers of rows, so warn only if the dispersion is too high in both readings.
    least = dispersion if reading.shape.has_trials else dispersion * min(weight / max(reading.rows, 1), 1)
    if not least > max(_OVERDISPERSED, 1 + 3 * by_chance):
        return
    if isinstance(loss := loss_of(options), SmoothLoss) and not (loss.has_scale or options.robust_errors):
        what = "rates" if loss.has_trials else "counts"
        cause = f"the {what} vary {dispersion:,.1f} times as much as {options.loss} loss assumes"
        effect = f"so the standard errors are about {dispersion**0.5:,.1f} times too small"
        yield "overdispersed", f"{cause}, {effect}: pass --robust_errors"


def about_levels(reading: Reading, levels: Sequence[LevelCounts]) -> Warnings:
    """Warns if many rows are in the level that pools a category's other values."""
    pooled = []
    for each in levels:
        term, names = each.columns.term, each.columns.levels
        if OTHERS in names and (share := each.rows[names.index(OTHERS)] / max(reading.rows, 1)) >= _MANY_POOLED:
            pooled.append(f"{term}={OTHERS} has {share:.0%}")
    if pooled:
        cause = (
            f"many rows are pooled into one level, whose values then cannot differ in the model: {', '.join(pooled)}"
        )
        remedy = (
            "list more levels, lower --min_level_rows, or use --hashed; for least squares, --absorb takes any number"
        )
        yield "pooled_levels", f"{cause}; {remedy}"


def about_fit(reading: Reading, fit: Fit, whole: bool, levels: Sequence[LevelCounts]) -> Warnings:
    """Warnings about the fit itself: too few rows, collinear features, separation, or no convergence.

    `whole` says that the fit is that of all rows, and not of a sample.
    """
    features, scope = reading.shape.features, "the rows" if whole else "the rows read from the sketch"
    rows = reading.rows if reading.cells or reading.levels else len(fit.basis.problem)
    wanted = len(reading.levels or [1]) + len(features) - has_offset(features)
    if reading.levels:
        scope = f"each value of {','.join(reading.shape.absorb)!r}"
    if (reading.complete or reading.levels) and rows < wanted:
        yield "few_rows", f"{counted(rows, 'row')} cannot determine {counted(wanted, 'coefficient')}"
    # Under `--missing indicator`, a field that is never missing has a constant indicator, which needs no warning.
    collinear, changes = fit.basis.redundant & ~fit.basis.unresolved & ~_are_indicators(reading.shape), []
    for each in (each for each in levels if each.substitute_baseline is not None):
        (term, own, columns, _), place = each.columns, each.substitute_baseline or 0
        is_compared = fit.basis.redundant[columns[place - 1]]
        changes.append(f"{term}={own[0]}" + f" (the other levels are compared with {own[place]})" * int(is_compared))
        collinear[columns[place - 1]] = False
    if changes:
        cause = "a baseline has no rows in this window, so the coefficients of its category do not compare with it"
        yield "absent_baseline", f"{cause}: {', '.join(changes)}; make the first level or bin a common one"
    if names := _listed(features, collinear):
        lacking = [f"{each.columns.term}={level}" for each in levels for level in each.unseen]
        why = _listed(lacking, np.isin(lacking, features))
        because = f" (there are no rows of {why})" * bool(why)
        cause = f"these features are constant in {scope}, or a combination of earlier features, and so are set to 0"
        yield "collinear", f"{cause}: {names}{because}"
    if names := _listed(features, fit.basis.unresolved):
        cause = "these features are so nearly a combination of earlier ones that rounding hides the best fit"
        remedy = "subtract a usual value before taking powers, use a spline, or leave them out"
        yield "ill_conditioned", f"{cause}: {names}; {remedy}"
    if fit.is_separated:
        remedy = "so some coefficients have no finite best value, and their size means nothing; --l2 bounds them"
        what = "the classes" if reading.shape.logistic else "targets that are all 0 from the others"
        what = "successes from failures" if reading.shape.has_trials else what
        yield "separable", f"the features separate {what} in some or all of {scope}, {remedy}"
    if not fit.settled:
        yield NOT_CONVERGED


def _listed(names: Sequence[str], chosen: NDArray[np.bool_]) -> str:
    """Lists the chosen names for a message, and shortens a long list. Empty if none is chosen."""
    names = [name for name, is_chosen in zip(names, chosen.tolist(), strict=True) if is_chosen]
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)


def _are_indicators(shape: Shape) -> NDArray[np.bool_]:
    """A mask of the features that `--missing indicator` has added."""
    has_any = '"missing":"indicator"' in shape.encoding
    return np.array([has_any and name.startswith("missing(") for name in shape.features])


def _other_columns(shape: Shape) -> list[str]:
    """The names of a bucket's columns after the features: any numeric label, and any weight."""
    try:
        encoding = dict(json.loads(shape.encoding))
    except (ValueError, TypeError):  # a shape that was made by hand
        encoding = {}
    roles = ["label"] * (not shape.logistic) + ["weight"] * shape.weighted
    return [str(encoding.get(role) or f"the {role}") for role in roles]
