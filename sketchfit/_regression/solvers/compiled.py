"""Newton's method in compiled code, for the usual exact window: no column is giant, dependent or separating.

A small fit in NumPy is mostly Python, and holds the GIL. This gives up on anything unusual, which `solve` then takes.
The tests compare it with `solve`.
"""

from __future__ import annotations

import inspect
import math
from dataclasses import fields
from typing import Any

import numpy as np

from sketchfit._base.jit import helper, kernel_with, read_only, summing_helper
from sketchfit._base.weighted import Floats
from sketchfit._losses import LOSSES, SmoothLoss
from sketchfit._regression.long_cholesky import long_cholesky
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.solvers.basis import Basis
from sketchfit._regression.solvers.solve import Fit

MOST_FEATURES = 40
"""With more, BLAS is the faster."""
_MOST_STEPS = 16
_SETTLED = 1e-20  # the gain that a step promises. The next would be at the level of rounding
_WEAKEST = 1e-6  # of a column's variance, the least that the earlier columns must leave unexplained
_LARGEST = 1e4  # of a column's distance from 0, in its standard deviations
_BLOCK = 256  # rows whose columns stay in the first cache while their products are summed


def solve_compiled(problem: Problem, options: FitOptions) -> Fit | None:
    """For rows that are all there is. None if they or the options are unusual."""
    loss, (rows, width) = loss_of(options), problem.design.shape
    unusual = options.variance_penalty or options.lasso or options.standardize or options.estimator == "paper"
    if unusual or problem.has_offset or not isinstance(loss, SmoothLoss) or not inspect.isfunction(loss.derivatives):
        return None
    if rows < 3 * width or width > MOST_FEATURES + 1:
        return None
    targets, shares, centre, unit = problem.targets, problem.shares, 0.0, 1.0
    if loss.is_quadratic:  # the tolerances are for a target of unit variance
        centre = float(shares @ targets)
        unit = math.sqrt(shares @ (targets - centre) ** 2)
        if problem.total < 3 * width or not abs(centre) < _LARGEST * unit:
            return None
        targets = (targets - centre) / unit
    given = (read_only(each, np.float64) for each in (problem.design, targets, shares))
    columns, by_row, vectors = np.empty((width, rows)), np.empty((4, rows)), np.zeros((7, width))
    matrices = np.zeros((3, width, width))
    if not kernel_with(_minimise, loss.derivatives)(*given, options.l2, columns, by_row, vectors, matrices):
        return None
    if not matrices[1].trace() * matrices[0, 0, 0] < 100 / _WEAKEST:  # many columns together can be nearly collinear
        return None
    solution, linear, flat = vectors[0], by_row[0], np.zeros(width, np.bool_)
    if loss.is_quadratic:
        if shares @ loss.values(linear, targets) < _WEAKEST**2:  # all but perfect, where the last digits count
            return None
        solution, linear = solution * unit, centre + linear * unit
        solution[0] += centre
    scaled = Problem(columns.T, problem.targets, problem.weights, problem.total)
    basis = Basis.of(scaled, vectors[2, 1:], vectors[3, 1:], vectors[1], vectors[4])
    return Fit(basis, solution, linear, True, flat, matrices[0], matrices[1])


def warm_up() -> None:
    """Compiles the kernels, or loads them from the cache."""
    problem = Problem.of_rows(np.arange(8.0)[:, None], np.arange(8.0) % 2, np.ones(8))
    long_cholesky(np.ones((1, 1)), np.zeros((1, 1)))
    for name, kind in LOSSES.items():
        if issubclass(kind, SmoothLoss) and not fields(kind):
            solve_compiled(problem, FitOptions(name))


def _minimise(
    derivatives: Any,
    design: Floats,
    targets: Floats,
    shares: Floats,
    l2: float,
    columns: Floats,
    by_row: Floats,
    vectors: Floats,
    matrices: Floats,
) -> bool:
    """It fills in all from `columns` on. The predictions come first in `by_row`, and the solution in `vectors`."""
    solution, ridge, centres, scales, zeros = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    step, gradient, hessian, inverse, factor = vectors[5], vectors[6], matrices[0], matrices[1], matrices[2]
    if not _standardise(design, shares, columns, centres, scales):
        return False
    for at in range(1, len(ridge)):
        ridge[at] = l2 / scales[at] ** 2
    promised = math.inf
    for _ in range(_MOST_STEPS):
        _derive(derivatives, columns, targets, shares, solution, by_row, gradient, hessian)
        # First without the ridge, which would hide dependent columns.
        if not _factorise(hessian, zeros, factor) or (l2 and not _factorise(hessian, ridge, factor)):
            return False
        for at in range(len(step)):
            gradient[at] += ridge[at] * solution[at]
        _substitute(factor, gradient, step)
        before, promised = promised, _dot(step, gradient)
        if promised < _SETTLED:
            for at in range(len(inverse)):
                inverse[at, at] = 1
                _substitute(factor, inverse[at], inverse[at])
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


def _derive(
    derivatives: Any,
    columns: Floats,
    targets: Floats,
    shares: Floats,
    solution: Floats,
    by_row: Floats,
    gradient: Floats,
    hessian: Floats,
) -> None:
    """Without the ridge."""
    gradient[:], hessian[:] = 0, 0
    for first in range(0, len(targets), _BLOCK):
        rows, size = slice(first, first + _BLOCK), min(_BLOCK, len(targets) - first)
        linear, slopes, bends, scaled = by_row[0][rows], by_row[1][:size], by_row[2][:size], by_row[3][:size]
        linear[:] = 0
        for at in range(len(columns)):
            column, coefficient = columns[at][rows], solution[at]
            for row in range(size):
                linear[row] += coefficient * column[row]
        for row in range(size):
            slope, bend = derivatives(linear[row], targets[first + row])
            slopes[row], bends[row] = shares[first + row] * slope, shares[first + row] * bend
        for at in range(len(columns)):
            column = columns[at][rows]
            gradient[at] += _dot(column, slopes)
            for row in range(size):
                scaled[row] = column[row] * bends[row]
            for other in range(at + 1):
                hessian[at, other] = hessian[other, at] = hessian[at, other] + _dot(scaled, columns[other][rows])


@summing_helper
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@helper
def _factorise(hessian: Floats, ridge: Floats, factor: Floats) -> bool:
    """By Cholesky's method. The columns have unit variance, so a small pivot means dependence or separation."""
    for at in range(len(ridge)):
        for other in range(at + 1):
            rest = hessian[at, other] - _dot(factor[at][:other], factor[other][:other])
            if other == at and not rest > _WEAKEST:
                return False
            factor[at, other] = math.sqrt(rest + ridge[at]) if other == at else rest / factor[other, other]
    return True


@helper
def _substitute(factor: Floats, right: Floats, solution: Floats) -> None:
    for at in range(len(right)):
        solution[at] = (right[at] - _dot(factor[at][:at], solution)) / factor[at, at]
    for at in range(len(right) - 1, -1, -1):
        solution[at] /= factor[at, at]
        for other in range(at):
            solution[other] -= factor[at, other] * solution[at]
