"""The coordinates in which the solvers work: columns centred and scaled, without those that others explain."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Problem

DEPENDENT = 1e-7
"""The share of a column's length that the earlier columns may leave unexplained."""
_ROUNDING = 2.0**-48


@dataclass(frozen=True, eq=False)
class Basis:
    problem: Problem
    """In these coordinates."""
    to_input: Floats
    """The matrix that turns a solution into the intercept and the coefficients, in the input's units."""
    ridge: Floats
    """The penalty is Σ ridge × solution² / 2, plus Σ lasso × |solution|."""
    lasso: Floats
    redundant: NDArray[np.bool_]
    """The features whose coefficient is set to 0."""
    centres: Floats
    scales: Floats
    offsets: Floats | None = None
    """What is added to each row's prediction. They are the input's last feature, which has no column here."""

    @staticmethod
    def of(
        problem: Problem, centres: Floats, scales: Floats, ridge: Floats, lasso: Floats, redundant: NDArray[np.bool_]
    ) -> Basis:
        """The problem's features have been centred and scaled by these."""
        to_input = np.zeros((width := 1 + len(scales), width))
        to_input[0, 0], to_input[0, 1:], to_input.flat[width + 1 :: width + 1] = 1, -centres / scales, 1 / scales
        return Basis(problem, to_input, ridge, lasso, redundant, centres, scales)

    def with_offsets(self, offsets: Floats, centre: float) -> Basis:
        return replace(
            self,
            to_input=np.pad(self.to_input, ((0, 1), (0, 0))),
            redundant=np.append(self.redundant, False),
            centres=np.append(self.centres, centre),
            scales=np.append(self.scales, 1),
            offsets=offsets,
        )

    def linear(self, solution: Floats) -> Floats:
        return self.problem.design @ solution + (0 if self.offsets is None else self.offsets)

    def parameters(self, solution: Floats) -> Floats:
        """The intercept, then the coefficients."""
        parameters = self.to_input @ solution
        return parameters if self.offsets is None else np.append(parameters[:-1], 1.0)

    def only(self, kept: NDArray[np.bool_]) -> Basis:
        problem = replace(self.problem, design=np.compress(kept, self.problem.design, axis=1))
        return replace(
            self, problem=problem, to_input=self.to_input[:, kept], ridge=self.ridge[kept], lasso=self.lasso[kept]
        )


def choose_basis(problem: Problem, options: FitOptions, real: NDArray[np.bool_] | None = None) -> Basis:
    """Medians do the centring and scaling, so that one huge row cannot round the others away.

    `real` marks the problem's rows that are not sums of rows.
    """
    if (offsets := problem.offsets) is not None:
        others = replace(problem, design=problem.design[:, :-1], has_offset=False)
        return choose_basis(others, options, real).with_offsets(offsets, float(np.median(offsets)))
    counts, features = problem.design[:, :1], problem.design[:, 1:]
    typical = np.flatnonzero(counts)[:: len(problem) // 512 + 1]
    centres = _middle(features[typical] / counts[typical]) if len(typical) else np.zeros(features.shape[1])
    centred = features - counts * centres
    distances = np.abs(centred)
    varying = distances > _ROUNDING * np.abs(features)
    scales = _middle(distances[:: len(problem) // 512 + 1])
    sparse = scales <= _ROUNDING * np.abs(centres)
    if sparse.any():  # mostly one value: take the geometric mean of the other values' distances from it
        logs = np.log(distances[:, sparse], out=np.zeros((len(problem), sparse.sum())), where=varying[:, sparse])
        scales[sparse] = np.exp(logs.sum(axis=0) / np.maximum(varying[:, sparse].sum(axis=0), 1))

    design = np.column_stack([counts, centred / scales])
    kept = np.concatenate([[True], varying.any(axis=0)])
    units = np.concatenate([[0.0], 1 / scales])
    if options.standardize:
        shares = problem.weights * (True if real is None else real)
        shares = shares / shares.sum()
        units[1:] = np.sqrt(shares @ (design[:, 1:] - shares @ design[:, 1:]) ** 2)
    if not (options.l2 or options.lasso):  # a penalty shares a coefficient among dependent columns, or picks one
        kept[kept] = _independent(design[:, kept])
    ridge, lasso = options.l2 * units**2, options.lasso * units
    return Basis.of(replace(problem, design=design), centres, scales, ridge, lasso, ~kept[1:]).only(kept)


def _middle(values: Floats) -> Floats:
    return np.sort(values, axis=0)[len(values) // 2]


def _independent(design: Floats) -> NDArray[np.bool_]:
    """Which columns are not a combination of earlier ones."""
    rows = design / np.sqrt(np.einsum("ij,ij->i", design, design) + 1e-100)[:, None]
    triangle = np.asarray(np.linalg.qr(rows, mode="r"))
    limits = DEPENDENT * np.sqrt(np.einsum("ij,ij->j", triangle, triangle))
    if len(triangle) == len(limits) and (np.abs(triangle.diagonal()) > limits).all():
        return np.ones(len(limits), np.bool_)
    kept = np.zeros(len(limits), np.bool_)
    axes, rank = np.zeros((len(limits), len(triangle))), 0
    for at, column in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the rounding errors of the first
            column = column - (axes[:rank] @ column) @ axes[:rank]
        if (length := np.sqrt(column @ column)) > limits[at]:
            axes[rank], kept[at] = column / length, True
            rank += 1
    kept[0] = True
    return kept
