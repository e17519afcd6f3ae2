"""Logistic regression by Newton's method, with the paper's variance penalty.

With the penalty the objective is not convex. The method then only ever descends, from all coefficients zero, and ends
at a stationary point whose objective is at most ln 2: in practice a local minimum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._regression.basis import Basis
from sketchfit._regression.factor import Factor
from sketchfit._regression.lasso import newton_step
from sketchfit._regression.problem import Floats, compact, gram

_MAX_STEPS = 100
_SEPARATED = 1e-9  # a mean loss below this is as good as none


def row_losses(margins: Floats) -> Floats:
    """ln(1 + e^margin). A margin is positive on the wrong side of the boundary."""
    return np.maximum(margins, 0) + np.log1p(np.exp(-np.abs(margins)))


def sigmoid(margins: Floats) -> tuple[Floats, Floats]:
    """The loss's first and second derivative."""
    small = np.exp(-np.abs(margins))
    share = 1 / (1 + small)
    return np.where(margins > 0, share, small * share), small * share * share


@dataclass(frozen=True, eq=False)
class Objective:
    rows: Floats
    """The design with the labels multiplied in, so that `rows @ solution` are the margins."""
    shares: Floats
    variance_penalty: float
    ridge: Floats
    lasso: Floats
    compact: Any
    """The same rows, for products."""

    @staticmethod
    def of(basis: Basis, variance_penalty: float) -> Objective:
        problem = basis.problem
        rows = problem.design * (1 - 2 * problem.targets)[:, None]
        return Objective(
            rows, problem.weights / problem.total, variance_penalty, basis.ridge, basis.lasso, compact(rows)
        )

    def value(self, solution: Floats) -> float:
        losses = row_losses(self.compact @ solution)
        mean = self.shares @ losses
        # Weights that add up to more than n, as the paper's do, could make the variance negative without bound.
        variance = max(float(self.shares @ losses**2 - mean**2), 0) if self.variance_penalty else 0
        return float(
            mean + (self.variance_penalty * variance + self.ridge @ solution**2) / 2 + self.lasso @ abs(solution)
        )

    def derivatives(self, solution: Floats) -> tuple[Floats, Floats]:
        """Each row's slope along its margin, and the Hessian; where that is indefinite, its convex part."""
        margins = self.compact @ solution
        slopes, curvatures = sigmoid(margins)
        if penalty := self.variance_penalty:
            losses = row_losses(margins)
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
    value = objective.value(solution)
    for _ in range(_MAX_STEPS):
        slopes, hessian = objective.derivatives(solution)
        gradient = (objective.shares * slopes) @ objective.compact + objective.ridge * solution
        step = newton_step(hessian, gradient, solution, objective.lasso)
        promised = objective.lasso @ (abs(solution) - abs(solution + step)) - gradient @ step
        length, reached = _search(objective, solution, step, value, float(promised))
        solution, gain, value = solution + length * step, value - reached, reached
        if value < _SEPARATED or gain <= tolerance * value:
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
    if objective.ridge.any() or objective.lasso.any():
        return np.zeros(len(solution), np.bool_)
    if objective.value(solution) < _SEPARATED:
        return np.ones(len(solution), np.bool_)
    lengths = np.einsum("ij,ij->i", objective.rows, objective.rows) + 1e-100
    matrices = objective.derivatives(solution)[1], gram(objective.compact, objective.shares / lengths)
    by_curvature, by_spread = ((Factor(matrix).whitening() ** 2).sum(axis=1) for matrix in matrices)  # variances
    return by_curvature > 1e9 * by_spread


def _search(objective: Objective, start: Floats, step: Floats, value: float, promised: float) -> tuple[float, float]:
    """A step's length, and the objective there."""
    length, reached = 1.0, objective.value(start + step)
    # A row far on the right side makes the loss look more curved than it is, so a step that gains much is doubled.
    if value - reached > 0.55 * promised > 0 and not objective.lasso.any():
        while reached > _SEPARATED and (further := objective.value(start + 2 * length * step)) < reached:
            length, reached = 2 * length, further
    while not reached <= value - 1e-4 * length * max(promised, 0):
        length /= 4
        if not length * promised > 1e-17 * value:
            return 0.0, value
        reached = objective.value(start + length * step)
    return length, reached


def _is_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
