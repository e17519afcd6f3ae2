"""The type of an array of floats, and quantiles of weighted values."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def weighted_quantile(values: Floats, weights: Floats, share: float | Floats) -> Floats:
    """The smallest value at or below which lies at least `share` of the total weight. `share` may be an array."""
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(weights[order])
    return values[order[np.searchsorted(reached, np.multiply(share, reached[-1]))]]
