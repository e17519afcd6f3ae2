"""Finds coordinates in which ordinary rows have unit variance, so that a row's length measures how unusual it is.

They are estimated for one table of a sketch, which holds one class or all rows. Its sample is the rows that were read
back exactly. The other rows are known only by their sums, called buckets. Among those rows are the heavy (extreme) ones
that `heavy.py` looks for.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.problem import blocks
from sketchfit._regression.reading.tables import PeeledTable

MASKING = 4.0
"""A sampled row is an outlier if it alone would give a column this many times the spread that the buckets show."""
# This is added to the standardised sample's variance in each direction, because a sample underrates the smallest ones.
_NARROW = 1e-3
_UNSEEN = 1e-8  # the variance of a direction in which the sample does not vary at all
_ROUNDING = 1e-14  # a deviation below this share of its sum is only rounding error


@dataclass(frozen=True, eq=False)
class Metric:
    """A whitening transform: `(row - centre) @ to_white` has about unit covariance over the ordinary rows."""

    centre: Floats
    to_white: Floats
    to_input: Floats
    """The inverse of `to_white`: `centre + white @ to_input` is the row."""
    seen: NDArray[np.bool_]
    """A mask of the directions in which the sample varies. In the others, ordinary rows cannot hide a heavy one."""

    @property
    def rank(self) -> int:
        """The number of `seen` directions, but at least 1. An ordinary row's squared length is about this."""
        return max(int(self.seen.sum()), 1)

    def seen_energy(self, rows: Floats) -> Floats:
        """Each whitened row's squared length in the `seen` directions."""
        return np.einsum("ij,ij,j->i", rows, rows, self.seen.astype(float))

    def whiten(self, sums: Floats, counts: Floats) -> Floats:
        """Centres and whitens sums of rows, each of which has `counts` rows."""
        white = np.empty(sums.shape)
        for block in blocks(sums):
            np.matmul(_deviations(sums[block], counts[block], self.centre), self.to_white, out=white[block])
        return white


def measure(table: PeeledTable) -> Metric:
    """Estimates the whitening transform from a table's sample, without its outliers."""
    sample = _without_outliers(table)
    # Constant columns stay out of the rotation, which would fill them with rounding errors for the solver to fit.
    varying = (sample != sample[0]).any(axis=0)
    centre = np.where(varying, sample.mean(axis=0), sample[0])
    scales = sample.std(axis=0)
    scales[~varying] = _sizes(table, ~varying, centre, 1.0)
    standard = (sample - centre)[:, varying] / scales[varying]
    variances, axes = np.zeros(len(centre)), np.eye(len(centre))
    variances[varying], axes[np.ix_(varying, varying)] = np.linalg.eigh(standard.T @ standard / len(sample))
    seen = variances > _UNSEEN
    widths = np.sqrt(np.where(seen, variances + _NARROW, _UNSEEN))
    return Metric(centre, axes / widths / scales[:, None], (axes * widths).T * scales, seen)


def _without_outliers(table: PeeledTable) -> Floats:
    """The sample without the outliers whose variance would hide all smaller heavy rows in their columns."""
    sample, some = table.sample, slice(None, None, len(table.counts) // 1024 + 1)
    sums, counts, few = table.sums[some], table.counts[some], sample[:: len(sample) // 32 + 1]
    middle = np.median(np.vstack([sums / counts[:, None], few]), axis=0)
    spreads = np.quantile(np.abs(_deviations(sums, counts, middle)) / np.sqrt(counts[:, None]), 0.9, axis=0)
    spreads = np.maximum(spreads, np.median(np.abs(few - middle), axis=0))
    spreads[spreads == 0] = _sizes(table, spreads == 0, middle, np.inf)
    ordinary = (np.abs(sample - middle) <= MASKING * np.sqrt(len(sample)) * spreads).all(axis=1)
    return sample[ordinary] if ordinary.mean() > 0.5 else sample


def _sizes(table: PeeledTable, columns: NDArray[np.bool_], centre: Floats, default: float) -> list[float]:
    """A scale for each mostly constant column, such as a rare category: the median size of its other values."""
    excess = np.abs(_deviations(table.sums[:, columns], table.counts, centre[columns]))
    return [np.median(column[column > 0]) if column.any() else default for column in excess.T]


def _deviations(sums: Floats, counts: Floats, centre: Floats) -> Floats:
    """Subtracts `counts` times the centre from sums of rows, and sets to 0 what is only rounding error."""
    deviations = sums - counts[:, None] * centre
    deviations[np.abs(deviations) <= _ROUNDING * np.abs(sums)] = 0
    return deviations
