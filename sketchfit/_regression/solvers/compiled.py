"""Newton's method in compiled code, for small windows without extreme, collinear or separating columns.

Each kernel loops over many windows, whose rows are concatenated. `Segments` says where each window's rows are, and a
row's share is its weight divided by its window's total. A kernel gives up on any window that is not well behaved, which
is then left to the general solver in `solve.py`. A solution is a window's parameters for its centred and scaled
columns.
"""

from __future__ import annotations

import inspect
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.feature_names import has_offset
from sketchfit._base.jit import helper, kernel, kernel_with, read_only, summing_helper
from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.segments import Segments
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.shape import Shape

MOST_FEATURES = 40
"""The most features for the compiled solver. With more, BLAS is faster."""
_ROWS_FOR_EACH_COEFFICIENT = 3
_MOST_STEPS = 16
_SETTLED = 1e-7  # a step shorter than this ends the search. The next would be about its square
_WEAKEST = 1e-6  # the least share of a column's variance that the earlier columns must leave unexplained
_LARGEST = 1e4  # the largest mean of a column, in its standard deviations
_BLOCK = 256  # rows whose columns stay in the L1 cache while their products are summed
_SOLUTION, _RIDGE, _CENTRES, _SCALES = range(4)  # the indexes of each window's `Fits.vectors`


class Fits(NamedTuple):
    """The fits of many windows. The numbers of a window that is not `solved` mean nothing."""

    solved: NDArray[np.bool_]
    parameters: Floats
    """Each window's intercept and then its coefficients."""
    linear: Floats
    """Each row's prediction, before any link."""
    columns: Floats
    """The transposed design, centred and scaled within each window."""
    vectors: Floats
    """Four vectors for each window: the solution, the ridge's diagonal, and the columns' centres and scales."""

    @property
    def to_input(self) -> Floats:
        """Each window's matrix that turns a solution into the intercept and the coefficients."""
        matrices = np.tile(np.eye(len(self.columns)), (len(self.solved), 1, 1))
        matrices[:, 0] -= self.vectors[:, _CENTRES]
        return matrices / self.vectors[:, None, _SCALES]


def fewest_rows(shape: Shape, options: FitOptions) -> float:
    """How many rows a window needs for `solve_compiled`. It is infinite if that cannot fit this kind of model."""
    loss, features = loss_of(options), shape.features
    if options.variance_penalty or options.lasso or options.standardize or options.estimator == "paper":
        return math.inf
    if shape.group_fields or not _can_compile(loss, len(features), has_offset(features)):
        return math.inf
    return _ROWS_FOR_EACH_COEFFICIENT * (1 + len(features))


def solve_compiled(problem: Problem, segments: Segments, constants: Floats, options: FitOptions) -> Fits:
    """Fits each window. The search starts from its value in `constants`, the best intercept without features."""
    loss, width, targets = loss_of(options), problem.design.shape[1], problem.targets
    assert isinstance(loss, SmoothLoss)
    shares, fewest = segments.shares(problem.weights), _ROWS_FOR_EACH_COEFFICIENT * width
    solved, vectors = segments.lengths >= fewest, np.zeros((len(segments), 4, width))
    if loss.is_quadratic:  # the tolerances are for a target of unit variance
        targets = targets - segments.per_row(constants)
        units = np.sqrt(segments.sums(shares * targets**2))
        solved &= (segments.sums(problem.weights) >= fewest) & (np.abs(constants) < _LARGEST * units)
        targets /= segments.per_row(units)
    else:
        vectors[:, _SOLUTION, 0] = constants
    limits = options.l2, _WEAKEST, _MOST_STEPS
    _, parameters, linear, columns, _ = _minimise(
        loss, problem.design, targets, shares, segments, limits, solved, vectors
    )
    if loss.is_quadratic:
        # A nearly perfect fit is left to the general solver, because its last digits matter.
        solved &= segments.sums(shares * loss.values(linear, targets)) >= _WEAKEST**2
        parameters *= units[:, None]
        parameters[:, 0] += constants
        linear = segments.per_row(constants) + linear * segments.per_row(units)
    return Fits(solved, parameters, linear, columns, vectors)


