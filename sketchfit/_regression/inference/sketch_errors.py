"""Sketch errors: how a fit varies, over the sketch's seeds, around the fit on all rows.

A large window is fitted on an `Estimate`: weighted rows that stand for all of its rows. Most are sampled, and a few are
heavy rows, which are extreme rows whose values are estimated from the sketch's sums and so are noisy (`blur` > 0).

The errors' covariance is H⁻¹ V H⁻¹, for the loss's Hessian H and the covariance V of the estimate's error in its
gradient. `Estimate.covariance` gives V. It adds up the sampling variance that remains after the weights are calibrated
to exact totals, the effect of any total that they could not reach, and the noise in the heavy rows and in the moments
(sums of products of columns) that are estimated from the buckets. A bucket is one of the sketch's sums of rows.

That is too small for a coefficient that few sampled rows decide. Each row has a share of the information about the
coefficient, and the effective number of rows r is one over the sum of the squared shares. The error is multiplied by
√(1 + (`_FEW_ROWS` / r)²). It is unknown if r is under `_TOO_FEW_ROWS`, or if the feature separates the classes among
the sampled rows. With the lasso, the errors are those of a model that also has each feature which the lasso might
choose on all rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._losses import SmoothLoss
from sketchfit._regression.estimators.estimate import ROW, Estimate
from sketchfit._regression.factor import Factor, solve_upper
from sketchfit._regression.inference.covariance import covariance_root
from sketchfit._regression.inference.density import bandwidth, epanechnikov
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import gram
from sketchfit._regression.reading.moments import TableMoments
from sketchfit._regression.solvers.basis import Basis
from sketchfit._regression.solvers.newton import Objective
from sketchfit._regression.solvers.solve import Fit

_FEW_ROWS = 32  # the normal approximation is too narrow for a parameter that so few sampled rows decide
_TOO_FEW_ROWS = 5
# The least sketch error, in standard errors, with heavy rows, a log link, or l1 or quantile loss. A first-order
# estimate misses this much there.
_LEAST = 0.03
_NEARLY = 3.0  # within this many standard deviations of its threshold, the lasso's choice of a feature is in doubt


@dataclass(frozen=True, eq=False)
class SketchErrors:
    """The sketch errors of one fit."""

    values: Floats
    """Each parameter's sketch error, or NaN if it is unknown."""
    covariance: Floats | None = None
    """The covariance of the solution's sketch errors, in the fit's basis (the solver's scaled coordinates)."""
    thin: NDArray[np.bool_] | None = None
    """A mask of the parameters whose error is unknown, because too few of the rows that determine them were read."""
    excess: float = 0.0
    """The excess loss: by how much the errors are expected to raise the mean loss."""
    by_selection: Floats | float = 0.0
    """The relative change in the standard errors if the lasso selected other features, as it might on all rows."""
    are_tied: bool = False
    """Whether the errors are unknown because the residuals have no density."""
    root: Floats | None = None
    """A root R of the parameters' covariance RᵀR, before any of the `values` is widened."""


@dataclass(frozen=True, eq=False)
class Inherited:
    """The sketch error that rows already have, if they were themselves read from sketches.

    That happens in `merge --precise` (`union.py`), which pools the rows that are read back from each of its inputs.
    """

    covariance: Floats
    """The covariance of the sum of their gradients, in the coordinates of `axes`."""
    axes: Floats
    """An upper triangular matrix for which [1, features - `centres`] @ axes gives well-conditioned coordinates."""
    centres: Floats
    moments: Sequence[TableMoments] | None
    """The moments of the whole window."""
    has_heavy_rows: bool = False

    @staticmethod
    def none(basis: Basis, moments: Sequence[TableMoments] | None) -> Inherited:
        """An inherited error of 0, in coordinates that extend this basis by the features that it dropped."""
        axes = np.diag(np.append(1, 1 / basis.scales))
        axes[:, len(axes) - 1 - (basis.axes[::-1] != 0).argmax(axis=0)] = basis.axes
        return Inherited(np.zeros(axes.shape), axes, basis.centres, moments)

    def plus(self, estimate: Estimate, options: FitOptions, parameters: Floats) -> Inherited:
        """Adds the error of more rows, for a fit near these `parameters`."""
        problem, loss = estimate.problem, loss_of(options)
        linear, rows = problem.design @ parameters, (problem.design - np.append(0, self.centres)) @ self.axes
        if isinstance(loss, SmoothLoss):
            losses, slopes = loss.values(linear, problem.targets), loss.derivatives(linear, problem.targets)[0]
            slopes = slopes * (1 + options.variance_penalty * (losses - problem.shares @ losses))
        else:
            slopes = np.where(problem.targets > linear, options.slopes[0], -options.slopes[1])
        covariance = self.covariance + estimate.covariance(rows * slopes[:, None])
        return replace(self, covariance=covariance, has_heavy_rows=self.has_heavy_rows or problem.blur is not None)

    def in_basis(self, basis: Basis) -> Floats:
        """The covariance in the coordinates of another basis."""
        wanted = basis.axes.copy()
        wanted[0] += (self.centres - basis.centres) @ wanted[1:]
        change = solve_upper(self.axes, wanted)
        return change.T @ self.covariance @ change


