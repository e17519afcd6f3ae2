"""An exact window's logistic or squared fit in compiled code, if no column is giant, dependent or separating.

A small fit in NumPy is mostly Python, and holds the GIL. This gives up on anything unusual, which `solve` then takes.
That is also its plain twin in the tests.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, read_only, summing_helper
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Floats, Problem
from sketchfit._regression.quality import quality_of

MOST_FEATURES = 40
"""With more, BLAS is the faster."""

_MOST_STEPS = 16
_SETTLED = 1e-20  # the gain that a step promises. The next would be at the level of rounding
_WEAKEST = 1e-6  # of a column's variance, the least that the earlier columns must leave unexplained
_LARGEST = 1e4  # of a column's distance from 0, in its standard deviations
_BLOCK = 256  # rows whose columns stay in the first cache while their products are summed
_MARGINS, _SLOPES, _BENDS, _SCALED = range(4)


@dataclass(frozen=True, eq=False)
class PlainFit:
    parameters: Floats
    standard_errors: Floats
    quality: dict[str, Any]
    mu_lower_bound: float | None
    rows: int


def are_plain(options: FitOptions) -> bool:
    unusual = options.variance_penalty or options.lasso or options.standardize or options.estimator == "paper"
    return (options.logistic or options.squared) and not unusual


def fit_plainly(problem: Problem, options: FitOptions) -> PlainFit | None:
    """For options that `are_plain`."""
    rows, width = problem.design.shape
    if rows < 3 * width or width > MOST_FEATURES + 1:
        return None
    shares = read_only(problem.weights / problem.total, np.float64)
    return (_logistic if options.logistic else _squared)(problem, shares, options)


def _run(problem: Problem, targets: Floats, shares: Floats, options: FitOptions) -> tuple[Floats, ...] | None:
    """The parameters, their variances for one row, and each row's prediction."""
    design, (rows, width) = read_only(problem.design, np.float64), problem.design.shape
    columns, by_row, by_column = np.empty((width, rows)), np.empty((4, rows)), np.zeros((7, width))
    work = columns, by_row, by_column, np.zeros((3, width, width))
    if not _fit(design, read_only(targets, np.float64), shares, options.l2, options.logistic, *work):
        return None
    return by_column[0], by_column[1], by_row[_MARGINS]


def _squared(problem: Problem, shares: Floats, options: FitOptions) -> PlainFit | None:
    centre = shares @ problem.targets
    unit = math.sqrt(shares @ (problem.targets - centre) ** 2)
    if problem.total < 3 * problem.design.shape[1] or not abs(centre) < _LARGEST * unit:
        return None
    if not (found := _run(problem, (problem.targets - centre) / unit, shares, options)):
        return None
    parameters, variances, predictions = found[0] * unit, found[1], centre + found[2] * unit
    parameters[0] += centre
    quality = quality_of(predictions, problem.targets, shares, options)
    if quality["loss"] < _WEAKEST**2 * unit**2:  # all but perfect, where the last digits count
        return None
    variance = 2 * quality["loss"] / (problem.total - len(parameters))
    return PlainFit(parameters, np.sqrt(variances * variance), quality, None, len(problem))


def _logistic(problem: Problem, shares: Floats, options: FitOptions) -> PlainFit | None:
    if not (found := _run(problem, labels := read_only(problem.targets, np.float64), shares, options)):
        return None
    parameters, variances, log_odds = found
    loss, constant, auc, mu = _judge(log_odds, np.argsort(log_odds), labels, shares)
    quality = {
        "in_sample": True,
        "loss": loss,
        "intercept_only_loss": constant,
        "auc": auc,
        "mean_absolute_error": None,
        "constant": math.log(shares @ labels) - math.log(shares @ (1 - labels)),
    }
    return PlainFit(parameters, np.sqrt(variances / problem.total), quality, mu, len(problem))


def warm_up() -> None:
    """Compiles the kernels, or loads them from the cache."""
    fit_plainly(Problem.of_rows(np.arange(8.0)[:, None], np.arange(8.0) % 2, np.ones(8)), FitOptions())


@kernel
def _fit(
    design: Floats,
    labels: Floats,
    shares: Floats,
    l2: float,
    logistic: bool,
    columns: Floats,
    by_row: Floats,
    by_column: Floats,
    matrices: Floats,
) -> bool:
    """Leaves the parameters and their variances in the first two rows of `by_column`, and each row's prediction."""
    solution, variances, step, gradient, ridge = by_column[0], by_column[1], by_column[2], by_column[3], by_column[4]
    centres, scales, hessian, factor, inverse = by_column[5], by_column[6], matrices[0], matrices[1], matrices[2]
    if not _standardise(design, shares, columns, centres, scales):
        return False
    for at in range(1, len(ridge)):
        ridge[at] = l2 / scales[at] ** 2
    promised = math.inf
    for _ in range(_MOST_STEPS):
        _derive(columns, labels, shares, logistic, solution, by_row, gradient, hessian)
        for penalty in (variances, ridge):  # first with zeros, since a ridge would hide dependent columns
            if not _invert(hessian, penalty, factor, inverse):
                return False
        for at in range(len(step)):
            gradient[at] += ridge[at] * solution[at]
        for at in range(len(step)):
            step[at] = _dot(inverse[at], gradient)
        before, promised = promised, _dot(step, gradient)
        if promised < _SETTLED:
            _to_input(hessian, inverse, centres, scales, solution, variances, step, gradient)
            return True
        if not promised < before:  # full steps are safe only while they converge
            return False
        for at in range(len(step)):
            solution[at] -= step[at]
    return False


