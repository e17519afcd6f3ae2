"""Exact sums: a number is a 128-bit two's complement count of 2^-52, held as a low and a high word."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

__all__ = ["FRACTION_BITS", "MAX_MAGNITUDE", "to_floats"]

FRACTION_BITS = 52
MAX_MAGNITUDE = 1e15
"""One bucket has room for 3.7e7 values of this size."""


def to_floats(low: NDArray[np.int64], high: NDArray[np.int64]) -> NDArray[np.float64]:
    """Gives back exactly the float that went in, if that was a multiple of 2^-52."""
    # With the low word read as signed, a small negative number is not the difference of two large ones.
    floats = np.add(high, low < 0, dtype=np.float64)
    floats *= 2.0**64
    floats += low
    floats *= 2.0**-FRACTION_BITS
    return floats
