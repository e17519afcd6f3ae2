"""Turns a sketch's exact moments (the sums of the products of every two columns) into means and a covariance.

They are centred while they are still whole numbers, so a column such as epoch seconds loses no digit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.long_cholesky import long_cholesky
from sketchfit._sketch.moments import Moments


@dataclass(frozen=True, eq=False)
class TableMoments:
    """The weighted means and covariance of all rows in one table of a sketch: one class, or the whole window.

    The columns are the features, and then any numeric target.
    """

    weight: float
    """The rows' total weight, which is their number if they have no weights."""
    means: Floats
    _numerators: NDArray[np.object_]
    _denominator: int
    """The exact covariance is `_numerators` divided by this."""

    @staticmethod
    def of(moments: Moments, table: int) -> TableMoments:
        """Centres the integer sums of one table. Their last row and column are the products with the constant 1."""
        sums = moments.matrix(table)
        total, firsts = sums[-1, -1], sums[-1, :-1]
        centred = sums[:-1, :-1] * total - np.outer(firsts, firsts)
        return TableMoments(total / moments.grid.unit, (firsts / (total or 1)).astype(float), centred, total**2 or 1)

    @property
    def is_empty(self) -> bool:
        return not (self.weight or self._numerators.any())

    @cached_property
    def covariance(self) -> Floats:
        return (self._numerators / self._denominator).astype(float)

    @cached_property
    def root(self) -> Floats | None:
        """The triangular matrix R with RᵀR = `covariance`, as precise as a QR decomposition of the rows would give it.

        It is None if no real rows could have these moments, as when rows were deleted that had never been inserted.
        """
        if not self.weight > 0:
            return None
        # Each entry is divided to 400 binary places, and split into two floats that together hold about 32 digits.
        bits = 400  # this is enough, because a covariance that is not 0 is far above 2^-300
        scaled = (self._numerators << bits) // self._denominator
        high = scaled.astype(float)
        low = (scaled - np.frompyfunc(int, 1, 1)(high)).astype(float)
        return long_cholesky(high * 2.0**-bits, low * 2.0**-bits)


def deviations_of(tables: Sequence[TableMoments]) -> Floats:
    """Each column's standard deviation over the rows of all tables."""
    shares = np.array([table.weight for table in tables]) / sum(table.weight for table in tables)
    means, variances = np.array([(table.means, table.covariance.diagonal()) for table in tables]).swapaxes(0, 1)
    return np.sqrt(shares @ (variances + (means - shares @ means) ** 2))
