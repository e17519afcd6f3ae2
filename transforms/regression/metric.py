"""Coordinates in which a table's ordinary rows have unit variance, so that length measures how unusual a row is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from transforms.regression.problem import Floats
from transforms.regression.readout import Table

MASKING = 4.0
"""A sampled row is left out of the covariance if it alone gives a column this many times the spread of its buckets."""
_NARROW = 1e-3  # added to each variance, as a share of the columns' own: the sample underrates the narrowest directions
_UNSEEN = 1e-8  # the variance of a direction in which the sample does not vary at all
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Metric:
    centre: Floats
    to_white: Floats
    to_input: Floats
    """`centre + white @ to_input` is the row."""
    seen: NDArray[np.bool_]
    """The directions in which the sample varies. In the others a bucket holds no noise."""

    @property
    def rank(self) -> int:
        return max(int(self.seen.sum()), 1)

    def whiten(self, sums: Floats, counts: Floats) -> Floats:
        """What sums of rows hold beyond as many rows at the centre."""
        return _deviations(sums, counts, self.centre) @ self.to_white


def measure(table: Table) -> Metric:
    sample, counts = table.sample, table.counts
    some = slice(None, None, len(counts) // 2048 + 1)
    middle = np.median(np.vstack([table.sums[some] / counts[some, None], sample[:: len(sample) // 32 + 1]]), axis=0)
    excess = np.abs(_deviations(table.sums, counts, middle))
    distances = np.abs(_deviations(sample, np.ones(len(sample)), middle))
    # The size of a value in a column that is mostly constant, such as a rare category.
    sizes = np.array([np.median(found) if len(found := column[column > 0]) else 0 for column in excess.T])
    spreads = np.quantile(excess[some] / np.sqrt(counts[some, None]), 0.9, axis=0)
    spreads = np.maximum(np.where(spreads > 0, spreads, sizes), np.median(distances, axis=0))
    ordinary = (distances <= MASKING * np.sqrt(len(sample)) * np.where(spreads > 0, spreads, np.inf)).all(axis=1)
    if ordinary.sum() > len(sample) / 2:
        sample = sample[ordinary]

    # Constant columns stay out of the rotation, which would fill them with rounding errors for the solver to fit.
    varying = (sample != sample[0]).any(axis=0)
    centre = np.where(varying, sample.mean(axis=0), sample[0])
    scales = np.where(varying, sample.std(axis=0), np.where(sizes > 0, sizes, 1))
    standard = (sample - centre)[:, varying] / scales[varying]
    variances, axes = np.zeros(len(centre)), np.eye(len(centre))
    variances[varying], axes[np.ix_(varying, varying)] = np.linalg.eigh(standard.T @ standard / len(sample))
    seen = variances > _UNSEEN
    widths = np.sqrt(np.where(seen, variances + _NARROW, _UNSEEN))
    return Metric(centre, axes / widths / scales[:, None], (axes * widths).T * scales, seen)


def _deviations(sums: Floats, counts: Floats, centre: Floats) -> Floats:
    deviations = sums - counts[:, None] * centre
    deviations[np.abs(deviations) <= _ROUNDING * np.abs(sums)] = 0
    return deviations