class _Gradient(NamedTuple):
    """The gradient of a fit's objective without the lasso, with its covariance and the Hessian."""

    value: Floats
    spread: Floats
    """The gradient's covariance over the sketch's seeds."""
    hessian: Floats
    hessian_weights: Floats
    """Each row's weight in the Hessian, roughly."""


def sketch_errors(fit: Fit, estimate: Estimate, options: FitOptions, inherited: Inherited | None) -> SketchErrors:
    """Computes the sketch errors of a fit on the `estimate`, including any that its rows have `inherited`."""
    gradient_of = partial(_gradient, estimate=estimate, options=options, inherited=inherited)
    if (gradient := gradient_of(fit)) is None:
        return SketchErrors(np.full(len(fit.parameters), np.nan), are_tied=True)
    errors = _errors(fit, gradient, estimate, options)
    if (full := fit.unselected) is None or (of_all := gradient_of(full)) is None:
        return errors

    # On all rows the lasso may choose other features. Those that it has nearly chosen add to the errors of the rest.
    chosen, places = (full.solution != 0) | (full.basis.lasso == 0), (full.basis.axes != 0).argmax(axis=0)
    firm = chosen & (np.abs(fit.parameters) > _NEARLY * errors.values)[places] | (full.basis.lasso == 0)
    near = chosen | _nearly_chosen(full, of_all, chosen)
    if (near != chosen).any() and (of_near := gradient_of(wider := full.selected(near, loss_of(options)))):
        found = _errors(wider, of_near, estimate, options)
        errors = replace(errors, values=found.values, thin=found.thin, root=found.root)
    least, most = (_variances(full, of_all.hessian, each) for each in (firm, near))
    return replace(errors, by_selection=np.nan_to_num(np.log(most / least) / 2))


