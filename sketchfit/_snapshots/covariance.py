"""Reads the covariances that a snapshot stores, and computes the errors of weighted sums of its parameters.

A covariance is stored as a root: a triangle R for which RᵀR is the matrix. Errors are computed from the root, so they
stay precise for a feature that is far from 0. In an exact window, the tests compare contrasts and prediction intervals
with statsmodels' to 10⁻⁶, with classical and with robust errors.

## Contrasts and prediction intervals

A snapshot's `contrast`, `predict_interval` and `covariance` match statsmodels' `t_test`, `get_prediction().conf_int()`
and `cov_params()`. Tests and intervals also include the sketch error.

- If a coefficient's error is null, so is that of any contrast or prediction that depends on it.
- An exposure or offset shifts an interval, and adds no error.
- In a large window the covariance is an estimate. Its diagonal can differ from the standard errors by about a tenth
  where two coefficients are almost perfectly correlated.
- A model with over 100 coefficients stores no covariance, and these calls raise an `InputError`. So do snapshots of
  release 0.3 or earlier, until `merge --each` fits their saved sketches again.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.limits import MOST_IN_COVARIANCE
from sketchfit._base.triangles import unpacked_root
from sketchfit._base.weighted import Floats
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.inference import parameters_of


class StoredCovariance(NamedTuple):
    """A covariance matrix of a model's parameters, in the factored form that a snapshot stores."""

    root: Floats
    """A factor of the covariance, which is rootᵀ × root, with the intercept first."""
    unknown: NDArray[np.bool_]
    """A mask of the parameters whose covariance is not known."""

    def matrix(self) -> Floats:
        return np.where(self.unknown | self.unknown[:, None], np.nan, self.root.T @ self.root)

    def errors(self, weights: Floats) -> Floats:
        """The error of the sum of parameters that each row of `weights` makes, or NaN if it uses an unknown one."""
        return np.where(weights[:, self.unknown].any(axis=1), np.nan, np.linalg.norm(weights @ self.root.T, axis=1))


def covariances_of(document: Document, origin: str) -> tuple[StoredCovariance, StoredCovariance]:
    """The two covariances of a snapshot's model: that of its standard errors, and that of its errors from sketching.

    `origin` is how error messages name the snapshot.
    """
    parameters = parameters_of(document).values()
    if len(parameters) > 1 + MOST_IN_COVARIANCE:
        raise InputError(
            f"{origin} has no covariance, because it has {len(parameters) - 1:,} coefficients, and one is stored for "
            f"up to {MOST_IN_COVARIANCE}"
        )
    if "covariance" not in document:
        raise InputError(
            f"{origin} has no covariance, because the release that wrote it stored none: fit the window again, or "
            "its saved sketch with `merge --each`"
        )
    try:
        return (
            _stored(document, "standard_root", [each.standard_error for each in parameters]),
            _stored(document, "sketch_root", [each.sketch_error for each in parameters]),
        )
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{origin} is damaged: its covariance is not that of its coefficients") from None


def _stored(
    document: Document, name: Literal["standard_root", "sketch_root"], errors: list[float | None]
) -> StoredCovariance:
    """Decodes one of the two covariances. `errors` are the matching errors of the parameters, with None if unknown."""
    own, roots = np.array(errors, float), document["covariance"]
    if roots and (text := roots.get(name)):
        return StoredCovariance(unpacked_root(text, len(own)), np.isnan(own))
    return StoredCovariance(np.zeros((0, len(own))), own != 0)  # errors of 0 need no root
