"""The coordinates in which the solvers work: columns centred and scaled, without those that others explain.

Newton's method and the standard errors work on sums of products of columns, which squares the condition number. So a
column that the earlier ones almost explain is replaced by its residual, which a QR decomposition of the rows gives.

With `--estimator paper`, some of a problem's rows are sums of several input rows. The intercept's column, which is 1
for a single row, then holds their count.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.factor import Factor
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import MOST_COPIED, Problem, compact, gram
from sketchfit._regression.solvers.dependence import EPSILON, RESOLVED, WEAK, dependence_of
from sketchfit._sketch.fixed_point import FRACTION_BITS

_ROUNDING = 2.0**-48  # a difference below this share of a value is taken to be rounding error


@dataclass(frozen=True, eq=False)
class Basis:
    """The coordinates of a fit, with the problem and its penalties expressed in them."""

    problem: Problem
    """The problem, with its design in these coordinates."""
    axes: Floats
    """The matrix that turns a row of 1 and the centred features into these coordinates."""
    ridge_root: Floats
    """A matrix R for which RᵀR is the ridge's Hessian. The ridge penalty is |R @ solution|² / 2."""
    lasso: Floats
    """Each coordinate's lasso penalty. The whole penalty is Σ lasso × |solution|."""
    redundant: NDArray[np.bool_]
    """The features whose coefficient is set to 0."""
    unresolved: NDArray[np.bool_]
    """The features that are so nearly collinear that rounding hides their best coefficients."""
    centres: Floats
    scales: Floats
    offsets: Floats | None = None
    """The offset that is added to each row's prediction. It is the input's last feature, which has no column here."""
    is_weak: bool = False
    """Whether some features are nearly collinear, so that the sums of their products have lost many digits."""
    has_relations: bool = False
    """Whether some columns are exact combinations of others. Under the lasso, such columns are kept."""

    @staticmethod
    def of(problem: Problem, centres: Floats, scales: Floats, ridge: Floats, lasso: Floats) -> Basis:
        """The basis of a problem whose features have already been centred by `centres` and divided by `scales`."""
        none, axes = np.zeros(len(scales), np.bool_), np.diag(np.concatenate([[1.0], 1 / scales]))
        return Basis(problem, axes, np.diag(np.sqrt(ridge)), lasso, none, none, centres, scales)

    @cached_property
    def ridge(self) -> Floats:
        """The ridge's Hessian."""
        return gram(compact(self.ridge_root), np.ones(len(self.ridge_root)))

    @cached_property
    def to_input(self) -> Floats:
        """The matrix that turns a solution into the intercept and the coefficients, in the input's units."""
        to_input = self.axes.copy()
        to_input[0] -= self.centres @ self.axes[1:]
        return to_input

    @property
    def rounding(self) -> Floats:
        """Each column's rounding error, from storing a typical value as a float and in fixed point."""
        stored = EPSILON * np.abs(self.centres) + 2.0 ** -(FRACTION_BITS + 1)
        return np.sqrt(stored**2 @ self.axes[1:] ** 2)

    def with_offsets(self, offsets: Floats, centre: float) -> Basis:
        """The basis with an offset: one more input feature, whose coefficient is fixed at 1."""
        return replace(
            self,
            axes=np.pad(self.axes, ((0, 1), (0, 0))),
            redundant=np.append(self.redundant, False),
            unresolved=np.append(self.unresolved, False),
            centres=np.append(self.centres, centre),
            scales=np.append(self.scales, 1),
            offsets=offsets,
        )

    def linear(self, solution: Floats) -> Floats:
        """Each row's linear prediction for a solution in these coordinates, including any offset."""
        return self.problem.design @ solution + (0 if self.offsets is None else self.offsets)

    def rows_of(self, design: Floats) -> Floats:
        """Converts other rows, each a 1 and then the input's features, to these coordinates."""
        return np.ascontiguousarray((design - np.append(0, self.centres)) @ compact(self.axes))

    def parameters(self, solution: Floats) -> Floats:
        """Converts a solution to the intercept and then the coefficients, in the input's units."""
        parameters = self.axes @ solution
        parameters[0] -= self.centres @ parameters[1:]
        return parameters if self.offsets is None else np.append(parameters[:-1], 1.0)

    def only(self, kept: NDArray[np.bool_]) -> Basis:
        """The basis with only the `kept` columns."""
        if kept.all():
            return self
        problem = replace(self.problem, design=np.compress(kept, self.problem.design, axis=1))
        return replace(
            self, problem=problem, axes=self.axes[:, kept], ridge_root=self.ridge_root[:, kept], lasso=self.lasso[kept]
        )

    def relation(self) -> Floats | None:
        """A linear combination of the columns that is 0 in every row, or None if there is none or a ridge applies."""
        return (
            None
            if self.ridge_root.any() or not self.has_relations
            else dependence_of(self.problem, self.rounding).relation
        )

    def conditioned(self, weights: Floats) -> tuple[Basis, Floats | None]:
        """A basis in which the columns are far from collinear, when the rows have these weights.

        It also returns the triangular matrix that converts a solution in the new basis to one in this basis. A basis
        that is already well conditioned is returned as it is, with None. Only then does `lasso` stay valid.
        """
        design = self.problem.design
        hessian = gram(compact(design), weights) + self.ridge
        lengths = np.sqrt(hessian.diagonal())
        weak = np.linalg.norm(Factor(hessian).whitening() * lengths[:, None], axis=0) > 1 / WEAK
        if not weak.any():
            return self, None
        change, total = np.eye(len(weak)), np.sqrt(weights.sum())
        change[:, weak] = Factor.of_rows(design, weights, self.ridge_root).whitening()[:, weak] * total
        noise = np.hypot(self.rounding, EPSILON * lengths / total)[:, None] * change[:, weak]
        blamed = (RESOLVED * np.abs(noise) > 1).any(axis=1)
        changed = design.copy()
        changed[:, weak] = design @ change[:, weak]
        basis = replace(
            self,
            problem=replace(self.problem, design=changed),
            axes=self.axes @ change,
            ridge_root=self.ridge_root @ change,
            unresolved=self.unresolved | self.axes[1:, blamed].any(axis=1),
            is_weak=True,
        )
        return basis, change


