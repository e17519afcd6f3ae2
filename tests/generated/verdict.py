"""Compares every number of a snapshot with the oracle's."""

from dataclasses import dataclass, field

import numpy as np

from sketchfit._base.limits import MOST_IN_COVARIANCE
from tests.generated.oracle import Oracle
from tests.tables import parameters_of

ERRORS_WITHIN = 0.15
"""The claim for a standard error that is not exact. It may fail in one run of twenty."""
MOST_DEVIATIONS = 5
"""A number that is further off than so many of its own sketch errors is wrong."""

_UNTRUSTED = {
    "separable",
    "few_rows",
    "ill_conditioned",
    "large_offset",
    "not_converged",
    "uneven_weights",
    "small_sample",
    "heavy_tails",
}
"""The warnings that take back every number."""
_EXPLAIN_NULLS = {"collinear", "thin_sample", "uncertain_errors", "tied_residuals", "small_weights"}
_EXPLAIN_NULLS |= {"few_clusters"}
_ABOUT_THE_DATA = {"no_better_than_constant", "overdispersed", "dominant_cluster"}
"""The warnings that excuse nothing."""


@dataclass
class Verdict:
    problem: str
    loss: str
    group: str
    is_ordinary: bool
    warnings: list = field(default_factory=list)
    """Those that take back or withhold a number."""
    faults: list = field(default_factory=list)
    """The numbers that are wrong without such a warning."""
    error_ratios: list = field(default_factory=list)
    """Each standard error that was estimated from a sample, over the oracle's."""
    sum_error_ratios: list = field(default_factory=list)
    """The same for sums of coefficients, whose errors come from the covariance."""
    sum_deviations: list = field(default_factory=list)
    deviations: list = field(default_factory=list)
    """By how many sketch errors each coefficient is off."""
    quality_deviations: list = field(default_factory=list)

    @property
    def has_loose_errors(self):
        return any(abs(ratio - 1) > ERRORS_WITHIN for ratio in self.error_ratios)


def verdict_on(problem, snapshot, answer_of=Oracle.answer):
    fields, codes = snapshot.fields, snapshot.warnings.keys() - _ABOUT_THE_DATA
    has_pilot = problem.door in ("precise", "merge") or (problem.clusters is not None and fields["loss"] != "squared")
    group = "small" if not problem.is_large else "precise" if has_pilot else "one pass"
    verdict = Verdict(str(problem), problem.options["loss"], group, not problem.difficulties, sorted(codes))
    if snapshot.rows != len(problem.targets):
        verdict.faults.append(f"{snapshot.rows} rows")
    if snapshot.status != "ok":
        is_right = snapshot.status in ("single_class", "all_zero") and not np.ptp(problem.targets)
        verdict.faults += [f"status {snapshot.status}"] * (not is_right)
        verdict.warnings.append(snapshot.status)
    elif codes & {"ill_conditioned", "not_converged"} and snapshot.exact:
        verdict.faults.append("it is called exact")
    elif not codes & _UNTRUSTED:
        parameters = parameters_of(fields)
        is_reduced = "collinear" in codes and "lasso" not in problem.options
        with np.errstate(all="ignore"):
            answer = answer_of(oracle := Oracle(problem, parameters[1:] != 0 if is_reduced else None))
            if oracle.lasso.any() and not parameters.all():  # of equally good fits, take that with the same zeros
                alike = answer_of(Oracle(problem, parameters[1:] != 0))
                answer = alike if alike.objective <= answer.objective * (1 + 1e-10) else answer
            if snapshot.exact and not oracle.kept.all() and np.ptp(problem.targets):  # or else every slope is 0
                _judge_dropped(verdict, oracle)
            _judge_parameters(verdict, snapshot, oracle, answer)
            _judge_covariance(verdict, snapshot, oracle, answer)
            _judge_quality(verdict, fields, oracle.quality(parameters), oracle)
    return verdict


def _judge_dropped(verdict, oracle):
    """A feature that an exact fit calls collinear must be so, to the last digits of its values."""
    basis = np.linalg.qr(oracle.design[:, oracle.kept])[0]
    dropped = oracle.design[:, ~oracle.kept]
    left = np.linalg.norm(dropped - basis @ (basis.T @ dropped), axis=0)
    if (left > 1e-9 * np.linalg.norm(dropped + oracle.centres[~oracle.kept], axis=0)).any():
        verdict.faults.append("a feature is called collinear, and is not")