def rough_solution(loss: SmoothLoss, problem: Problem, ridge: float) -> Floats:
    """A starting point for the general solver: the result of full Newton steps from 0 with this ridge, unchecked."""
    vectors, segments = np.zeros((1, 4, width := problem.design.shape[1])), Segments([len(problem)])
    if not _can_compile(loss, width - 1, problem.has_offset):
        return np.zeros(width)
    rows, limits = (problem.design, problem.targets, problem.shares, segments), (ridge, 0.0, 3 * _MOST_STEPS)
    return _minimise(loss, *rows, limits, np.ones(1, np.bool_), vectors).parameters[0]


def _can_compile(loss: Loss, features: int, has_offset: bool) -> bool:
    """Whether the kernels can fit this model. The loss's `derivatives` must be a static method, for Numba."""
    is_static = isinstance(loss, SmoothLoss) and inspect.isfunction(loss.derivatives)
    return is_static and not has_offset and features <= MOST_FEATURES


def _minimise(
    loss: SmoothLoss,
    design: Floats,
    targets: Floats,
    shares: Floats,
    segments: Segments,
    limits: tuple[float, float, int],
    solved: NDArray[np.bool_],
    vectors: Floats,
) -> Fits:
    """Runs the kernel. The `limits` are the ridge, the smallest pivot (0 turns the checks off), and the most steps."""
    (rows, width), given = design.shape, (read_only(each, np.float64) for each in (design, targets, shares))
    columns, linear = np.empty((width, rows)), np.zeros(rows)
    scratch = np.empty((3, _BLOCK)), np.zeros((3, width)), np.zeros((2, width, width))
    minimise = kernel_with(_minimise_each, loss.derivatives)
    minimise(*given, segments.bounds, *limits, solved, columns, linear, vectors, *scratch)
    parameters = vectors[:, _SOLUTION] / vectors[:, _SCALES]
    parameters[:, 0] -= (parameters * vectors[:, _CENTRES]).sum(axis=1)
    return Fits(solved, parameters, linear, columns, vectors)


def grams(columns: Floats, weights: Floats, segments: Segments) -> Floats:
    """Each window's Gram matrix, Σ weight × row × rowᵀ. `columns` has the rows transposed."""
    matrices = np.zeros((len(segments), len(columns), len(columns)))
    _grams(columns, weights, segments.bounds, np.empty(_BLOCK), matrices)
    return matrices


def variances_of(fits: Fits, hessians: Floats, scatters: Floats) -> tuple[Floats, Floats]:
    """Each window's sandwich covariance (H + ridge)⁻¹ M (H + ridge)⁻¹, for the parameters in the input's units.

    H is its matrix in `hessians`, and M, the covariance of its gradient, that in `scatters`. Returns each covariance's
    diagonal, and a matrix R for which RᵀR is the covariance. A window whose columns turn out to be nearly collinear is
    taken out of `fits.solved`.
    """
    variances, width = np.zeros(fits.parameters.shape), len(fits.columns)
    roots, scratch = np.zeros(hessians.shape), (np.zeros((2, width, width)), np.empty(width))
    _variances(hessians, scatters, fits.vectors, fits.solved, *scratch, variances, roots)
    return variances, roots


