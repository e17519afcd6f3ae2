"""Solves a problem for any of the losses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchfit._regression import logistic, quantile, squared
from sketchfit._regression.basis import Basis, choose_basis
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Floats, Problem


@dataclass(frozen=True, eq=False)
class Fit:
    basis: Basis
    solution: Floats
    """In the basis."""
    settled: bool
    flat: NDArray[np.bool_]
    """The parameters, in the basis, that separation leaves without a finite best value."""

    @property
    def parameters(self) -> Floats:
        """The intercept, then the coefficients."""
        return self.basis.to_input @ self.solution

    @cached_property
    def predictions(self) -> Floats:
        """For the problem's rows: log-odds, or the target."""
        return self.basis.problem.design @ self.solution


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
    flat = np.zeros(len(basis.ridge), np.bool_)
    if options.logistic:
        objective = logistic.Objective.of(basis, options.variance_penalty)
        solution, settled = logistic.minimise(objective, 1e-4 if rough else 1e-13)
        if not rough and (flat := logistic.flat_directions(objective, solution)).any():
            # A sample can be separable where the window is not, so it gets a prior: a deviation of 10 in log-odds.
            # The prior is weakened if it costs the sample more log-likelihood than chance explains.
            cost = np.inf if options.estimator == "paper" else 5 / problem.total
            ridge, slack = (1e-9, 1e-7) if complete else (0.01 / problem.total, cost)
            solution = logistic.rein_in(objective, solution, flat, ridge, slack)
    elif options.squared:
        solution, settled = squared.minimise(basis.problem, basis.ridge, basis.lasso), True
    else:
        cuts = []
        if levels is not None and options.ky_fan < 1:
            cuts = [(levels == level, options.ky_fan) for level in np.unique(levels[levels >= 0])]
        solution, settled = quantile.minimise(basis, options.slopes, 1e-3 if rough else 1e-10, cuts)
    if options.lasso:  # errors are those of the coefficients that are left
        left = (solution != 0) | (basis.lasso == 0)
        return Fit(basis.only(left), solution[left], settled, flat[left])
    return Fit(basis, solution, settled, flat)


def row_losses(predictions: Floats, targets: Floats, options: FitOptions) -> Floats:
    if options.logistic:
        return logistic.row_losses(np.where(targets > 0, -predictions, predictions))
    if options.squared:
        return (targets - predictions) ** 2 / 2
    return quantile.row_losses(targets - predictions, options.slopes)
