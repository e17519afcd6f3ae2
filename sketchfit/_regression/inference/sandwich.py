"""Defines what each row adds to the two matrices of the standard errors, for every loss.

The squares of the errors are the diagonal of the sandwich H⁻¹ M H⁻¹ / n. H is the mean Hessian of the loss, M the mean
square of its gradient, and n the window's weight. A row's gradient is also called its score. The variance penalty
is an optional term of the objective: a multiple of the variance of the rows' losses.

Except for l1 and quantile loss, the tests compare a small window's robust errors with statsmodels' to 10⁻⁶. One test
simulates an experiment that treats a tenth of 2,000 rows and doubles their spread, and checks that the 95% interval
covers the effect in 93 to 97% of 1,000 trials.

## Robust errors

`--robust_errors` gives the sandwich estimator's errors: HC1 for squared loss, Powell's for l1 and quantile loss, and
HC0 for the others.

In a large window, each row is treated as a [cluster](docs/reference/statistics.md#clustered-errors), and the errors are
within about 2% of those from all rows, however skewed the data is. That holds for least squares with up to 27 features
(21 with weights), and with `--precise` for logistic, Poisson, gamma and Tweedie loss with up to 26 features. In Python,
pass `robust_errors=True` to `Sketch` or `shape_for`.

Otherwise the errors are estimated from a sample, as when `merge --each --robust_errors` fits sketches that were made
without the option. A small group's errors are then often null. If so, read the rows again with
`--precise --robust_errors`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.inference.density import (
    are_tied,
    bandwidth,
    density_of,
    density_shares,
    epanechnikov,
    normal,
    on_the_fit,
)
from sketchfit._regression.inference.dispersion import Dispersion
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import gram
from sketchfit._regression.solvers.newton import with_variance_penalty

Parts = Callable[[], Iterable[SampledRows]]
"""A function that gives the rows read back from a window, in independent samples. It may be called several times."""


class Terms(NamedTuple):
    """What each row adds, times its weight: `curvatures` × row × rowᵀ to H, and `noises` × score × scoreᵀ to M."""

    curvatures: Floats
    noises: Floats
    scores: Floats | None = None
    """The scores, or None where they are the rows themselves."""


class Sandwich(NamedTuple):
    """The recipe for one loss's covariance H⁻¹ M H⁻¹."""

    terms: Callable[[SampledRows, Floats], Terms]
    """A function from rows and their linear predictions to their `Terms`."""
    scale: float = 1.0
    """The factor on M, such as the dispersion."""
    shared_uncertainty: float = 0.0
    """The relative uncertainty of a factor that all standard errors share."""
    hessian_shift: Floats | float = 0.0
    """A matrix to add to H, for the part of the variance penalty that is not a sum over rows."""


def matrices_of(parts: Iterable[SampledRows], sandwich: Sandwich, total: float) -> tuple[Floats, Floats]:
    """The Hessian H without any ridge, and the middle matrix M of the covariance H⁻¹ M H⁻¹."""
    hessian = scatter = np.zeros((1, 1))
    for part in parts:
        curvatures, noises, scores = sandwich.terms(part, part.linear)
        hessian = hessian + (own := part.gram(curvatures))
        if scores is not None:
            scatter = scatter + gram(scores, part.whole_weights * noises)
        else:
            scatter = scatter + (own if noises is curvatures else part.gram(noises))
    return hessian / total + sandwich.hessian_shift, scatter / total


def smooth_sandwich(
    fitted: SampledRows, loss: SmoothLoss, options: FitOptions, rows: int, dispersion: Dispersion
) -> Sandwich:
    """The sandwich of a smooth loss, for a window of `rows` rows.

    It is Huber and White's with robust errors or a variance penalty, and otherwise the inverse Fisher information.
    """
    penalty, width = options.variance_penalty, fitted.rows.shape[1]
    if not (options.robust_errors or penalty):

        def classical(part: SampledRows, linear: Floats) -> Terms:
            return Terms(information := loss.information(linear, part.targets), information)

        uncertainty = dispersion.error / dispersion.value / 2 if dispersion.value else 0.0
        return Sandwich(classical, dispersion.value, uncertainty) if loss.has_scale else Sandwich(classical)

    # Under any penalty the mean score is not 0, so it is subtracted. Under the variance penalty, a row also changes the
    # other rows' scores, by moving the mean loss. `pull` is the gradient of that mean.
    def losses_of(part: SampledRows, linear: Floats) -> Floats:
        return loss.values(linear, part.targets) if penalty else np.zeros(len(linear))

    own, losses = loss.derivatives(fitted.linear, fitted.targets)[0], losses_of(fitted, fitted.linear)
    shares = fitted.whole_weights / fitted.total
    mean_loss, pull = shares @ losses, (shares * own) @ fitted.rows
    mean_score = (shares * own * (1 + penalty * (losses - mean_loss))) @ fitted.rows

    def robust(part: SampledRows, linear: Floats) -> Terms:
        (slopes, curvatures), counted = loss.derivatives(linear, part.targets), part.weights**options.robust_errors
        if not (penalty or options.l2 or options.lasso):
            return Terms(curvatures + np.zeros(len(linear)), counted * slopes**2)
        excess = losses_of(part, linear) - mean_loss
        slopes, curvatures = with_variance_penalty(slopes, curvatures, excess, penalty)
        return Terms(curvatures, counted, part.rows * slopes[:, None] - mean_score - np.outer(penalty * excess, pull))

    inflation = 1.0 if not loss.is_quadratic else rows / (rows - width) if rows > width else math.nan  # HC1
    return Sandwich(robust, inflation, hessian_shift=-penalty * np.outer(pull, pull))


def quantile_sandwich(fitted: SampledRows, parts: Parts | None, options: FitOptions) -> Sandwich | None:
    """The sandwich of l1 or quantile loss, or None if the residuals have no density.

    The classical errors assume one density of residuals for all rows. Powell's robust ones allow each row its own.
    """
    (above, below), is_robust = options.slopes, options.robust_errors
    given = parts() if parts else [fitted]
    total, squares = np.sum([[each.stands_for @ each.weights**power for power in (1, 2)] for each in given], axis=0)
    draws = min(np.inf if is_robust else total, total**2 / squares)
    width, spare = (
        bandwidth(fitted.residuals, fitted.targets, fitted.whole_weights, above / (above + below), draws),
        fitted.rows.shape[1],
    )
    if are_tied(fitted.residuals, fitted.targets, width, spare, fitted.stands_for) or draws <= spare:
        return None
    kernel = normal if is_robust else epanechnikov
    if parts:
        pooled, reach, factor, uncertainty = density_of(parts(), kernel, width)
    else:
        pooled = fitted.whole_weights @ kernel(fitted.residuals, width) / total
        reach, factor, uncertainty = width, 1.0, 0.0

    def terms(part: SampledRows, linear: Floats) -> Terms:
        residuals = part.residuals
        own = (
            factor * kernel(residuals, reach) * density_shares(part, width)
            if is_robust
            else np.full(len(linear), pooled)
        )
        slopes = np.where(residuals > 0, above, below) ** 2
        if part.sample:  # a sampled row with a residual of about 0 stands for rows both above and below the fit
            slopes[on_the_fit(residuals, width)] = above * below
        return Terms((above + below) * own, part.weights**is_robust * slopes)

    return Sandwich(terms, shared_uncertainty=uncertainty)
