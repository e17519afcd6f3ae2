"""Minimises a quadratic with a lasso penalty, exactly, by searching for the coefficients' signs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.factor import Factor


class Hessian(NamedTuple):
    """A Hessian as a `matrix`. If that has lost too many digits, `root` is used: a triangular R with RᵀR = Hessian."""

    matrix: Floats
    root: Floats | None = None

    def times(self, vector: Floats) -> Floats:
        return self.matrix @ vector if self.root is None else self.root @ vector @ self.root

    def factor(self, free: NDArray[np.bool_]) -> Factor:
        """A factorisation of the Hessian's rows and columns for the `free` coefficients."""
        if self.root is None:
            return Factor(self.matrix[np.ix_(free, free)])
        return Factor.of_rows(rows := self.root[:, free], np.ones(len(rows)), rows[:0])


def newton_step(hessian: Hessian, gradient: Floats, start: Floats, penalties: Floats) -> Floats:
    """The step that minimises step·gradient + step·hessian·step / 2 + Σ penalty × |start + step|."""
    if not penalties.any():
        return -Factor(hessian.matrix).solve(gradient)
    solution, is_best = start.copy(), False  # `is_best` says that the solution is the best one for its present signs
    for _ in range(50 + 10 * len(start)):
        slopes, signs = gradient + hessian.times(solution - start), np.sign(solution)
        excess = np.where(
            (signs == 0) & (penalties > 0) & is_best, np.abs(slopes) / np.maximum(penalties, 1e-300) - 1, 0
        )
        if is_best and not (excess > 1e-9).any():
            break
        step = _entering_step(hessian, slopes, signs, penalties, excess)
        # With the signs fixed the penalty is linear, so go only as far as the first coefficient that reaches 0.
        shares = np.divide(-solution, step, out=np.full(len(step), np.inf), where=(signs * step < 0) & (penalties > 0))
        share = min(shares.min(), 1.0)
        solution, is_best = np.where(shares <= share, 0.0, solution + share * step), share == 1
    return solution - start


def _entering_step(hessian: Hessian, slopes: Floats, signs: Floats, penalties: Floats, excess: Floats) -> Floats:
    """The Newton step after freeing the zero coefficients whose slope exceeds their penalty.

    `excess` says by what share of its penalty each slope does so. A freed coefficient should move against its slope.
    One that would move the other way stays at 0.
    """
    entering = excess > 1e-9
    while True:
        wanted = np.where(entering, -np.sign(slopes), signs)
        step, free = np.zeros(len(signs)), (wanted != 0) | (penalties == 0)
        step[free] = -hessian.factor(free).solve((slopes + penalties * wanted)[free])
        wrong = entering & (wanted * step <= 0)
        if not wrong.any() or entering.sum() == 1:
            return np.where(wrong, 0.0, step)
        entering = entering & ~wrong if (entering & ~wrong).any() else np.arange(len(signs)) == excess.argmax()
