"""Cholesky factors of matrices that may be singular."""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._regression.threads import lapack

# NumPy has no triangular solver, but up to this many columns its general one costs less than importing SciPy's.
_NARROW = 64


class Factor:
    """The Cholesky factor of a positive semi-definite matrix, whose diagonal may span any range of magnitudes.

    The matrix may be singular. Solutions are then huge in the directions in which it is 0.
    """

    def __init__(self, matrix: Floats, slack: float | None = None) -> None:
        """Factors the matrix with its diagonal raised by the share `slack`, or more if rounding requires it."""
        self._scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-100))
        balanced, slack = matrix * self._scale * self._scale[:, None], slack or 1e-14 * len(matrix)
        while slack < 1:
            np.fill_diagonal(balanced, 1 + slack)
            if (upper := _cholesky(balanced)) is not None:
                self._upper = upper
                return
            slack *= 100
        raise np.linalg.LinAlgError("the matrix is not positive semi-definite")

    @staticmethod
    def of_rows(rows: Floats, weights: Floats, more: Floats) -> Factor:
        """The factor of Σ weight × row × rowᵀ + moreᵀ more, by a QR decomposition of the rows.

        That is slower than factoring the sum, but keeps twice the digits.
        """
        both, factor = np.vstack([rows * np.sqrt(weights)[:, None], more]), object.__new__(Factor)
        factor._scale = 1 / np.sqrt(np.maximum(np.einsum("ij,ij->j", both, both), 1e-100))
        slack = 1e-15 * np.eye(both.shape[1])
        factor._upper = np.asarray(np.linalg.qr(np.vstack([both * factor._scale, slack]), mode="r"))
        return factor

    @property
    def root(self) -> Floats:
        """The upper triangular R for which RᵀR is the matrix."""
        return self._upper / self._scale

    def solve(self, right: Floats) -> Floats:
        """Solves matrix @ x = right, for a vector or for each column of a matrix."""
        upper, scale = self._upper, self._scale if right.ndim == 1 else self._scale[:, None]
        if len(upper) > _NARROW:
            return lapack().dpotrs(upper, right * scale)[0] * scale
        half = np.linalg.solve(upper.T[::-1, ::-1], (right * scale)[::-1])[::-1]  # reversed, so that no row is pivoted
        return np.linalg.solve(upper, half) * scale

    def whitening(self) -> Floats:
        """An upper triangular W for which Wᵀ @ matrix @ W is the identity."""
        upper = self._upper
        axes = lapack().dtrtri(upper)[0] if len(upper) > _NARROW else np.linalg.solve(upper, np.eye(len(upper)))
        return axes * self._scale[:, None]


def solve_upper(upper: Floats, right: Floats) -> Floats:
    """Solves a triangular system, for a vector or for each column of a matrix."""
    return (
        lapack().dtrtrs(upper, right)[0] if len(upper) > _NARROW else np.asarray(np.linalg.solve(upper, right), float)
    )


def _cholesky(matrix: Floats) -> Floats | None:
    """The upper Cholesky factor, or None if the matrix is not positive definite."""
    if len(matrix) > _NARROW:
        upper, failed = lapack().dpotrf(matrix)
        return None if failed else upper
    try:
        return np.asarray(np.linalg.cholesky(matrix).T)
    except np.linalg.LinAlgError:
        return None
