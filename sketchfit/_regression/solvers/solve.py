"""Fits weighted rows with any loss: chooses well-conditioned coordinates (`basis.py`), and runs the loss's solver.

## Solvers

l1 and quantile loss are solved by an interior-point method, and the others by Newton's method, all to optimality. With
`--variance_penalty`, the optimum may be a local one.

Nearly collinear features, such as the powers of a year, are first made orthogonal. If rounding leaves a coefficient
with under three correct digits, the snapshot has the warning `ill_conditioned`.

The same events give the same model, bit for bit, in any order and at any number of threads. Between kinds of processor,
or versions of NumPy, the last digits can differ.

Classes are **separable** if some boundary divides them perfectly, and then the best coefficients are infinite. A large
window's sample can be separable although the window is not. The unbounded coefficients then get a weak ridge penalty,
which is weakened further if the sample contradicts it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._losses.l1 import L1
from sketchfit._regression.factor import solve_upper
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.solvers import interior_point, newton
from sketchfit._regression.solvers.basis import Basis, choose_basis


@dataclass(frozen=True, eq=False)
class Fit:
    """A solver's result, with the basis (the centred and scaled coordinates) that it is in."""

    basis: Basis
    solution: Floats
    """The coefficients in the coordinates of the basis."""
    predictions: Floats
    """The linear prediction for each of the problem's rows, such as its log-odds."""
    settled: bool
    """Whether the solver converged."""
    flat: NDArray[np.bool_]
    """A mask of the parameters, in the basis, that have no finite best value, as when the classes are separable."""
    unselected: Fit | None = None
    """The same lasso fit in the basis that still has the columns whose coefficient is 0. None without a lasso."""

    def selected(self, kept: NDArray[np.bool_], loss: Loss) -> Fit:
        """The same fit in a well-conditioned basis of only the `kept` columns, which the lasso has selected."""
        solution, kept = self.solution.copy(), kept.copy()
        # If some combination of the columns (a relation) is 0 in every row, the lasso has many best fits. Move to one
        # in which a column of that relation has the coefficient 0.
        while (relation := self.basis.only(kept).relation()) is not None:
            moved = np.flatnonzero((np.abs(relation) > 1e-9 * np.abs(relation).max()) & (self.basis.lasso[kept] > 0))
            steps = solution[kept][moved] / relation[moved]
            first = np.flatnonzero(kept)[moved[np.abs(steps).argmin()]]
            solution[kept] -= steps[np.abs(steps).argmin()] * relation
            solution[first], kept[first] = 0, False
        basis, change = (basis := self.basis.only(kept)).conditioned(_expected_weights(basis.problem, loss))
        own = solution[kept] if change is None else solve_upper(change, solution[kept])
        return Fit(
            basis, own, self.predictions, self.settled, self.flat[kept], unselected=replace(self, solution=solution)
        )

    @property
    def parameters(self) -> Floats:
        """The intercept and then the coefficients, in the input's units."""
        return self.basis.parameters(self.solution)

    @property
    def is_determined(self) -> NDArray[np.bool_]:
        """A mask of the parameters that are neither set to 0 nor unbounded, and so can have an error."""
        to_input = self.basis.to_input
        return np.asarray(to_input.any(axis=1) & ~to_input[:, self.flat].any(axis=1))

    @property
    def is_separated(self) -> bool:
        return True in self.flat.tolist()


def solve(
    problem: Problem,
    options: FitOptions,
    *,
    rough: bool = False,
    complete: bool = True,
    levels: NDArray[np.int64] | None = None,
) -> Fit:
    """Fits weighted rows. `complete` says that they are not a sample, and `rough` that a few digits will do.

    `--estimator paper`, the method of Munteanu, Omlor and Woodruff, fits the sketch's buckets (sums of rows) as if they
    were rows. `levels` then has each bucket's level in the sketch, and a negative number for each real row. With
    `--ky_fan`, only that share of each level's buckets counts: those with the largest losses.
    """
    basis = choose_basis(problem, options, None if levels is None else levels < 0)
    return solve_in(basis, options, rough, complete, levels)


def solve_in(
    basis: Basis,
    options: FitOptions,
    rough: bool = False,
    complete: bool = True,
    levels: NDArray[np.int64] | None = None,
) -> Fit:
    """Fits the problem of a basis that has already been chosen. The other arguments are those of `solve`."""
    loss = loss_of(options)
    if not options.lasso:
        basis, _ = basis.conditioned(_expected_weights(basis.problem, loss))
    if isinstance(loss, SmoothLoss):
        fit = _by_newton(basis, loss, options, rough, complete)
    else:
        assert isinstance(loss, L1), "a loss is smooth, or has two slopes"
        cuts = []
        if levels is not None and options.ky_fan < 1:
            cuts = [(levels == level, options.ky_fan) for level in np.unique(levels[levels >= 0])]
        solution, settled = interior_point.minimise(basis, loss.slopes, 1e-3 if rough else 1e-10, cuts)
        fit = Fit(basis, solution, basis.linear(solution), settled, np.zeros(len(solution), np.bool_))
    # Standard errors are computed only for the coefficients that the lasso has not set to 0, so drop the others.
    return fit.selected((fit.solution != 0) | (basis.lasso == 0), loss) if options.lasso else fit


def _expected_weights(problem: Problem, loss: Loss) -> Floats:
    """A guess at each row's weight in the Hessian, before there is a fit.

    A huge row gets little weight, unless the loss is squared, l1 or quantile.
    """
    if isinstance(loss, SmoothLoss) and not loss.is_quadratic:
        return problem.shares / (1 + np.einsum("ij,ij->i", problem.design, problem.design) / problem.design.shape[1])
    return problem.shares


def _by_newton(basis: Basis, loss: SmoothLoss, options: FitOptions, rough: bool, complete: bool) -> Fit:
    """Fits a smooth loss. It then shrinks separated coefficients, or refits if the Hessian is ill-conditioned."""
    problem, objective = basis.problem, newton.Objective.of(basis, loss, options.variance_penalty)
    solution, settled = newton.minimise(objective, 1e-4 if rough else 1e-13)
    if loss.has_trials and not rough:
        solution = newton.refine_for_small_weights(objective, solution)
    flat = np.zeros(len(solution), np.bool_) if rough else newton.flat_directions(objective, solution)
    if flat.any():
        # A sample can be separable where the window is not, so it gets a prior: a deviation of 10 in log-odds.
        # The prior is weakened if it costs the sample more log-likelihood than chance explains.
        cost = np.inf if options.estimator == "paper" else 5 / problem.total
        ridge, slack = (1e-9, 1e-7) if complete else (0.01 / problem.total, cost)
        slack = min(slack, 1e-3 / problem.total) if complete and loss.has_trials else slack
        solution = newton.shrink_unbounded(objective, solution, flat, ridge, slack)
    elif not (rough or options.lasso or loss.is_quadratic):  # the Hessian at the fit may still be ill-conditioned
        basis, change = basis.conditioned(problem.shares * loss.derivatives(basis.linear(solution), problem.targets)[1])
        if change is not None:
            objective = newton.Objective.of(basis, loss, options.variance_penalty)
            solution, settled = newton.minimise(objective, 1e-13, solve_upper(change, solution))
    return Fit(basis, solution, basis.linear(solution), settled, flat)
