"""The sketch and the solver of the paper's own experiments, to swap with ours one at a time.

Both work on signed rows: 1 and the standardised features, times the class as ±1. They follow what the code in
Tim907/oblivious_sketching_varreglogreg computes.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csc_array
from scipy.special import expit

from sketchfit._regression.problem import Problem


def standardising(features):
    """Rows times this matrix are standardised, and it times their solution is in the input's units."""
    matrix = np.diag([1, *1 / features.std(axis=0)])
    matrix[0, 1:] = -features.mean(axis=0) / features.std(axis=0)
    return matrix


def signed(problem, matrix):
    rows = problem.design @ matrix * (2 * problem.targets[:, None] - 1)
    return Problem(rows, np.ones(len(rows)), problem.weights, problem.total)


def sketch(rows, buckets, sampled, copies, rng):
    """Level 0 from independent draws, and one uniform sample of both classes."""
    n, block = len(rows), buckets // copies
    sums = [csc_array((np.ones(n), rng.integers(block, size=n), np.arange(n + 1))) @ rows for _ in range(copies)]
    design = np.vstack([*sums, rows[rng.choice(n, sampled, replace=False)]])
    weights = np.repeat([1 / copies, n / sampled], [len(design) - sampled, sampled])
    return Problem(design, np.ones(len(design)), weights, n)


def objective(solution, problem, penalty, corrected):
    """The value and the gradient. The weights add up to 1, yet the squared mean is divided by the rows solved.

    Unless it is `corrected`, the gradient of the squared losses has each weight twice, and so is far too small.
    """
    weights, margins = problem.weights / problem.weights.sum(), problem.design @ solution
    losses = np.logaddexp(0, -margins)
    mean, count = weights @ losses, len(problem)
    factors = 1 + penalty * (losses * (1 if corrected else weights) - mean / count)
    value = mean + penalty / 2 * (weights @ losses**2 - mean**2 / count)
    return value, -(weights * expit(-margins) * factors) @ problem.design


def lbfgs(problem, penalty, corrected=False):
    """From zero, with SciPy's default tolerances. The last point counts, even if the line search failed."""
    start = np.zeros(problem.design.shape[1])
    return minimize(objective, start, (problem, penalty, corrected), "L-BFGS-B", jac=True).x
