"""Computes the covariance of a fit's parameters as a **root**: a matrix R for which RᵀR is the covariance."""

from __future__ import annotations

import numpy as np

from sketchfit._base.limits import MOST_IN_COVARIANCE
from sketchfit._base.weighted import Floats
from sketchfit._regression.solvers.basis import Basis

_DAMPINGS = np.geomspace(0.3, 1e-9, 18)  # one for each step of `_stretched`
# The tolerances of `_stretched`. A gap is the logarithm of the ratio between a wanted error and the root's own.
# - _SETTLED: it stops once every gap is below this.
# - _SLACK: no sum of parameters may have the logarithm of its error changed by more than twice the widest gap at the
#   start, plus this.
# - _CLOSE: it gives up if a gap is still this wide at the end.
_SETTLED, _SLACK, _CLOSE = 1e-9, 0.03, 0.1


def covariance_root(basis: Basis, middle: Floats, directions: Floats) -> Floats | None:
    """A root of the parameters' covariance, directionsᵀ × middle × directions. None if it is too large to store.

    `middle` is the covariance of the loss's gradient. `directions` has a column for each parameter, which turns a
    change in the gradient into that parameter's change. It is the inverse Hessian, converted to the input's units.
    """
    width = directions.shape[1] - (basis.offsets is not None)
    if width > 1 + MOST_IN_COVARIANCE:
        return None
    # Cholesky's method would need some slack for a singular matrix, which a ridge on collinear features magnifies.
    sizes = np.sqrt(np.maximum(middle.diagonal(), 1e-100))
    try:
        variances, axes = np.linalg.eigh(middle / sizes / sizes[:, None])
    except np.linalg.LinAlgError:
        return None
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))).T * sizes @ directions[:, :width])


def with_errors(root: Floats | None, errors: Floats) -> Floats | None:
    """Adjusts a root so that it gives these errors, with a column of zeros for each that is NaN. None if it cannot.

    Errors that were estimated from a sample have been corrected one by one, so the root is stretched to agree with
    them.
    """
    if root is None:
        return None
    errors = errors[: root.shape[1]]
    root = np.where(known := np.isfinite(errors) & (errors > 0), root, 0.0)
    if known.any():
        if (stretched := _stretched(root[:, known] / errors[known])) is None:
            return None
        root[:, known] = stretched * errors[known]
    return root


def _stretched(root: Floats) -> Floats | None:
    """The root under a small linear map that gives each column a length of about 1, or None if none is found.

    Scaling each column alone would undo the cancellation between correlated parameters, such as the intercept and the
    coefficient of a year. One map of all columns changes the error of every sum by a bounded factor. It is found by
    ever less damped steps. For nearly parallel columns those end early, since a closer match would distort other sums.
    """
    gaps, whole = _gaps(root), np.eye(len(root))
    if not np.isfinite(gaps).all():
        return None
    most = 2 * np.abs(gaps).max() + _SLACK
    for damping in _DAMPINGS:
        if np.abs(gaps).max() < _SETTLED:
            break
        units = root * np.exp(gaps)
        amounts = np.linalg.solve((units.T @ units) ** 2 + damping * np.eye(len(gaps)), gaps)
        growths, axes = np.linalg.eigh(units * amounts @ units.T)
        step = axes * np.exp(growths.clip(-1, 1)) @ axes.T
        left, whole = _gaps(moved := step @ root), step @ whole
        if not left @ left < gaps @ gaps or np.abs(np.log(np.linalg.svd(whole, compute_uv=False))).max() > most:
            break
        root, gaps = moved, left
    return root if np.abs(gaps).max() < _CLOSE else None


def _gaps(root: Floats) -> Floats:
    """The logarithm of the factor that would give each column the length 1."""
    return -np.log(np.linalg.norm(root, axis=0))