@helper
def _standardise(design: Floats, shares: Floats, columns: Floats, centres: Floats, scales: Floats) -> bool:
    for first in range(0, len(design), _BLOCK):
        for at in range(len(columns)):
            for row in range(first, min(first + _BLOCK, len(design))):
                columns[at, row] = design[row, at]
    scales[0] = 1
    for at in range(1, len(columns)):
        column, variance = columns[at], 0.0
        centres[at] = centre = _dot(column, shares)
        for row in range(len(column)):
            column[row] -= centre
            variance += shares[row] * column[row] * column[row]
        scales[at] = scale = math.sqrt(variance)
        if not abs(centre) < _LARGEST * scale:
            return False
        for row in range(len(column)):
            column[row] *= 1 / scale
    return True


@helper
def _derive(
    columns: Floats,
    labels: Floats,
    shares: Floats,
    logistic: bool,
    solution: Floats,
    by_row: Floats,
    gradient: Floats,
    hessian: Floats,
) -> None:
    """Without the ridge. Only the Hessian's lower half is filled in."""
    gradient[:], hessian[:] = 0, 0
    for first in range(0, len(labels), _BLOCK):
        rows = slice(first, first + _BLOCK)
        margins, slopes, bends = by_row[_MARGINS][rows], by_row[_SLOPES][rows], by_row[_BENDS][rows]
        margins[:], scaled = 0, by_row[_SCALED][: len(margins)]
        for at in range(len(columns)):
            column, coefficient = columns[at][rows], solution[at]
            for row in range(len(margins)):
                margins[row] += coefficient * column[row]
        for row in range(len(margins)):
            mean, bend, share = margins[row], 1.0, shares[first + row]
            if logistic:
                small = math.exp(-abs(margins[row]))
                mean, bend = (1.0 if margins[row] > 0 else small) / (1 + small), small / (1 + small) ** 2
            slopes[row], bends[row] = share * (mean - labels[first + row]), share * bend
        for at in range(len(columns)):
            column = columns[at][rows]
            gradient[at] += _dot(column, slopes)
            for row in range(len(margins)):
                scaled[row] = column[row] * bends[row]
            for other in range(at + 1):
                hessian[at, other] += _dot(scaled, columns[other][rows])


@summing_helper
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@helper
def _invert(hessian: Floats, ridge: Floats, factor: Floats, inverse: Floats) -> bool:
    """By Cholesky's method. The columns have unit variance, so a small pivot means dependence or separation."""
    for at in range(len(ridge)):
        for other in range(at + 1):
            rest = hessian[at, other] - _dot(factor[at][:other], factor[other][:other])
            if other == at and not rest > _WEAKEST:
                return False
            factor[at, other] = math.sqrt(rest + ridge[at]) if other == at else rest / factor[other, other]
    for unit in range(len(ridge)):
        column = inverse[unit]
        for at in range(len(ridge)):
            column[at] = ((at == unit) - _dot(factor[at][:at], column)) / factor[at, at]
        for at in range(len(ridge) - 1, -1, -1):
            column[at] /= factor[at, at]
            for other in range(at):
                column[other] -= factor[at, other] * column[at]
    return True


@helper
def _to_input(
    hessian: Floats,
    inverse: Floats,
    centres: Floats,
    scales: Floats,
    solution: Floats,
    variances: Floats,
    row: Floats,
    bread: Floats,
) -> None:
    """Each parameter is a `row` times the solution, and its variance is the sandwich of that row."""
    for at in range(len(row)):
        for other in range(len(row)):
            row[other] = ((at == other) - (at == 0) * centres[other]) / scales[other]
        for other in range(len(row)):
            bread[other] = _dot(inverse[other], row)
        for other in range(len(row)):
            variances[at] += bread[other] * (
                2 * _dot(hessian[other][:other], bread) + hessian[other, other] * bread[other]
            )
        solution[at] = _dot(row, solution) if at == 0 else solution[at] / scales[at]


@kernel
def _judge(
    log_odds: Floats, order: NDArray[np.intp], labels: Floats, shares: Floats
) -> tuple[float, float, float, float]:
    """The loss, that of the best constant, the AUC and the bound on μ, as `quality` has them."""
    loss = right = wrong = pairs = positive = negative = tied_positive = tied_negative = 0.0
    for rank in range(len(order)):
        row = order[rank]
        margin, share = log_odds[row] * (1 - 2 * labels[row]), shares[row]
        loss += share * (max(margin, 0.0) + math.log1p(math.exp(-abs(margin))))
        wrong, right = wrong + share * max(margin, 0.0), right + share * max(-margin, 0.0)
        tied_positive, tied_negative = tied_positive + share * labels[row], tied_negative + share * (1 - labels[row])
        if rank + 1 == len(order) or log_odds[order[rank + 1]] != log_odds[row]:
            pairs += tied_positive * (negative + tied_negative / 2)
            positive, negative, tied_positive, tied_negative = (
                positive + tied_positive,
                negative + tied_negative,
                0.0,
                0.0,
            )
    constant = -positive * math.log(positive) - negative * math.log(negative)
    mu = max(right, wrong) / min(right, wrong) if right or wrong else 1.0
    return loss, constant, min(pairs / (positive * negative), 1.0), mu
