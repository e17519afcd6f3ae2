"""Exact sums: a number is a 128-bit two's complement count of 2^-52, held as a low and a high word."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

FRACTION_BITS = 52


def to_floats(low: NDArray[np.int64], high: NDArray[np.int64]) -> NDArray[np.float64]:
    """Gives back exactly the float that went in, if that was a multiple of 2^-52."""
    # With the low word read as signed, a small negative number is not the difference of two large ones.
    floats = np.add(high, low < 0, dtype=np.float64)
    floats *= 2.0**64
    floats += low
    floats *= 2.0**-FRACTION_BITS
    return floats


def rounded(values: NDArray[np.float64], out: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
    """What the sums make of single values."""
    units = np.multiply(values, 2.0**FRACTION_BITS, out=out)
    np.rint(units, out=units)
    units *= 2.0**-FRACTION_BITS
    units += 0.0  # turns -0.0 into 0.0
    return units


def exact_sums(values: NDArray[np.float64], starts: NDArray[np.int64]) -> NDArray[np.float64]:
    """The sum of each run of rows from one start to the next, as `to_floats` would give it."""
    units = np.rint(values * 2.0**FRACTION_BITS)
    sums, lengths = rounded(values[starts]), np.diff(starts, append=len(values))
    if (several := lengths > 1).any():
        rest, firsts = units[np.repeat(several, lengths)], np.cumsum(lengths[several]) - lengths[several]
        low, high = np.zeros((2, len(firsts), values.shape[1]), np.int64)
        for shift in (96, 64, 32, 0):  # limbs this short cannot overflow when they are added
            limb = np.trunc(rest * 2.0**-shift)
            rest = rest - limb * 2.0**shift
            total = np.add.reduceat(limb.astype(np.int64), firsts)
            if shift >= 64:
                high += total << shift - 64
            else:
                low += total << shift
                high += (total >> 63 - shift >> 1) + (low.view(np.uint64) < (total << shift).view(np.uint64))
        sums[several] = to_floats(low, high)
    return sums
