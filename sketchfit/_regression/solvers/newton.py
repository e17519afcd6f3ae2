"""Newton's method for any smooth loss, with an optional variance penalty.

That penalty is a multiple of the variance of the rows' losses. A basis is the rows in the rescaled coordinates in which
a solver works. A row's slope and curvature are the first two derivatives of its loss by its linear prediction.

With the penalty the objective is not convex. The method then only ever descends, from all coefficients zero, and ends
at a stationary point that is no worse than that start: in practice a local minimum.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.factor import Factor
from sketchfit._regression.problem import compact, gram
from sketchfit._regression.solvers.basis import Basis
from sketchfit._regression.solvers.compiled import rough_solution
from sketchfit._regression.solvers.constant import best_constant
from sketchfit._regression.solvers.lasso import Hessian, newton_step

_MAX_STEPS = 200
_QUADRATIC_STEPS = 3  # for least squares: the first step solves it, and the others remove rounding errors
# For `refine_for_small_weights`: its most steps, the change in log-odds at which it stops, and the largest in one step.
_MOST_REFINEMENTS, _NEGLIGIBLE_MOVE, _LONGEST_MOVE = 40, 1e-4, 2.0
_SEPARATED = 1e-9  # a mean loss below this means that the classes are perfectly separated
_ROUNDING = 4e-15  # the objective's relative rounding error
_STALLED = 1e-6  # a search has not converged if it ends while a step should still gain this share of the objective


@dataclass(frozen=True, eq=False)
class Objective:
    """The function that a fit minimises: the mean loss plus the penalties, in the coordinates of a basis."""

    loss: SmoothLoss
    basis: Basis
    shares: Floats
    """Each row's weight, divided by the problem's total."""
    variance_penalty: float
    compact: Any
    """The basis's design matrix, sparse if that makes products faster."""

    @staticmethod
    def of(basis: Basis, loss: SmoothLoss, variance_penalty: float) -> Objective:
        return Objective(loss, basis, basis.problem.shares, variance_penalty, compact(basis.problem.design))

    def linear(self, solution: Floats) -> Floats:
        return self.compact @ solution if self.basis.offsets is None else self.compact @ solution + self.basis.offsets

    def is_separated(self, value: float) -> bool:
        """Whether this value of the objective is so small that the classes are perfectly separated."""
        return self.loss.predicts_probability and value < _SEPARATED

    def value(self, solution: Floats) -> float:
        losses = self.loss.values(self.linear(solution), self.basis.problem.targets)
        mean, ridge = self.shares @ losses, solution @ self.basis.ridge @ solution
        # Shares that add up to more than 1, as under `--estimator paper`, could make the variance ever more negative.
        variance = max(float(self.shares @ losses**2 - mean**2), 0) if self.variance_penalty else 0
        return float(mean + (self.variance_penalty * variance + ridge) / 2 + self.basis.lasso @ abs(solution))

    def gradient(self, solution: Floats, slopes: Floats) -> Floats:
        return (self.shares * slopes) @ self.compact + self.basis.ridge @ solution

    def derivatives(self, solution: Floats) -> tuple[Floats, Hessian]:
        """Each row's slope, and the Hessian. If the Hessian is indefinite, only its convex part is returned."""
        basis, linear, targets = self.basis, self.linear(solution), self.basis.problem.targets
        (slopes, curvatures), concave, rows = self.loss.derivatives(linear, targets), None, basis.problem.design
        if penalty := self.variance_penalty:
            losses = self.loss.values(linear, targets)
            if self.shares @ losses**2 >= (mean := self.shares @ losses) ** 2:
                pull = (self.shares * slopes) @ rows
                slopes, curvatures = with_variance_penalty(slopes, curvatures, losses - mean, penalty)
                concave = gram(rows[curvatures < 0], -(self.shares * curvatures)[curvatures < 0]) + penalty * np.outer(
                    pull, pull
                )
        weights = self.shares * np.maximum(curvatures, 0)
        convex = gram(self.compact, weights) + basis.ridge
        # The lasso rules out rotating nearly collinear columns, so they are factored from the rows, for accuracy.
        if basis.is_weak and basis.lasso.any():
            return slopes, Hessian(convex, Factor.of_rows(rows, weights, basis.ridge_root).root)
        return slopes, Hessian(convex - concave if concave is not None and _is_definite(convex - concave) else convex)


def with_variance_penalty(slopes: Floats, curvatures: Floats, excess: Floats, penalty: float) -> tuple[Floats, Floats]:
    """The rows' slopes and curvatures under the variance penalty. `excess` is each row's loss minus the mean loss."""
    return slopes * (1 + penalty * excess), curvatures * (1 + penalty * excess) + penalty * slopes**2