def _minimise_each(
    derivatives: Any,
    design: Floats,
    targets: Floats,
    shares: Floats,
    bounds: Words,
    l2: float,
    weakest: float,
    most_steps: int,
    solved: NDArray[np.bool_],
    columns: Floats,
    linear: Floats,
    vectors: Floats,
    by_row: Floats,
    by_column: Floats,
    matrices: Floats,
) -> None:
    """Fits each window into `columns`, `linear` and `vectors`, and clears `solved` for those that it gives up on.

    `weakest` is the smallest pivot that is accepted. The last three arguments are scratch.
    """
    step, gradient, zeros, hessian, factor = by_column[0], by_column[1], by_column[2], matrices[0], matrices[1]
    for window in range(len(solved)):
        start, end, own = bounds[window], bounds[window + 1], vectors[window]
        solution, ridge, centres, scales = own[_SOLUTION], own[_RIDGE], own[_CENTRES], own[_SCALES]
        is_usual = _standardise(design, shares, start, end, columns, centres, scales) and solved[window]
        for at in range(1, len(ridge)):
            ridge[at] = l2 / scales[at] ** 2
        decrement, solved[window] = math.inf, False  # twice the fall in the loss that the last Newton step predicted
        for _ in range(most_steps if is_usual else 0):
            gradient[:], hessian[:] = 0, 0
            for first in range(start, end, _BLOCK):
                rows = slice(first, min(first + _BLOCK, end))
                _predict(columns, rows, solution, linear[rows])
                _add_derivatives(
                    derivatives, columns, rows, linear[rows], targets[rows], shares[rows], by_row, gradient, hessian
                )
            if l2 and weakest and not _factorise(hessian, zeros, weakest, factor):  # a ridge hides dependent columns
                break
            if not _factorise(hessian, ridge, weakest, factor):
                break
            for at in range(len(step)):
                gradient[at] += ridge[at] * solution[at]
            _substitute(factor, gradient, step)
            before, decrement = decrement, _dot(step, gradient)
            if weakest and not decrement < before:  # full steps are safe only while they converge
                break
            for at in range(len(step)):
                solution[at] -= step[at]
            if _dot(step, step) < _SETTLED**2:
                _predict(columns, slice(start, end), solution, linear[start:end])
                solved[window] = True
                break


@helper
def _standardise(
    design: Floats, shares: Floats, start: int, end: int, columns: Floats, centres: Floats, scales: Floats
) -> bool:
    """Copies one window's rows into `columns`, centred and scaled.

    Returns False if a column's standard deviation is tiny beside its mean.
    """
    for first in range(start, end, _BLOCK):
        block = design[first : min(first + _BLOCK, end)]
        for at in range(len(columns)):
            column = columns[at][first:]
            for row in range(len(block)):
                column[row] = block[row, at]
    scales[0], own = 1, shares[start:end]
    for at in range(1, len(columns)):
        column = columns[at][start:end]
        centres[at] = centre = _dot(column, own)
        scales[at] = scale = math.sqrt(_variance(column, centre, own))
        if not abs(centre) < _LARGEST * scale:
            return False
        for row in range(len(column)):
            column[row] = (column[row] - centre) * (1 / scale)
    return True


@helper
def _predict(columns: Floats, rows: slice, solution: Floats, linear: Floats) -> None:
    linear[:] = solution[0]
    for at in range(1, len(columns)):
        column, coefficient = columns[at][rows], solution[at]
        for row in range(len(linear)):
            linear[row] += coefficient * column[row]


def _add_derivatives(
    derivatives: Any,
    columns: Floats,
    rows: slice,
    linear: Floats,
    targets: Floats,
    shares: Floats,
    by_row: Floats,
    gradient: Floats,
    hessian: Floats,
) -> None:
    """Adds a block of rows to the gradient and to the Hessian's lower triangle."""
    slopes, curvatures = by_row[0][: len(linear)], by_row[1][: len(linear)]
    for row in range(len(linear)):
        slope, bend = derivatives(linear[row], targets[row])
        slopes[row], curvatures[row] = shares[row] * slope, shares[row] * bend
    for at in range(len(columns)):
        gradient[at] += _dot(columns[at][rows], slopes)
    _add_gram(columns, rows, curvatures, by_row[2], hessian)


@helper
def _add_gram(columns: Floats, rows: slice, weights: Floats, scratch: Floats, lower: Floats) -> None:
    """Adds Σ weight × row × rowᵀ over a block of rows to the lower triangle `lower`."""
    scaled = scratch[: len(weights)]
    for at in range(len(columns)):
        column = columns[at][rows]
        for row in range(len(scaled)):
            scaled[row] = column[row] * weights[row]
        for other in range(0, at + 1, 4):  # four sums at once share their loads. Any beyond the diagonal are dropped
            second, third, fourth = min(other + 1, at), min(other + 2, at), min(other + 3, at)
            sums = _dots(
                scaled, columns[other][rows], columns[second][rows], columns[third][rows], columns[fourth][rows]
            )
            for offset in range(min(4, at + 1 - other)):
                lower[at, other + offset] += sums[offset]


