"""Two errors of a fit, each as one standard deviation of every parameter.

The statistical error is how a fit on all rows would vary over new draws of the data. The sketch's error is how this fit
varies, over seeds, around the fit on all rows. Both are H⁻¹ V H⁻¹, for the Hessian H and the gradient's covariance V.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._losses import SmoothLoss
from sketchfit._regression.estimators.estimate import ROW, Estimate
from sketchfit._regression.factor import Factor
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._regression.problem import gram
from sketchfit._regression.solvers.newton import Objective
from sketchfit._regression.solvers.solve import Fit

_NORMAL = NormalDist()
_FEW_ROWS = 32  # the normal approximation is too narrow for a parameter that so few sampled rows decide
_TOO_FEW_ROWS = 5


@dataclass(frozen=True, eq=False)
class Errors:
    """NaN where an error cannot be told."""

    statistical: Floats
    sketching: Floats
    covariance: Floats | None = None
    """Of the sketch's errors, in the fit's basis."""
    thin: NDArray[np.bool_] | None = None
    """The parameters whose sketch error cannot be told, because too few of the rows that decide them were read."""
    excess: float = 0.0
    """By how much the sketch's errors are expected to raise the mean loss."""

    @property
    def ratios(self) -> Floats:
        """The sketch errors in standard errors, for the parameters that have one of those."""
        return self.sketching[self.statistical > 0] / self.statistical[self.statistical > 0]

    @property
    def ratio(self) -> float | None:
        """The largest of them. None if any cannot be told."""
        return float(ratios.max()) if len(ratios := self.ratios) and np.isfinite(ratios).all() else None


@dataclass(frozen=True, eq=False)
class Inherited:
    """The error that rows bring along, if they were themselves read from sketches."""

    covariance: Floats
    """Of the sum of their gradients, with the features less these `centres`."""
    centres: Floats
    scatter: Floats
    """Of the gradients of all the window's rows, for robust errors. Read from a sketch, their own weights are lost."""

    def plus(self, other: Inherited | None) -> Inherited:
        if other is None:
            return self
        return Inherited(self.covariance + other.covariance, self.centres, self.scatter + other.scatter)

    def in_basis(self, fit: Fit) -> Inherited:
        change = fit.basis.to_input.copy()
        change[0] += self.centres @ change[1:]
        return replace(self, covariance=change.T @ self.covariance @ change, scatter=change.T @ self.scatter @ change)


def inherited_from(estimate: Estimate, options: FitOptions, parameters: Floats, centres: Floats) -> Inherited:
    """For a fit near these `parameters`."""
    problem, loss = estimate.problem, loss_of(options)
    linear, design = problem.design @ parameters, problem.design - np.append(0, centres)
    if isinstance(loss, SmoothLoss):
        losses, slopes = loss.values(linear, problem.targets), loss.derivatives(linear, problem.targets)[0]
        slopes = slopes * (1 + options.variance_penalty * (losses - problem.shares @ losses))
    else:
        slopes = np.where(problem.targets > linear, options.slopes[0], -options.slopes[1])
    gradients = design * slopes[:, None]
    scatter = _scatter(gradients, estimate) if options.robust_errors else np.zeros((design.shape[1],) * 2)
    return Inherited(np.zeros_like(scatter) + estimate.covariance(gradients), centres, scatter)


def robust_errors_of(fit: Fit, estimate: Estimate, options: FitOptions, rows: int) -> Floats:
    """For least squares from the moments, whose Hessian is exact. Only the rows that were read tell their scatter."""
    problem, basis = estimate.problem, fit.basis
    scatter = inherited_from(estimate, options, fit.parameters, basis.centres).in_basis(fit).scatter
    hessian = gram(basis.problem.design, basis.problem.shares) + np.diag(basis.ridge)
    return _sandwich(fit, hessian, scatter * (_inflation(rows, fit) / problem.total**2))


def _scatter(gradients: Floats, estimate: Estimate) -> Floats:
    """Σ weight² × gradient × gradientᵀ, over the window's rows."""
    real = estimate.levels == ROW
    return gram(gradients[real], (estimate.problem.weights**2 / estimate.stands_for)[real])


def _inflation(rows: float, fit: Fit) -> float:
    """What makes HC1 of HC0."""
    return rows / (rows - len(fit.solution)) if rows > len(fit.solution) else np.nan


