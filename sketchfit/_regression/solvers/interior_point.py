"""l1 and quantile regression, to optimality, by a primal-dual interior-point method with Mehrotra's corrector.

Each residual is split into two positive `parts`, above the fit and below it. Its Lagrange multiplier lies between the
loss's two slopes, and `room` is its distance from each. At the optimum, `parts * room` is zero. A `Basis` holds the
problem and its penalties in centred and scaled coordinates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._regression.factor import Factor
from sketchfit._regression.problem import compact, gram
from sketchfit._regression.solvers.basis import Basis

_MAX_STEPS = 150
_ZERO = 1e-7  # smaller lasso coefficients are set to 0, which an interior point never quite reaches
_SIDES = np.array([[1.0], [-1.0]])  # the sign of a residual above the fit, and below it

Slopes = tuple[float, float]
"""The cost of a unit of residual above the fit and below it."""


def minimise(
    basis: Basis, slopes: Slopes, tolerance: float, cuts: list[tuple[NDArray[np.bool_], float]]
) -> tuple[Floats, bool]:
    """Minimises l1 or quantile loss. Returns the solution, and whether it converged.

    It has converged once the duality gap is below `tolerance` times a typical residual. Each of the `cuts`, which are
    for `--ky_fan`, is a mask of some rows and a share. Of those rows, only that share of the weight counts: the part
    with the largest losses.
    """
    problem = basis.problem
    if basis.offsets is not None:
        problem = replace(problem, targets=problem.targets - basis.offsets)
    design, shares = problem.design, problem.shares
    origin = np.zeros(design.shape[1])
    origin[0] = weighted_quantile(problem.targets / design[:, 0], shares, slopes[0] / sum(slopes))
    targets = problem.targets - origin[0] * design[:, 0]
    if not targets.any():
        return origin, True
    unit = _median_size(targets[targets != 0])
    targets, costs = targets / unit, np.outer(slopes, shares)
    if cuts:
        design, targets, costs = _with_cuts(design, targets, shares, slopes, cuts)
    if len(held := np.flatnonzero(basis.lasso)):  # each lasso penalty is the absolute error of one extra row
        design, targets = np.vstack([design, np.eye(design.shape[1])[held]]), np.append(targets, np.zeros(len(held)))
        costs = np.hstack([costs, np.tile(basis.lasso[held], (2, 1))])
    root = np.pad(basis.ridge_root * np.sqrt(unit), ((0, 0), (0, len(cuts))))
    solution, settled = _descend(design, targets, costs, root, tolerance, by_qr=basis.is_weak and len(held) > 0)
    solution[held] *= np.abs(solution[held]) > _ZERO
    return origin + unit * solution[: len(origin)], settled


def _with_cuts(
    design: Floats, targets: Floats, shares: Floats, slopes: Slopes, cuts: list[tuple[NDArray[np.bool_], float]]
) -> tuple[Floats, Floats, Floats]:
    """Rewrites the problem so that only the largest losses of each cut count (the Ky-Fan norm).

    The sum of the k largest losses is the least, over t, of k·t + Σ max(loss - t, 0), so each cut adds a variable t.
    """
    rows = np.column_stack([design, np.zeros((len(design), len(cuts))), targets])
    plain = ~np.any([chosen for chosen, _ in cuts], axis=0)
    pieces, costs = [rows[plain]], [np.outer(slopes, shares[plain])]
    for column, (chosen, share) in enumerate(cuts, design.shape[1]):
        threshold = np.eye(rows.shape[1])[column]
        pieces += [slopes[0] * rows[chosen] + threshold, -slopes[1] * rows[chosen] + threshold, -threshold[None]]
        costs.append(np.outer([1, 0], [*shares[chosen], *shares[chosen], share * shares[chosen].sum()]))
    rows = np.vstack(pieces)
    return np.ascontiguousarray(rows[:, :-1]), rows[:, -1], np.hstack(costs)


def _descend(
    rows: Floats, targets: Floats, costs: Floats, ridge_root: Floats, tolerance: float, by_qr: bool
) -> tuple[Floats, bool]:
    """Runs the interior-point iterations. Returns the solution, and whether it converged.

    `costs` has each row's cost of a residual above the fit and below it. The ridge penalty is half the squared length
    of `ridge_root @ solution`. `by_qr` factors the rows themselves, which is more precise for nearly collinear columns.
    """
    design, ridge = compact(rows), gram(compact(ridge_root), np.ones(len(ridge_root)))
    solution, coupled = np.zeros(design.shape[1]), ridge.any()
    parts = np.maximum(_SIDES * targets, 0) + np.abs(targets) @ costs.sum(axis=0) / costs.sum()
    room = np.where(costs.all(axis=0), costs, costs.mean(axis=0))
    for _ in range(_MAX_STEPS):
        gap = np.vdot(parts, room)
        # An outlier's loss must not loosen the tolerance, and a perfect fit must not make it unreachable.
        if gap < tolerance and gap < tolerance * max(_median_size(parts[0] + parts[1]), 1e-4):
            return solution, True
        ratios = parts / room
        stiffness = 1 / (ratios[0] + ratios[1])
        solver = Factor.of_rows(rows, stiffness, ridge_root) if by_qr else Factor(gram(design, stiffness) + ridge)
        imbalance = (costs[0] - room[0]) @ design - ridge @ solution
        residuals = targets - design @ solution

        aim = np.zeros(parts.shape)  # the target for each `parts * room`, divided by `room`
        for corrected in (False, True):
            pull = residuals - aim[0] + aim[1]
            step = solver.solve(imbalance + (stiffness * pull) @ design)
            room_step = _SIDES * (stiffness * (design @ step - pull))
            parts_step = aim - parts - ratios * room_step
            primal, dual = _step_length(parts, parts_step), _step_length(room, room_step)
            if not corrected:
                hoped = np.vdot(parts + primal * parts_step, room + dual * room_step)
                aim = ((hoped / gap) ** 3 * gap / parts.size - parts_step * room_step * min(primal, dual)) / room
        if not np.isfinite(step).all():
            break
        if coupled:
            primal = dual = min(primal, dual)
        solution += primal * step
        parts += primal * parts_step
        room += dual * room_step
    return solution, False


def _median_size(values: Floats) -> float:
    """The median absolute value."""
    return float(np.partition(np.abs(values), len(values) // 2)[len(values) // 2])


def _step_length(values: Floats, step: Floats) -> float:
    """The share of a step, at most 1, that keeps all values positive."""
    return 0.9995 / max(-float((step / values).min()), 0.9995)