def _judge_parameters(verdict, snapshot, oracle, answer):
    fields, is_smooth = snapshot.fields, oracle.level is None
    parameters, errors, sketching = map(parameters_of, (fields, fields["standard_errors"], fields["sketch_errors"]))
    misses, is_free = np.abs(parameters - answer.parameters), parameters != 0
    is_mean_effect = (np.arange(len(errors)) == 0) & ({"absorbed", "clusters"} <= fields.keys())
    if np.isnan(errors + sketching)[is_free & ~is_mean_effect].any() and not _EXPLAIN_NULLS & {*verdict.warnings}:
        verdict.faults.append("an error is null without a warning")

    expected = answer.errors
    if snapshot.exact:
        excess = oracle.objective(parameters) / answer.objective - 1
        if excess > 1e-6:
            verdict.faults.append(f"the objective is {excess:.1e} too high")
        # Where the loss has corners, several fits can be best. Each has errors of its own.
        own = oracle.linear(parameters), is_free | (np.arange(len(is_free)) == 0)
        if not is_smooth:
            expected = np.clip(errors, *np.sort([oracle.errors(*own, side) for side in ("above", "below")], axis=0))
        elif oracle.lasso.any():
            expected = oracle.errors(*own)
        elif (misses > 1e-3 * expected + 1e-6 * np.abs(parameters)).any():
            verdict.faults.append(f"a coefficient is {np.nanmax(misses / expected):.1e} standard errors off")
    else:
        verdict.deviations = _finite(misses / np.hypot(sketching, 1e-3 * np.nan_to_num(expected)))
        if (worst := max(verdict.deviations, default=0)) > MOST_DEVIATIONS:
            verdict.faults.append(f"a coefficient is {worst:.1f} sketch errors off")

    ratios = _finite(errors / expected)
    if _has_sampled_errors(snapshot, oracle):
        verdict.error_ratios = ratios
    elif (worst := max((abs(ratio - 1) for ratio in ratios), default=0)) > (1e-3 if is_smooth else 0.02):
        verdict.faults.append(f"an exact standard error is {worst:.1%} off")


def _has_sampled_errors(snapshot, oracle):
    fields = snapshot.fields
    if clusters := fields.get("clusters"):
        return not snapshot.exact or clusters["count"] is None or fields["pilot"]["used"]
    is_from_sums = fields.get("cells", {}).get("used") or (oracle.loss == "squared" and not oracle.is_robust)
    return not snapshot.exact or (fields["moments"]["used"] and not is_from_sums)


def _judge_covariance(verdict, snapshot, oracle, answer):
    """Its diagonals must be the errors. The rest is judged by some rows' predictions, and by differences of rows."""
    parameters, names = parameters_of(snapshot.fields), [*snapshot.standard_errors]
    if len(names) > 1 + MOST_IN_COVARIANCE:
        return
    # Along a relation that only a ridge holds, both are differences of far larger numbers.
    within = 0.11 if _has_sampled_errors(snapshot, oracle) else 1e-4 if oracle.ridge.any() else 1e-6
    for matrix, name in (snapshot.covariance, "standard_errors"), (snapshot.sketch_covariance, "sketch_errors"):
        own = parameters_of(snapshot.fields[name])
        if not np.allclose(np.sqrt(matrix.diagonal()), own, within, 0, equal_nan=True):
            verdict.faults.append(f"a covariance does not agree with the {name}")

    rows = oracle.first_rows
    sums = np.vstack([rows[:4], rows[:4] - rows[-4:]]) * (parameters != 0)
    sums = sums[sums.any(axis=1)]
    found = [snapshot.contrast(dict(zip(names, each, strict=True))) for each in sums]
    errors, sketching = np.array([(each.standard_error, each.sketch_error) for each in found], float).reshape(-1, 2).T
    best = parameters if snapshot.exact else answer.parameters
    own = oracle.linear(best), (best != 0) | (np.arange(len(best)) == 0)
    sides = ("above", "below") if snapshot.exact and oracle.level is not None else (None, None)
    expected = np.clip(errors, *np.sort([oracle.errors(*own, side, sums) for side in sides], axis=0))
    ratios, is_sampled = _finite(errors / expected), _has_sampled_errors(snapshot, oracle)
    verdict.sum_error_ratios = ratios if is_sampled else []
    bound = 2 * ERRORS_WITHIN if is_sampled else 1e-3 if oracle.level is None else 0.02
    if (worst := max((abs(ratio - 1) for ratio in ratios), default=0)) > bound:
        verdict.faults.append(f"the standard error of a sum is {worst:.1%} off")
    if not snapshot.exact:
        misses = np.abs(sums @ (parameters - answer.parameters))
        verdict.sum_deviations = _finite(misses / np.hypot(sketching, 1e-3 * np.nan_to_num(expected)))
        if (worst := max(verdict.sum_deviations, default=0)) > MOST_DEVIATIONS:
            verdict.faults.append(f"a sum is {worst:.1f} sketch errors off")


def _judge_quality(verdict, fields, expected, oracle):
    given = fields["quality"] | {"mu_lower_bound": fields["mu_lower_bound"]}
    for name, value in given.items():
        if name == "in_sample" or name not in expected or not np.isfinite(expected[name]):
            continue
        error = (fields.get("quality_errors") or {}).get(name, 0)
        if value is None or error is None:
            is_expected = verdict.warnings or (name == "mean_absolute_error" and "absorbed" in fields)
            verdict.faults += [f"{name} is null without a warning"] * (not is_expected)
            continue
        miss = max(abs(value - expected[name]) - 1e-5 * abs(expected[name]) - 1e-9, 0)
        if name == "constant" and oracle.level is not None and not error:  # a quantile can lie anywhere between rows
            below = [
                oracle.shares @ (oracle.targets < value - 1e-15),
                oracle.shares @ (oracle.targets <= value + 1e-15),
            ]
            miss *= not below[0] - 1e-9 <= oracle.level <= below[1] + 1e-9
        verdict.quality_deviations += [miss / error] if error else []
        if miss > MOST_DEVIATIONS * error:
            verdict.faults.append(f"{name} is {value:.6g} ± {error:.2g}, and not {expected[name]:.6g}")


def _finite(values):
    return values[np.isfinite(values)].tolist()