def errors_of(
    fit: Fit, estimate: Estimate, options: FitOptions, complete: bool, inherited: Inherited | None = None
) -> Errors:
    more = inherited and inherited.in_basis(fit)
    if isinstance(loss := loss_of(options), SmoothLoss):
        return _smooth(loss, fit, estimate, options, complete, more)
    return _quantile(fit, estimate, options, complete, more)


def _smooth(
    loss: SmoothLoss, fit: Fit, estimate: Estimate, options: FitOptions, complete: bool, more: Inherited | None
) -> Errors:
    problem, shares, linear = fit.basis.problem, fit.basis.problem.shares, fit.predictions
    if (information := fit.hessian) is None or options.robust_errors:
        objective, real = Objective.of(fit.basis, loss, options.variance_penalty), estimate.levels == ROW
        (slopes, hessian), (own_slopes, bends) = (
            objective.derivatives(fit.solution),
            loss.derivatives(linear, problem.targets),
        )
        influences = problem.design * slopes[:, None]
        if options.variance_penalty:  # no likelihood any more, and each row also acts through the mean loss
            pull = (shares * own_slopes) @ problem.design
            influences -= options.variance_penalty * np.outer(loss.values(linear, problem.targets), pull)
            information = gram(influences[real] - shares[real] @ influences[real], shares[real])
        elif real.all() and not options.l2:
            information = hessian
        else:
            information = gram(problem.design[real], (shares * bends)[real])
    else:
        hessian = information  # only its inverse is needed, which the fit has
    if options.robust_errors:
        centred = influences - shares[real] @ influences[real]  # with a penalty, their mean is not 0
        inflation = _inflation(estimate.stands_for[real].sum(), fit) if loss.is_quadratic else 1
        noise = (more.scatter if more else _scatter(centred, estimate)) * (inflation / problem.total**2)
    else:
        dispersion = loss.dispersion(linear, problem.targets, problem.weights, problem.total - len(fit.solution))
        noise = information * (dispersion / problem.total)
    expected = None if options.robust_errors else loss.information(linear, problem.targets)
    if expected is None:
        statistical = _sandwich(fit, hessian, noise)
    else:
        information = gram(problem.design, shares * expected)
        bread = information + np.diag(fit.basis.ridge)
        statistical = _sandwich(replace(fit, inverse=None), bread, information * (dispersion / problem.total))
    if fit.is_separated:
        statistical[(fit.basis.to_input[:, fit.flat] != 0).any(axis=1)] = np.nan
    if complete:
        return Errors(statistical, np.zeros(len(statistical)))
    spread = (estimate.covariance(influences) + (more.covariance if more else 0)) / problem.total**2
    return _with_sketching(statistical, fit, estimate, options, hessian, spread, shares * bends)


def _quantile(fit: Fit, estimate: Estimate, options: FitOptions, complete: bool, more: Inherited | None) -> Errors:
    problem, (above, below) = fit.basis.problem, options.slopes
    real, size = estimate.levels == ROW, len(fit.parameters)
    residuals, shares = problem.targets - fit.predictions, problem.shares
    slopes = np.where(residuals > 0, above, -below)
    weights = problem.weights[real]
    draws = min(np.inf if options.robust_errors else problem.total, weights.sum() ** 2 / (weights @ weights))
    width = _bandwidth(residuals[real], problem.targets[real], weights, above / (above + below), draws)
    if not width > 0 or draws <= len(fit.solution):
        return Errors(np.full(size, np.nan), np.full(size, 0.0 if complete else np.nan))
    # The Epanechnikov kernel, times the jump in the loss's slope.
    bends = (above + below) * 0.75 * np.maximum(1 - (residuals / width) ** 2, 0) / width
    design, ridge = problem.design[real], np.diag(fit.basis.ridge)
    pooled = gram(design, shares[real]) * (shares[real] @ bends[real])
    if options.robust_errors:  # Powell's: each row has a density of its own, by a normal kernel
        own = (above + below) * np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        scatter = more.scatter if more else _scatter(problem.design * slopes[:, None], estimate)
        statistical = _sandwich(fit, gram(design, (shares * own)[real]) + ridge, scatter / problem.total**2)
    else:
        statistical = _sandwich(fit, pooled + ridge, gram(design, shares[real] * slopes[real] ** 2) / problem.total)
    if complete:
        return Errors(statistical, np.zeros(size))
    # The residuals' density can differ from row to row. The pooled part steadies directions that few rows inform.
    # A heavy row's own residual is mostly noise, and the fit passes through the largest, so those count as usual.
    usual, heavy = shares[real] @ bends[real], estimate.per_row(lambda sample: sample.blur) > 0
    local = 0.75 * gram(problem.design, shares * np.where(heavy, usual, bends)) + 0.25 * pooled
    # The fit passes through rows. However well their totals are known, it can be off by the step from one to the next.
    influences = problem.design * slopes[:, None]
    spread = (
        estimate.covariance(influences) + estimate.of_one_row(influences) + (more.covariance if more else 0)
    ) / problem.total**2
    return _with_sketching(statistical, fit, estimate, options, local + ridge, spread, shares)


