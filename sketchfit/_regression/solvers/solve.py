"""Solves a problem for any of the losses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._losses.l1 import L1
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import Problem
from sketchfit._regression.solvers import interior_point, newton
from sketchfit._regression.solvers.basis import Basis, choose_basis


@dataclass(frozen=True, eq=False)
class Fit:
    basis: Basis
    solution: Floats
    """In the basis."""
    predictions: Floats
    """For the problem's rows, before any link: log-odds, for example."""
    settled: bool
    flat: NDArray[np.bool_]
    """The parameters, in the basis, that separation leaves without a finite best value."""
    hessian: Floats | None = None
    """Of the mean loss without any penalty, if the solver has it at hand."""
    inverse: Floats | None = None
    """Then also the inverse of that Hessian with the ridge added."""

    @property
    def parameters(self) -> Floats:
        """The intercept, then the coefficients."""
        return self.basis.parameters(self.solution)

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
    """`complete` says that the rows are all there is, and `rough` that a few digits will do.

    `levels` gives each row's hashed level, for the Ky-Fan cut; a negative one is never cut.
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
    problem, flat, loss = basis.problem, np.zeros(len(basis.ridge), np.bool_), loss_of(options)
    if isinstance(loss, SmoothLoss):
        objective = newton.Objective.of(basis, loss, options.variance_penalty)
        solution, settled = newton.minimise(objective, 1e-4 if rough else 1e-13)
        if not rough and (flat := newton.flat_directions(objective, solution)).any():
            # A sample can be separable where the window is not, so it gets a prior: a deviation of 10 in log-odds.
            # The prior is weakened if it costs the sample more log-likelihood than chance explains.
            cost = np.inf if options.estimator == "paper" else 5 / problem.total
            ridge, slack = (1e-9, 1e-7) if complete else (0.01 / problem.total, cost)
            solution = newton.rein_in(objective, solution, flat, ridge, slack)
    else:
        assert isinstance(loss, L1), "a loss is smooth, or has two slopes"
        cuts = []
        if levels is not None and options.ky_fan < 1:
            cuts = [(levels == level, options.ky_fan) for level in np.unique(levels[levels >= 0])]
        solution, settled = interior_point.minimise(basis, loss.slopes, 1e-3 if rough else 1e-10, cuts)
    if options.lasso:  # errors are those of the coefficients that are left
        left = (solution != 0) | (basis.lasso == 0)
        basis, solution, flat = basis.only(left), solution[left], flat[left]
    return Fit(basis, solution, basis.linear(solution), settled, flat)
