"""Standard errors: how a fit on all rows would vary over new draws of the data.

A large window estimates them from a sample of rows that is read back from its sketch, and corrects them by its moments
(exact sums of products of columns). Each then has a relative **uncertainty**: the share by which it is likely to differ
from that of all rows, as one standard deviation. `sandwich.py` defines the matrices H and M of the covariance H⁻¹ M
H⁻¹, whose outer factor H⁻¹ is called the bread. A sketch error is how far the fit may be from one on all rows.

The tests compare the errors with those of statsmodels' `GLM` and `OLS` to 10⁻⁶. The errors of a penalised fit are
compared with the spread of fits on new data, to 25%.

## Standard errors

The default, or classical, errors assume independent rows. For squared, l1 and quantile loss they also assume the same
spread of noise in every row, and for Poisson loss a variance that equals the mean. A row of weight 3 counts as three
rows. Tests and intervals use the normal distribution, or Student's t for the classical errors of least squares.

| Loss | Method | In statsmodels |
| --- | --- | --- |
| Logistic, trials, Poisson | The inverse Fisher information | `GLM` |
| Gamma, Tweedie | The same, times Pearson's dispersion | `GLM` |
| Squared | The classical formula | `OLS` |
| l1, quantile | The residuals' density at 0, by an Epanechnikov kernel with the Hall-Sheather bandwidth | `QuantReg` |

`QuantReg` with its default `vcov` agrees to about 1% from 1,000 rows on. With under 100 rows and a far quantile, both
estimates are rough, and can differ by 40%.

A ridge is added to the Hessian. **The errors leave out a penalty's bias, and the lasso's choice of features.**

A large window's classical errors are exact for least squares, and both classical and robust errors are exact if it has
few distinct rows. Most others are [estimated from a sample](docs/explanation/accuracy.md#when-an-error-is-null), which
is least reliable for extreme values and small groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.limits import ERRORS_WITHIN
from sketchfit._base.weighted import Floats
from sketchfit._losses import SmoothLoss
from sketchfit._regression.factor import Factor
from sketchfit._regression.inference.covariance import covariance_root
from sketchfit._regression.inference.dispersion import Dispersion, dispersion_of
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.sandwich import Parts, Sandwich, matrices_of, quantile_sandwich, smooth_sandwich
from sketchfit._regression.inference.scatter import Clusters, Scatter, ScatterSource
from sketchfit._regression.inference.sketch_errors import SketchErrors
from sketchfit._regression.inference.variance_correction import Variances
from sketchfit._regression.options import FitOptions
from sketchfit._regression.solvers.solve import Fit

_RISK = 0.025  # the accepted chance that any reported error is off by more than `ERRORS_WITHIN`


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """The standard errors of one fit, and how precisely they are known."""

    values: Floats
    """Each parameter's standard error, or NaN if the data cannot give one."""
    dispersion: Dispersion
    uncertainties: Floats | None = None
    """Each error's relative uncertainty, or None if the errors are exact."""
    shared_uncertainty: float = 0.0
    """The uncertainty of a factor on all errors, such as the dispersion. `uncertain` counts it once, not for each."""
    are_tied: bool = False
    """Whether all are NaN because ties among the residuals leave l1 or quantile loss without a density."""
    root: Floats | None = None
    """A matrix R for which RᵀR is the parameters' covariance, before the moments corrected the `values`."""
    clusters: Clusters | None = None

    @cached_property
    def uncertain(self) -> NDArray[np.bool_]:
        """A mask of the errors that are too uncertain to report.

        The least certain are withheld, until the chance that any other is off by more than `ERRORS_WITHIN` is at most
        `_RISK`.
        """
        uncertain = np.zeros(len(self.values), np.bool_)
        if self.uncertainties is not None:
            given, shared = np.flatnonzero(~np.isnan(self.values)), _risk(self.shared_uncertainty)
            order = given[np.argsort(self.uncertainties[given], kind="stable")]
            risks = np.maximum([_risk(each) - shared for each in self.uncertainties[order].tolist()], 0)
            uncertain[order] = ~(shared + np.cumsum(risks) <= _RISK)
        return uncertain


