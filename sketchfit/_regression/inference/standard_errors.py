"""Standard errors: how a fit on all rows would vary over new draws of the data.

A large window estimates them from its real rows and its exact moments. Each then has a **doubt**: the share by which it
is likely to differ from that of all rows, as one standard deviation.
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
from sketchfit._regression.inference.doubts import Variances
from sketchfit._regression.inference.sampled_sums import SampledRows
from sketchfit._regression.inference.sandwich import Parts, Sandwich, quantile_sandwich, smooth_sandwich
from sketchfit._regression.inference.sketch_errors import SketchErrors
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import gram

_RISK = 0.025  # the chance that any error which is given lies outside `ERRORS_WITHIN`


@dataclass(frozen=True, eq=False)
class StandardErrors:
    values: Floats
    """NaN where the data itself gives none."""
    dispersion: Dispersion
    doubts: Floats | None = None
    shared_doubt: float = 0.0
    """The doubt of the scale that multiplies all errors, such as the dispersion. Its risk is counted once."""
    are_tied: bool = False
    """Whether all are NaN because ties among the residuals leave l1 or quantile loss without a density."""
    root: Floats | None = None
    """A root of the parameters' covariance, before any correction of the `values`. See `covariance.py`."""

    @cached_property
    def uncertain(self) -> NDArray[np.bool_]:
        """The errors to withhold, from the most doubtful down, so that all others are likely to be within bounds."""
        uncertain = np.zeros(len(self.values), np.bool_)
        if self.doubts is not None:
            given, shared = np.flatnonzero(~np.isnan(self.values)), _risk(self.shared_doubt)
            order = given[np.argsort(self.doubts[given], kind="stable")]
            risks = np.maximum([_risk(each) - shared for each in self.doubts[order].tolist()], 0)
            uncertain[order] = ~(shared + np.cumsum(risks) <= _RISK)
        return uncertain


def standard_errors(
    fitted: SampledRows, options: FitOptions, rows: int, sketching: SketchErrors, parts: Parts | None
) -> StandardErrors:
    """The errors of a fit of a window that has so many `rows`.

    `parts` gives a large window's samples. If it is None, the `fitted` rows are the whole window.
    """
    fit, loss, dispersion, given = fitted.fit, fitted.loss, Dispersion(), parts or (lambda: [fitted])
    if isinstance(loss, SmoothLoss):
        if loss.has_log_link or (loss.has_scale and not options.robust_errors):
            dispersion = dispersion_of(given(), loss, sketching.covariance)
        sandwich = smooth_sandwich(fitted, loss, options, rows, dispersion)
    elif not sketching.are_tied and (found := quantile_sandwich(fitted, parts, options)):
        sandwich = found
    else:
        return StandardErrors(np.full(len(fit.parameters), np.nan), dispersion, are_tied=rows > len(fit.solution))

    hessian, scatter = _matrices(given, sandwich, fit.basis.problem.total)
    try:
        bread = Factor(hessian + fit.basis.ridge).solve(np.eye(len(hessian)))
    except np.linalg.LinAlgError:  # with --variance_penalty, the sample's Hessian can be indefinite
        if parts is None:
            raise
        rough = standard_errors(fitted, options, rows, sketching, None)
        return replace(rough, doubts=np.full(len(rough.values), np.inf))
    directions = bread @ fit.basis.to_input.T
    variances = np.where(fit.is_determined, np.einsum("kj,kj->j", pushed := scatter @ directions, directions), np.nan)
    scale = sandwich.scale / fit.basis.problem.total
    root = covariance_root(fit.basis, scatter, directions * np.sqrt(scale))
    if parts is None:
        return StandardErrors(np.sqrt(variances * scale), dispersion, root=root)

    known, doubts = variances > 0, np.full(len(variances), np.inf)
    units = 1 / np.sqrt(variances[known])
    own = Variances(
        sandwich, bread, directions[:, known] * units, bread @ pushed[:, known] * units, options.robust_errors
    )
    factors, doubts[known] = own.corrected(parts(), sketching.covariance)
    if loss.may_separate and sketching.thin is not None:  # the Hessian depends on coefficients that too few rows decide
        doubts[sketching.thin] = np.inf
    variances[known] *= factors
    shared = sandwich.shared_doubt
    doubts = np.sqrt(doubts**2 + shared**2 + (sketching.by_selection / 2) ** 2)
    return StandardErrors(np.sqrt(variances * scale), dispersion, doubts, shared, root=root)


def _matrices(parts: Parts, sandwich: Sandwich, total: float) -> tuple[Floats, Floats]:
    """The Hessian H without any ridge, and the middle matrix M of the covariance H⁻¹ M H⁻¹."""
    hessian = scatter = np.zeros((1, 1))
    for part in parts():
        bends, noises, scores = sandwich.terms(part, part.linear)
        hessian = hessian + (own := part.gram(bends))
        if scores is not None:
            scatter = scatter + gram(scores, part.stands_for * part.weights * noises)
        else:
            scatter = scatter + (own if noises is bends else part.gram(noises))
    return hessian / total + sandwich.hessian_shift, scatter / total


def _risk(doubt: float) -> float:
    """The chance that an error with this doubt lies outside the bounds."""
    return math.erfc(ERRORS_WITHIN / (doubt * math.sqrt(2))) if doubt else 0.0