def choose_basis(problem: Problem, options: FitOptions, real: NDArray[np.bool_] | None = None) -> Basis:
    """Chooses a problem's basis. It centres and scales by medians, so that one huge row cannot round the others away.

    `real` marks the problem's rows that are single rows and not sums. Only those count for `--standardize`.
    """
    if (offsets := problem.offsets) is not None:
        others = replace(problem, design=problem.design[:, :-1], has_offset=False)
        return choose_basis(others, options, real).with_offsets(offsets, float(np.median(offsets)))
    counts, features = problem.design[:, :1], problem.design[:, 1:]
    typical = np.flatnonzero(counts)[:: len(problem) // 512 + 1]
    centres = _upper_median(features[typical] / counts[typical]) if len(typical) else np.zeros(features.shape[1])
    design, scales, varying = problem.design.copy(), np.zeros(len(centres)), np.zeros(len(centres), np.bool_)
    step = MOST_COPIED // 4 // len(problem) + 1
    for own in (slice(start, start + step) for start in range(0, len(centres), step)):
        scales[own], varying[own] = _standardise(design[:, 1:][:, own], counts, centres[own])
    units = np.concatenate([[0.0], 1 / scales])
    if options.standardize and problem.deviations is not None:
        units[1:] *= problem.deviations[: len(scales)]
    elif options.standardize:
        shares = problem.weights * (True if real is None else real)
        shares = shares / shares.sum()
        units[1:] = np.sqrt(shares @ (design[:, 1:] - shares @ design[:, 1:]) ** 2)
    basis = Basis.of(replace(problem, design=design), centres, scales, options.l2 * units**2, options.lasso * units)
    return without_redundant(basis, varying, options)


def _standardise(features: Floats, counts: Floats, centres: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Centres and scales these columns in place. Returns their scales, and which of them vary."""
    centred = features - counts * centres
    distances = np.abs(centred)
    varying = distances > _ROUNDING * np.abs(features)
    scales = _upper_median(distances[:: len(features) // 512 + 1])
    sparse = scales <= _ROUNDING * np.abs(centres)
    if sparse.any():  # mostly one value: take the geometric mean of the other values' distances from it
        logs = np.log(distances[:, sparse], out=np.zeros((len(features), sparse.sum())), where=varying[:, sparse])
        scales[sparse] = np.exp(logs.sum(axis=0) / np.maximum(varying[:, sparse].sum(axis=0), 1))
    np.divide(centred, scales, out=features)
    return scales, np.asarray(varying.any(axis=0))


def without_redundant(
    basis: Basis, varying: NDArray[np.bool_], options: FitOptions, triangle: Floats | None = None
) -> Basis:
    """Drops the features that are constant, and those that earlier ones explain.

    `varying` marks the features that are not constant. `triangle`, if the caller has it, is R of a QR decomposition of
    all columns, with the rows scaled by factors whose squares add up to 1.
    """
    kept = np.append(True, varying)
    basis = replace(basis, redundant=~varying).only(kept)
    if options.l2 and not options.lasso:
        return basis
    found = dependence_of(basis.problem, basis.rounding, None if triangle is None else triangle[np.ix_(kept, kept)])
    if options.lasso:  # a penalty shares a coefficient among dependent columns, or picks one
        return replace(basis, is_weak=found.is_weak, has_relations=found.relation is not None)
    redundant, unresolved = ~varying, np.zeros(len(varying), np.bool_)
    redundant[varying], unresolved[varying] = found.explained[1:], found.doubtful[1:]
    return replace(basis, redundant=redundant, unresolved=unresolved).only(~found.explained)


def _upper_median(values: Floats) -> Floats:
    """Each column's median, taken as the upper of the two middle values."""
    return np.sort(values, axis=0)[len(values) // 2]