@kernel
def _grams(columns: Floats, weights: Floats, bounds: Words, scratch: Floats, matrices: Floats) -> None:
    for window in range(len(matrices)):
        matrix = matrices[window]
        for first in range(bounds[window], bounds[window + 1], _BLOCK):
            rows = slice(first, min(first + _BLOCK, bounds[window + 1]))
            _add_gram(columns, rows, weights[rows], scratch, matrix)
        for at in range(len(matrix)):
            for other in range(at):
                matrix[other, at] = matrix[at, other]


@kernel
def _variances(
    hessians: Floats,
    scatters: Floats,
    vectors: Floats,
    solved: NDArray[np.bool_],
    factors: Floats,
    direction: Floats,
    variances: Floats,
    roots: Floats,
) -> None:
    """The kernel of `variances_of`."""
    factor, of_scatter = factors[0], factors[1]
    for window in range(len(solved)):
        centres, scales, trace = vectors[window, _CENTRES], vectors[window, _SCALES], 0.0
        solved[window] = solved[window] and _factorise(hessians[window], vectors[window, _RIDGE], _WEAKEST, factor)
        for at in range(len(direction)):  # M may be singular, so a tiny amount is added to its diagonal
            direction[at] = 1e-14 * len(direction) * scatters[window, at, at] + 1e-100
        solved[window] = solved[window] and _factorise(scatters[window], direction, -math.inf, of_scatter)
        for at in range(len(direction) if solved[window] else 0):
            for other in range(len(direction)):  # the parameter, as a combination of the solution's values
                direction[other] = ((other == at) - (at == 0) * centres[other]) / scales[other]
            _substitute(factor, direction, direction)
            trace += direction[at] * scales[at] if at else 0.0
            for other in range(len(direction)):
                variances[window, at] += direction[other] * _dot(scatters[window, other], direction)
                for row in range(other + 1):
                    roots[window, row, at] += of_scatter[other, row] * direction[other]
        solved[window] &= trace * hessians[window, 0, 0] < 100 / _WEAKEST  # many columns together can be collinear


@summing_helper
def _variance(values: Floats, mean: float, shares: Floats) -> float:
    total = 0.0
    for at in range(len(values)):
        total += shares[at] * (values[at] - mean) ** 2
    return total


@summing_helper
def _dots(left: Floats, first: Floats, second: Floats, third: Floats, fourth: Floats) -> tuple[float, ...]:
    """The dot products of `left` with four other vectors, in one loop."""
    a = b = c = d = 0.0
    for at in range(len(left)):
        a, b, c, d = (
            a + left[at] * first[at],
            b + left[at] * second[at],
            c + left[at] * third[at],
            d + left[at] * fourth[at],
        )
    return a, b, c, d


@summing_helper
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@helper
def _factorise(hessian: Floats, ridge: Floats, weakest: float, factor: Floats) -> bool:
    """Writes the Cholesky factor of Hessian + ridge. Returns False at a small pivot: collinearity or separation."""
    for at in range(len(ridge)):
        for other in range(at + 1):
            rest = hessian[at, other] - _dot(factor[at][:other], factor[other][:other])
            if other == at and not rest > weakest:
                return False
            factor[at, other] = math.sqrt(rest + ridge[at]) if other == at else rest / factor[other, other]
    return True


@helper
def _substitute(factor: Floats, right: Floats, solution: Floats) -> None:
    """Solves a linear system from its lower Cholesky factor, by forward and back substitution."""
    for at in range(len(right)):
        solution[at] = (right[at] - _dot(factor[at][:at], solution)) / factor[at, at]
    for at in range(len(right) - 1, -1, -1):
        solution[at] /= factor[at, at]
        for other in range(at):
            solution[other] -= factor[at, other] * solution[at]
