"""Cholesky factors of matrices that may be singular. SciPy is imported late, since many runs need none of this."""

from __future__ import annotations

import numpy as np

from sketchfit._regression.problem import Floats


class Factor:
    """Of a positive semi-definite matrix whose diagonal may span any range. A flat direction comes out huge."""

    def __init__(self, matrix: Floats, slack: float | None = None) -> None:
        """`slack` is added to the diagonal, as a share of it, and is raised if rounding errors outweigh it."""
        from scipy.linalg.lapack import dpotrf

        self._scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-100))
        balanced, slack = matrix * self._scale * self._scale[:, None], slack or 1e-14 * len(matrix)
        while slack < 1:
            np.fill_diagonal(balanced, 1 + slack)
            self._upper, failed = dpotrf(balanced)
            if not failed:
                return
            slack *= 100
        raise np.linalg.LinAlgError("the matrix is not positive semi-definite")

    def solve(self, right: Floats) -> Floats:
        """For a vector, or for each column of a matrix."""
        from scipy.linalg.lapack import dpotrs

        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        return dpotrs(self._upper, right * scale)[0] * scale

    def whitening(self) -> Floats:
        """Axes along which the matrix is the identity. They are triangular, so no column upsets an earlier one."""
        from scipy.linalg.lapack import dtrtri

        return dtrtri(self._upper)[0] * self._scale[:, None]