def minimise(objective: Objective, tolerance: float, start: Floats | None = None) -> tuple[Floats, bool]:
    """Minimises the objective. Returns the solution, and whether it converged.

    It stops when a step gains less than `tolerance` times the objective.
    """
    basis, loss = objective.basis, objective.loss
    solution = np.zeros(len(basis.lasso)) if start is None else start
    if loss.is_quadratic:  # one Hessian serves, and no step can be too long
        hessian = objective.derivatives(solution)[1]
        for _ in range(_QUADRATIC_STEPS):
            slopes = loss.derivatives(objective.linear(solution), basis.problem.targets)[0]
            solution = solution + newton_step(hessian, objective.gradient(solution, slopes), solution, basis.lasso)
        return solution, True
    # Newton's method is slow on an exponential loss unless its predictions start near the targets' mean.
    if start is None and (not loss.has_classes or basis.offsets is not None):
        solution[0] = best_constant(loss, basis.problem.targets, objective.shares, basis.offsets)
    value = first = objective.value(solution)
    if not math.isfinite(value):
        raise np.linalg.LinAlgError("the loss overflows even for the best constant")
    for _ in range(_MAX_STEPS):
        slopes, hessian = objective.derivatives(solution)
        gradient = objective.gradient(solution, slopes)
        step = newton_step(hessian, gradient, solution, basis.lasso)
        promised = basis.lasso @ (abs(solution) - abs(solution + step)) - gradient @ step
        length, reached = _search(objective, solution, step, value, float(promised))
        solution, gain, value = solution + length * step, value - reached, reached
        if objective.is_separated(value):
            return solution, True
        if gain <= tolerance * abs(value):
            return solution, bool(promised <= max(_STALLED, 100 * tolerance) * value + 1e-13 * (first + 1))
    return solution, False


def refine_for_small_weights(objective: Objective, solution: Floats) -> Floats:
    """Takes more Newton steps, until no row's prediction moves or a coefficient turns out to be unbounded.

    A row's weight may be its number of trials. Rows with a few trials, beside others with a billion, hardly show in the
    objective, so `minimise` stops before their predictions have settled.
    """
    for _ in range(_MOST_REFINEMENTS):
        slopes, hessian = objective.derivatives(solution)
        step = newton_step(hessian, objective.gradient(solution, slopes), solution, objective.basis.lasso)
        move = np.abs(objective.compact @ step).max()
        if not 0 < move < math.inf or flat_directions(objective, solution).any():
            break
        solution = solution + step * min(1, _LONGEST_MOVE / move)
        if move < _NEGLIGIBLE_MOVE:
            break
    return solution


def shrink_unbounded(
    objective: Objective, solution: Floats, flat: NDArray[np.bool_], ridge: float, slack: float
) -> Floats:
    """Shrinks the coefficients that separation leaves unbounded, by a ridge that raises the loss by at most `slack`.

    Newton's method leaves them in the hundreds, so a new row on the wrong side would have a loss that large.
    """
    while ridge > 1e-16:
        root = np.diag(np.where(flat & (np.arange(len(flat)) > 0), math.sqrt(ridge), 0.0))
        reined, start = replace(objective, basis=replace(objective.basis, ridge_root=root)), None
        # Tiny windows are often fully separable, and take many steps to get there. Compiled steps go most of the way.
        if objective.loss.predicts_probability and flat.all() and objective.basis.offsets is None:
            rough = rough_solution(objective.loss, objective.basis.problem, ridge)
            start = rough if reined.value(rough) < reined.value(np.zeros(len(flat))) else None
        moderate, _ = minimise(reined, 1e-13, start)
        if objective.value(moderate) <= objective.value(solution) + slack:
            return moderate
        ridge /= 100
    return solution


def flat_directions(objective: Objective, solution: Floats) -> NDArray[np.bool_]:
    """A mask of the parameters that separation leaves unbounded: they move only rows classified with certainty."""
    if not objective.loss.may_separate or objective.basis.ridge.any() or objective.basis.lasso.any():
        return np.zeros(len(solution), np.bool_)
    if objective.is_separated(objective.value(solution)):
        return np.ones(len(solution), np.bool_)
    lengths = np.einsum("ij,ij->i", *[objective.basis.problem.design] * 2) + 1e-100
    matrices = objective.derivatives(solution)[1].matrix, gram(objective.compact, objective.shares / lengths)
    by_curvature, by_spread = ((Factor(matrix).whitening() ** 2).sum(axis=1) for matrix in matrices)  # variances
    usual = 1 if objective.loss.has_classes else matrices[0][0, 0]
    return usual * by_curvature > 1e9 * by_spread


def _search(objective: Objective, start: Floats, step: Floats, value: float, promised: float) -> tuple[float, float]:
    """A line search. Returns the multiple of the step to take, and the objective there.

    `value` is the objective at `start`, and `promised` is the gain that a linear approximation predicts for the step.
    """
    length, reached = 1.0, objective.value(start + step)
    if max(abs(promised), abs(reached - value)) <= _ROUNDING * abs(value):  # too small a gain for the objective to show
        return length, min(reached, value)
    # An outlying row that is classified correctly makes Newton's steps too short, so a step that gains much is doubled.
    if value - reached > 0.55 * promised > 0 and not objective.basis.lasso.any():
        while not objective.is_separated(reached) and (further := objective.value(start + 2 * length * step)) < reached:
            length, reached = 2 * length, further
    while not reached <= value - 1e-4 * length * max(promised, 0):
        length /= 4
        if not length * promised > 1e-17 * abs(value):
            return 0.0, value
        reached = objective.value(start + length * step)
    return length, reached


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
