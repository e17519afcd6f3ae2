"""l1 and quantile regression, to optimality, by a primal-dual interior-point method with Mehrotra's corrector.

Each residual is split into `above - below`, both positive. Its multiplier lies between the loss's two slopes, at the
distances `room[0]` from the upper and `room[1]` from the lower. At the optimum, `parts * room` is zero.
"""

from __future__ import annotations

import numpy as np

from transforms.regression.problem import Floats, Problem, gram, inverse, weighted_quantile

_MAX_STEPS = 150
_SIDES = np.array([[1.0], [-1.0]])


def row_losses(residuals: Floats, slopes: tuple[float, float]) -> Floats:
    return np.maximum(slopes[0] * residuals, -slopes[1] * residuals)


def minimise(
    problem: Problem, slopes: tuple[float, float], ridge: Floats, tolerance: float = 1e-10
) -> tuple[Floats, bool]:
    """The solution, and whether the duality gap fell below `tolerance` times a typical residual."""
    design, shares = problem.design, problem.weights / problem.total
    counts = design[:, 0]
    offset = float(weighted_quantile(problem.targets / np.maximum(counts, 1), shares, slopes[0] / sum(slopes)))
    targets = problem.targets - offset * counts
    origin = np.zeros(design.shape[1])
    origin[0] = offset
    if not targets.any():
        return origin, True
    unit = _typical(targets[targets != 0])
    targets, ridge = targets / unit, ridge * unit

    solution = np.zeros(design.shape[1])
    parts = np.maximum(_SIDES * targets, 0) + np.abs(targets) @ shares / shares.sum()
    room = np.outer(slopes, shares)
    settled = False
    for _ in range(_MAX_STEPS):
        gap = np.vdot(parts, room)
        # An outlier's loss must not loosen the tolerance, and a perfect fit must not make it unreachable.
        if gap < tolerance and gap < tolerance * max(_typical(parts[0] + parts[1]), 1e-4):
            settled = True
            break
        ratios = parts / room
        stiffness = 1 / (ratios[0] + ratios[1])
        solver = inverse(gram(design, stiffness) + np.diag(ridge))
        imbalance = (slopes[0] * shares - room[0]) @ design - ridge * solution
        residuals = targets - design @ solution

        aim = np.zeros_like(parts)  # of each product, over its room
        for corrected in (False, True):
            pull = residuals - aim[0] + aim[1]
            step = solver @ (imbalance + (stiffness * pull) @ design)
            room_step = _SIDES * (stiffness * (design @ step - pull))
            parts_step = aim - parts - ratios * room_step
            primal, dual = _reach(parts, parts_step), _reach(room, room_step)
            if not corrected:
                hoped = np.vdot(parts + primal * parts_step, room + dual * room_step)
                aim = ((hoped / gap) ** 3 * gap / parts.size - parts_step * room_step * min(primal, dual)) / room
        if not np.isfinite(step).all():
            break
        if ridge.any():  # it ties the two sets of variables together
            primal = dual = min(primal, dual)
        solution += primal * step
        parts += primal * parts_step
        room += dual * room_step
    return origin + unit * solution, settled


def _typical(values: Floats) -> float:
    return float(np.partition(np.abs(values), len(values) // 2)[len(values) // 2])


def _reach(values: Floats, step: Floats) -> float:
    """How much of a step keeps all values positive."""
    return 0.9995 / max(-float((step / values).min()), 0.9995)
