"""Tells which columns the earlier ones explain, as far as the rounding of their values allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.factor import solve_upper
from sketchfit._regression.problem import MOST_COPIED, Problem

EPSILON = 2.0**-53
WEAK = 1e-3
"""A column is nearly collinear if the earlier ones leave less than this share of its length unexplained."""
RESOLVED = 1e3
"""What they leave must be so many times its rounding errors, or its coefficient would have under three digits."""

_USABLE = 30.0  # from so many times, the column still improves the fit, and is kept
_MARGIN = 4.0  # within so many times its rounding errors, what is left is taken to be nothing else


class Dependence(NamedTuple):
    explained: NDArray[np.bool_]
    doubtful: NDArray[np.bool_]
    """The columns that hold something of their own, which rounding hides in part or in whole."""
    is_weak: bool
    """Whether any of the other columns is nearly collinear."""
    relation: Floats | None = None
    """A combination of the columns that is 0 in every row, if there is one."""


def dependence_of(problem: Problem, rounding: Floats, triangle: Floats | None = None) -> Dependence:
    """`rounding` is each column's error in a usual row. The `triangle` of a QR of the rows may be given."""
    accuracy, blur = EPSILON * (8 + np.sqrt(len(problem))), problem.blur
    if triangle is None:
        # Every row counts alike, so that a giant cannot hide the others. A blurred row counts as little as it is known.
        sizes = np.sqrt(np.einsum("ij,ij->i", problem.design, problem.design) + 1e-100)
        if blur is not None:
            accuracy = max(accuracy, blur.min())
            sizes *= np.maximum(blur / accuracy, 1)
        triangle, step = problem.design[:0], max(MOST_COPIED // problem.design.shape[1], problem.design.shape[1])
        for start in range(0, len(problem), step):
            more = problem.design[start : start + step] / sizes[start : start + step, None]
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, more]), mode="r"))
        rounding = rounding * np.linalg.norm(1 / sizes)
    lengths = np.sqrt(np.einsum("ij,ij->j", triangle, triangle))
    stored, computed = rounding + EPSILON * lengths, accuracy * lengths
    explained, doubtful, weak = np.zeros((3, len(lengths)), np.bool_)

    # Gram and Schmidt's method goes on from the first column that is not clearly one of its own.
    is_clear = np.abs(triangle.diagonal()) > WEAK * lengths[: len(triangle)]
    rank = first = max(int(np.argmin(np.append(is_clear, False))), 1)
    relation: Floats | None = None
    upper, axes = triangle.copy(), np.zeros((len(triangle) - first,) * 2)
    for at in range(first, len(lengths)):
        parts, left = np.append(triangle[:first, at], np.zeros(rank - first)), triangle[first:, at]
        for _ in range(2):  # the second pass removes the rounding errors of the first
            along = axes[: rank - first] @ left
            parts[first:], left = parts[first:] + along, left - along @ axes[: rank - first]
        if (length := np.sqrt(left @ left)) <= WEAK * lengths[at]:
            earlier = np.flatnonzero(~explained[:at])
            combination, columns = np.append(solve_upper(upper[:rank, :rank], parts), -1), np.append(earlier, at)
            of_values, of_qr = (np.linalg.norm(combination * each[columns]) for each in (stored, computed))
            if length <= max(_USABLE * of_values, _MARGIN * of_qr) or rank == len(triangle):
                # A high power's own part is lost in rounding, but the column gives itself away by those of lower ones.
                own = max(length, np.abs(parts[weak[earlier]]).max(initial=0) * (blur is None and rank < len(problem)))
                explained[at], doubtful[at] = True, own > _MARGIN * (of_values + of_qr)
                if relation is None and not doubtful[at]:
                    (relation := np.zeros(len(lengths)))[columns] = combination
                continue
            weak[at], doubtful[at] = True, length <= RESOLVED * of_values
        axes[rank - first], upper[:rank, rank], upper[rank, rank] = left / length, parts, length
        rank += 1
    return Dependence(explained, doubtful, bool(weak.any()), relation)