def _with_sketching(
    statistical: Floats,
    fit: Fit,
    estimate: Estimate,
    options: FitOptions,
    hessian: Floats,
    spread: Floats,
    curvatures: Floats,
) -> Errors:
    errors, bread = _sandwich(fit, hessian, spread), Factor(hessian)
    errors[np.isnan(statistical)] = np.nan
    # Each row's share of what is known about each parameter gives the number of uncertain rows that decide it.
    parts = (fit.basis.problem.design @ bread.solve(fit.basis.to_input.T)) ** 2 * curvatures[:, None]
    doubts = estimate.per_row(lambda sample: np.where(sample.blur > 0, 1, 1 - sample.chances))
    rows = parts.sum(axis=0) ** 2 / (doubts @ parts**2)
    if options.estimator == "paper":
        rows[:] = np.inf
    elif options.logistic and not (options.l2 or options.lasso):
        rows[1:][_held_by_noise(estimate)] = 0
    thin = (rows < _TOO_FEW_ROWS) & np.isfinite(errors)
    return Errors(
        statistical,
        np.where(thin, np.nan, errors * np.hypot(1, _FEW_ROWS / rows)),
        bread.solve(bread.solve(spread).T),
        thin,
        float(np.trace(bread.solve(spread))) / 2,
    )


def _held_by_noise(estimate: Estimate) -> NDArray[np.bool_]:
    """The features that separate the sampled rows, such as a category of one class. Only noise bounds them."""
    features, labels = estimate.problem.design[:, 1:], estimate.problem.targets
    is_exact, held = estimate.per_row(lambda sample: sample.blur) == 0, np.zeros(features.shape[1], np.bool_)
    for ours in (labels == 0, labels == 1):
        deviations = features - features[ours.argmax()]
        others = deviations[~ours & is_exact]
        held |= ~deviations[ours].any(axis=0) & ((others >= 0).all(axis=0) | (others <= 0).all(axis=0))
    return held


def _bandwidth(residuals: Floats, targets: Floats, weights: Floats, quantile: float, draws: float) -> float:
    """By Hall and Sheather's rule. It is 0 where half of the residuals are all but tied, and so have no density."""
    point = _NORMAL.inv_cdf(quantile)
    reach = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(point) ** 2 / (2 * point**2 + 1) / draws) ** (1 / 3)
    reach = min(reach, 0.99 * quantile, 0.99 * (1 - quantile))
    lower, upper = weighted_quantile(residuals, weights, np.array([0.25, 0.75]))
    shares = weights / weights.sum()
    deviation = np.sqrt(shares @ (targets - shares @ targets) ** 2)
    tail = weighted_quantile(np.abs(residuals), weights, 0.95)
    if upper - lower <= max(0.02 * tail, 1e-9 * np.median(np.abs(targets - targets[0]))) or not deviation:
        return 0.0
    return min(deviation, (upper - lower) / 1.34) * (
        _NORMAL.inv_cdf(quantile + reach) - _NORMAL.inv_cdf(quantile - reach)
    )


def _sandwich(fit: Fit, hessian: Floats, spread: Floats) -> Floats:
    to_input = fit.basis.to_input
    bread = Factor(hessian).solve(to_input.T).T if fit.inverse is None else to_input @ fit.inverse
    variances = (bread @ spread * bread).sum(axis=1)
    if len(fit.solution) < len(variances):
        variances[~to_input.any(axis=1)] = np.nan  # of the coefficients that are set to 0
    return np.sqrt(variances)
