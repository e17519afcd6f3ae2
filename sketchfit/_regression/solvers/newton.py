"""Newton's method for any smooth loss, with the paper's variance penalty.

With the penalty the objective is not convex. The method then only ever descends, from all coefficients zero, and ends
at a stationary point that is no worse than that start: in practice a local minimum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.factor import Factor
from sketchfit._regression.problem import compact, gram
from sketchfit._regression.solvers.basis import Basis
from sketchfit._regression.solvers.constant import best_constant
from sketchfit._regression.solvers.lasso import newton_step

_MAX_STEPS = 100
_QUADRATIC_STEPS = 3  # the later ones remove the rounding errors of the normal equations
_SEPARATED = 1e-9  # a mean loss below this is as good as none


@dataclass(frozen=True, eq=False)
class Objective:
    loss: SmoothLoss
    rows: Floats
    targets: Floats
    shares: Floats
    variance_penalty: float
    ridge: Floats
    lasso: Floats
    compact: Any
    """The same rows, for products."""
    offsets: Floats | None

    @staticmethod
    def of(basis: Basis, loss: SmoothLoss, variance_penalty: float) -> Objective:
        rows, targets, shares = basis.problem.design, basis.problem.targets, basis.problem.shares
        return Objective(
            loss, rows, targets, shares, variance_penalty, basis.ridge, basis.lasso, compact(rows), basis.offsets
        )

    def linear(self, solution: Floats) -> Floats:
        return self.compact @ solution if self.offsets is None else self.compact @ solution + self.offsets

    def is_separated(self, value: float) -> bool:
        return self.loss.has_classes and value < _SEPARATED

    def value(self, solution: Floats) -> float:
        losses = self.loss.values(self.linear(solution), self.targets)
        mean = self.shares @ losses
        # Weights that add up to more than n, as the paper's do, could make the variance negative without bound.
        variance = max(float(self.shares @ losses**2 - mean**2), 0) if self.variance_penalty else 0
        return float(
            mean + (self.variance_penalty * variance + self.ridge @ solution**2) / 2 + self.lasso @ abs(solution)
        )

    def gradient(self, solution: Floats, slopes: Floats) -> Floats:
        return (self.shares * slopes) @ self.compact + self.ridge * solution

    def derivatives(self, solution: Floats) -> tuple[Floats, Floats]:
        """Each row's slope, and the Hessian; where that is indefinite, its convex part."""
        linear = self.linear(solution)
        slopes, curvatures = self.loss.derivatives(linear, self.targets)
        if penalty := self.variance_penalty:
            losses = self.loss.values(linear, self.targets)
            mean = self.shares @ losses
            if self.shares @ losses**2 >= mean**2:
                pull = (self.shares * slopes) @ self.rows
                factors = 1 + penalty * (losses - mean)
                bends = self.shares * (curvatures * factors + penalty * slopes**2)
                convex = gram(self.rows, np.maximum(bends, 0)) + np.diag(self.ridge)
                concave = gram(self.rows[bends < 0], -bends[bends < 0]) + penalty * np.outer(pull, pull)
                return slopes * factors, convex - concave if _is_definite(convex - concave) else convex
        return slopes, gram(self.compact, self.shares * curvatures) + np.diag(self.ridge)


def minimise(objective: Objective, tolerance: float) -> tuple[Floats, bool]:
    """The solution, and whether a step came to gain less than `tolerance` times the objective."""
    solution = np.zeros(objective.rows.shape[1])
    if objective.loss.is_quadratic:  # one Hessian serves, and no step can be too long
        hessian = objective.derivatives(solution)[1]
        for _ in range(_QUADRATIC_STEPS):
            slopes = objective.loss.derivatives(objective.linear(solution), objective.targets)[0]
            solution += newton_step(hessian, objective.gradient(solution, slopes), solution, objective.lasso)
        return solution, True
    if not objective.loss.has_classes or objective.offsets is not None:  # an exponential must start near its mean
        solution[0] = best_constant(objective.loss, objective.targets, objective.shares, objective.offsets)
    value = objective.value(solution)
    for _ in range(_MAX_STEPS):
        slopes, hessian = objective.derivatives(solution)
        gradient = objective.gradient(solution, slopes)
        step = newton_step(hessian, gradient, solution, objective.lasso)
        promised = objective.lasso @ (abs(solution) - abs(solution + step)) - gradient @ step
        length, reached = _search(objective, solution, step, value, float(promised))
        solution, gain, value = solution + length * step, value - reached, reached
        if objective.is_separated(value) or gain <= tolerance * abs(value):
            return solution, True
    return solution, False


def rein_in(objective: Objective, solution: Floats, flat: NDArray[np.bool_], ridge: float, slack: float) -> Floats:
    """Among the solutions that are as good to within `slack`, one whose unbounded coefficients are moderate.

    Newton's method leaves them in the hundreds, which makes a new row on the wrong side cost as much.
    """
    while ridge > 1e-16:
        held = replace(objective, ridge=np.where(flat & (np.arange(len(flat)) > 0), ridge, 0.0))
        moderate, _ = minimise(held, 1e-13)
        if objective.value(moderate) <= objective.value(solution) + slack:
            return moderate
        ridge /= 100
    return solution


def flat_directions(objective: Objective, solution: Floats) -> NDArray[np.bool_]:
    """The parameters that separation leaves unbounded: they move only rows that are classified with certainty."""
    if not objective.loss.may_separate or objective.ridge.any() or objective.lasso.any():
        return np.zeros(len(solution), np.bool_)
    if objective.is_separated(objective.value(solution)):
        return np.ones(len(solution), np.bool_)
    lengths = np.einsum("ij,ij->i", objective.rows, objective.rows) + 1e-100
    matrices = objective.derivatives(solution)[1], gram(objective.compact, objective.shares / lengths)
    by_curvature, by_spread = ((Factor(matrix).whitening() ** 2).sum(axis=1) for matrix in matrices)  # variances
    usual = 1 if objective.loss.has_classes else matrices[0][0, 0]
    return usual * by_curvature > 1e9 * by_spread


def _search(objective: Objective, start: Floats, step: Floats, value: float, promised: float) -> tuple[float, float]:
    """A step's length, and the objective there."""
    length, reached = 1.0, objective.value(start + step)
    # A row far on the right side makes the loss look more curved than it is, so a step that gains much is doubled.
    if value - reached > 0.55 * promised > 0 and not objective.lasso.any():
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
