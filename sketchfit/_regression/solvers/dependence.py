"""Finds the columns that are linear combinations of earlier ones, as far as the rounding of their values can tell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.factor import solve_upper
from sketchfit._regression.problem import MOST_COPIED, Problem

EPSILON = 2.0**-53  # the largest relative rounding error of a float
WEAK = 1e-3
"""A column is nearly collinear if the earlier ones leave less than this share of its length unexplained."""
RESOLVED = 1e3
"""A column's residual must be this many times its rounding errors, for its coefficient to have three digits."""

_USABLE = 30.0  # a residual of this many times its rounding errors still improves the fit, so the column is kept
_MARGIN = 4.0  # a residual within this many times its rounding errors is taken to be only rounding


class Dependence(NamedTuple):
    """The result of the test for collinearity. `explained` marks the columns that are combinations of earlier ones."""

    explained: NDArray[np.bool_]
    doubtful: NDArray[np.bool_]
    """The columns that seem independent of the earlier ones, but by too little for a reliable coefficient."""
    is_weak: bool
    """Whether any column that is not `explained` is nearly collinear."""
    relation: Floats | None = None
    """A combination of the columns that is 0 in every row, if there is one."""


def dependence_of(problem: Problem, rounding: Floats, triangle: Floats | None = None) -> Dependence:
    """Finds the columns that are collinear with earlier ones, to within rounding.

    `rounding` is each column's rounding error in a typical row. `triangle` is R of a QR decomposition of the rows, if
    the caller has it. `problem.blur` is each row's relative imprecision, if some rows were only estimated.
    """
    accuracy, blur = EPSILON * (8 + np.sqrt(len(problem))), problem.blur
    if triangle is None:
        # Rows are scaled to length 1, so that a huge one cannot hide the others. Imprecise rows are shrunk further.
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

    # The QR serves for the leading, clearly independent columns, and Gram and Schmidt's method for the rest.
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
                # Rounding can make an independent column such as x⁸ look like a sum of lower powers. It is `doubtful`
                # if it has a clear component along an earlier column that was itself nearly collinear, such as x⁷.
                own = max(length, np.abs(parts[weak[earlier]]).max(initial=0) * (blur is None and rank < len(problem)))
                explained[at], doubtful[at] = True, own > _MARGIN * (of_values + of_qr)
                if relation is None and not doubtful[at]:
                    (relation := np.zeros(len(lengths)))[columns] = combination
                continue
            weak[at], doubtful[at] = True, length <= RESOLVED * of_values
        axes[rank - first], upper[:rank, rank], upper[rank, rank] = left / length, parts, length
        rank += 1
    return Dependence(explained, doubtful, bool(weak.any()), relation)