def _nearly_chosen(full: Fit, gradient: _Gradient, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The columns that the lasso might select on all rows: their gradient is within sampling noise of the penalty."""
    left = _unexplained(gradient.hessian, chosen)
    pulls = (gradient.value + full.basis.lasso * np.sign(full.solution)) @ left
    noise = np.sqrt(np.abs(np.einsum("kj,kj->j", gradient.spread @ left, left)))
    return np.abs(pulls) + _NEARLY * noise > full.basis.lasso


def _variances(full: Fit, hessian: Floats, chosen: NDArray[np.bool_]) -> Floats:
    """Each parameter's variance, up to a common factor, if the lasso selected the `chosen` columns.

    A parameter whose column is chosen gets its variance in a fit of those columns (`within`). Any other gets the
    variance that it would have if its column alone were added to them (`beside`).
    """
    to_input, left = full.basis.to_input, _unexplained(hessian, chosen)
    within = ((to_input[:, chosen] @ Factor(hessian[np.ix_(chosen, chosen)]).whitening()) ** 2).sum(axis=1)
    beside = to_input[:, ~chosen] ** 2 @ (1 / np.abs(np.einsum("kj,kj->j", hessian, left))[~chosen])
    return np.where(within > 0, within, beside)


def _unexplained(hessian: Floats, chosen: NDArray[np.bool_]) -> Floats:
    """The linear combinations that leave each column's residual after regressing it on the `chosen` ones."""
    left = np.eye(len(chosen))
    left[chosen] -= Factor(hessian[np.ix_(chosen, chosen)]).solve(hessian[chosen])
    return left


def _gradient(fit: Fit, estimate: Estimate, options: FitOptions, inherited: Inherited | None) -> _Gradient | None:
    """The gradient at the fit, or None if the residuals have no density."""
    problem, loss, shares = fit.basis.problem, loss_of(options), fit.basis.problem.shares
    if isinstance(loss, SmoothLoss):
        slopes, (hessian, _) = Objective.of(fit.basis, loss, options.variance_penalty).derivatives(fit.solution)
        influences = problem.design * slopes[:, None]
        own, curvatures = loss.derivatives(fit.predictions, problem.targets)
        if options.variance_penalty:  # each row also acts through the mean loss
            pull = (shares * own) @ problem.design
            influences -= options.variance_penalty * np.outer(loss.values(fit.predictions, problem.targets), pull)
        is_plain = estimate.problem.blur is None and not loss.has_linked_target
        spread = np.zeros(hessian.shape) if is_plain else _LEAST**2 * estimate.scatter(influences)
        hessian_weights = shares * curvatures
    else:
        if (found := _quantile_curvatures(fit, estimate, options)) is None:
            return None
        (curvatures, usual, shifts), (above, below) = found, options.slopes
        slopes = np.where(problem.targets > fit.predictions, -above, below)
        influences = problem.design * slopes[:, None]
        hessian = gram(problem.design, shares * curvatures) + fit.basis.ridge
        # A quantile fit passes exactly through some rows, so it moves in jumps. Even if the gradient had no sampling
        # error, the fit could be off by the distance to a neighbouring row, which adds the term of one over the rows.
        spread = (_LEAST**2 + 1 / estimate.stands_for.sum()) * estimate.scatter(influences)
        hessian_weights = shares * usual
        spread += np.outer(*[usual * problem.weights * shifts @ problem.design] * 2)
    spread = (
        spread + estimate.covariance(influences) + (inherited.in_basis(fit.basis) if inherited else 0)
    ) / problem.total**2
    return _Gradient(
        (shares * slopes) @ problem.design + fit.basis.ridge @ fit.solution, spread, hessian, hessian_weights
    )


def _errors(fit: Fit, gradient: _Gradient, estimate: Estimate, options: FitOptions) -> SketchErrors:
    """Turns the gradient's covariance into sketch errors, and widens those that few sampled rows determine."""
    problem, (_, spread, hessian, hessian_weights) = fit.basis.problem, gradient
    directions = (bread := Factor(hessian)).solve(fit.basis.to_input.T)
    errors = np.where(fit.is_determined, np.sqrt(np.einsum("kj,kj->j", spread @ directions, directions)), np.nan)

    # Each row's share of what is known about each parameter gives the number of uncertain rows that decide it.
    parts = (problem.design @ directions) ** 2 * hessian_weights[:, None]
    noisy_shares = estimate.per_row(lambda sample: np.where(sample.blur > 0, 1, 1 - sample.chances))
    rows = parts.sum(axis=0) ** 2 / (noisy_shares @ parts**2)
    if options.estimator == "paper":  # `--estimator paper` fits buckets as if they were rows, and is not widened
        rows[:] = np.inf
    elif options.logistic and not (options.l2 or options.lasso):
        rows[1:][_separating_features(estimate)] = 0
    elif not isinstance(loss_of(options), SmoothLoss):
        # A heavy row's target is mostly noise, so a feature that varies only among heavy rows gets no known error.
        real = estimate.problem.design[estimate.per_row(lambda sample: sample.blur) == 0, 1:]
        rows[1:][(real == real[:1]).all(axis=0)] = 0
    thin = (rows < _TOO_FEW_ROWS) & np.isfinite(errors)
    return SketchErrors(
        np.where(thin, np.nan, errors * np.hypot(1, _FEW_ROWS / rows)),
        bread.solve(bread.solve(spread).T),
        thin,
        float(np.trace(bread.solve(spread))) / 2,
        root=covariance_root(fit.basis, spread, directions),
    )


def _quantile_curvatures(fit: Fit, estimate: Estimate, options: FitOptions) -> tuple[Floats, float, Floats] | None:
    """The curvature of l1 or quantile loss, from the residuals' density. None if they are tied.

    Returns each row's curvature, the mean one, and how far each row's noise moves its quantile.
    """
    problem, (above, below), real = fit.basis.problem, options.slopes, estimate.levels == ROW
    residuals, shares, weights = problem.targets - fit.predictions, problem.shares, problem.weights[real]
    draws = min(np.inf if options.robust_errors else problem.total, weights.sum() ** 2 / (weights @ weights))
    width = bandwidth(residuals[real], problem.targets[real], weights, above / (above + below), draws)
    if not width > 0 or draws <= len(fit.solution):
        return None
    curvatures = (above + below) * epanechnikov(residuals, width)
    # The residuals' density can differ from row to row. A very wide kernel steadies directions that few rows inform.
    # A heavy row's residual says nothing of the density: it is mostly noise, or 0 if the row is so extreme that the fit
    # passes through it. So heavy rows get the mean curvature, `usual`.
    usual, blur = shares[real] @ curvatures[real], estimate.per_row(lambda sample: sample.blur)
    wide = 1 / (1 + (residuals / max(3 * np.median(np.abs(residuals[real])), width)) ** 2)
    wide *= usual * real / np.average(wide[real], weights=weights)
    own, shifts = np.where(blur > 0, usual * (0.75 + 0.25 * real), 0.75 * curvatures + 0.25 * wide), np.zeros(len(blur))
    if blur.any():  # that noise is about normal, and lies around the mean residual
        low, high = weighted_quantile(residuals, shares * (blur == 0), np.array([0.02, 0.98]))
        mean = np.average(clipped := residuals.clip(low, high), weights=shares * (blur == 0))
        noise = np.sqrt(np.average((clipped - mean) ** 2, weights=shares * (blur == 0)) * (1 + blur))
        shifts = (
            (mean + NormalDist().inv_cdf(above / (above + below)) * noise) * (blur > 0) * (abs(residuals) < 3 * noise)
        )
    return own, usual, shifts


def _separating_features(estimate: Estimate) -> NDArray[np.bool_]:
    """A mask of the features that separate the sampled rows, such as a category whose rows are all of one class.

    Only the noise in the heavy rows keeps their coefficients finite.
    """
    features, labels = estimate.problem.design[:, 1:], estimate.problem.targets
    is_exact, held = estimate.per_row(lambda sample: sample.blur) == 0, np.zeros(features.shape[1], np.bool_)
    for ours in (labels == 0, labels == 1):
        deviations = features - features[ours.argmax()]
        others = deviations[~ours & is_exact]
        held |= ~deviations[ours].any(axis=0) & ((others >= 0).all(axis=0) | (others <= 0).all(axis=0))
    return held