def standard_errors(
    fitted: SampledRows,
    options: FitOptions,
    rows: int,
    sketching: SketchErrors,
    parts: Parts | None,
    source: ScatterSource | None = None,
    absorbed: float = 0,
    rows_with_trials: float = 0,
) -> StandardErrors:
    """Computes the standard errors of a fit on a window of `rows` rows.

    `parts` gives a large window's samples. If it is None, the `fitted` rows are the whole window. If there is a
    `source`, it computes the middle matrix M, which is otherwise summed over those rows. `sketching` is the fit's
    sketch errors, `absorbed` the degrees of freedom that fixed effects take, and `rows_with_trials` the number of rows
    with at least one trial.
    """
    fit, loss, dispersion, given = fitted.fit, fitted.loss, Dispersion(), parts or (lambda: [fitted])
    if isinstance(loss, SmoothLoss):
        if loss.has_linked_target or (loss.has_scale and not options.robust_errors):
            dispersion = dispersion_of(given(), loss, sketching.covariance, absorbed, rows_with_trials)
        sandwich = smooth_sandwich(fitted, loss, options, rows, dispersion)
    elif not sketching.are_tied and (found := quantile_sandwich(fitted, parts, options)):
        sandwich = found
    else:
        return StandardErrors(np.full(len(fit.parameters), np.nan), dispersion, are_tied=rows > len(fit.solution))

    hessian, scatter = matrices_of(given(), sandwich, total := fit.basis.problem.total)
    if needs_no_sample := bool(source and isinstance(loss, SmoothLoss)):
        hessian = hessian + sum(part.missed_curvature() for part in given()) / total
    try:
        bread = Factor(hessian + fit.basis.ridge).solve(np.eye(len(hessian)))
    except np.linalg.LinAlgError:  # with --variance_penalty, the sample's Hessian can be indefinite
        if parts is None:
            raise
        rough = standard_errors(fitted, options, rows, sketching, None, rows_with_trials=rows_with_trials)
        return replace(rough, uncertainties=np.full(len(rough.values), np.inf))
    directions = bread @ fit.basis.to_input.T
    middle = source(sandwich, directions) if source else Scatter(scatter * sandwich.scale)
    variances = np.where(fit.is_determined, np.einsum("kj,kj->j", middle.matrix @ directions, directions), np.nan)
    uncertainties = np.zeros(len(variances))
    if parts and not needs_no_sample:
        factors, uncertainties = _corrections(parts, sandwich, bread, scatter, directions, fit, sketching, options)
        variances *= factors
    if parts and loss.may_separate and sketching.thin is not None:
        uncertainties[sketching.thin] = np.inf  # the Hessian depends on coefficients that too few rows decide
    shared = sandwich.shared_uncertainty if parts else 0.0
    uncertainties = np.sqrt(uncertainties**2 + middle.uncertainties**2 + shared**2 + (sketching.by_selection / 2) ** 2)
    root = covariance_root(fit.basis, middle.matrix / total, directions) if np.isfinite(middle.matrix).all() else None
    values, own = np.sqrt(variances / total), uncertainties if parts or uncertainties.any() else None
    return StandardErrors(values, dispersion, own, shared, root=root, clusters=middle.clusters)


def _corrections(
    parts: Parts,
    sandwich: Sandwich,
    bread: Floats,
    scatter: Floats,
    directions: Floats,
    fit: Fit,
    sketching: SketchErrors,
    options: FitOptions,
) -> tuple[Floats, Floats]:
    """The factor by which the moments correct each variance of a sample, and the uncertainty that remains."""
    variances = np.where(fit.is_determined, np.einsum("kj,kj->j", pushed := scatter @ directions, directions), np.nan)
    known, factors, uncertainties = variances > 0, np.ones(len(variances)), np.full(len(variances), np.inf)
    units = 1 / np.sqrt(variances[known])
    own = Variances(
        sandwich, bread, directions[:, known] * units, bread @ pushed[:, known] * units, options.robust_errors
    )
    factors[known], uncertainties[known] = own.corrected(parts(), sketching.covariance)
    return factors, uncertainties


def _risk(uncertainty: float) -> float:
    """The chance that a standard error with this relative uncertainty is off by more than `ERRORS_WITHIN`."""
    return math.erfc(ERRORS_WITHIN / (uncertainty * math.sqrt(2))) if uncertainty else 0.0
