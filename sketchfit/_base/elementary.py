"""Logarithms and powers that have the same bits on every machine, so that a delete cancels its insert.

The C library's differ in their last bit from one system to another. These use only operations that IEEE 754 defines
exactly, in a fixed order. They are good to a few units in the last place.
"""

from __future__ import annotations

import math

import numpy as np

from sketchfit._base.weighted import Floats

# ln 2 in two parts. The first has few bits, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
_MOST_PRODUCTS = 16  # the largest whole exponent that is computed by repeated multiplication


def log(values: Floats) -> Floats:
    """The natural logarithm of positive numbers, by the series of 2 artanh((m - 1) / (m + 1)) for a mantissa m."""
    mantissas, exponents = np.frexp(values)
    low = mantissas < 0.7071067811865476
    mantissas, exponents = np.where(low, 2 * mantissas, mantissas), exponents - low
    ratios = (mantissas - 1) / (mantissas + 1)
    squares, series = ratios * ratios, np.zeros(len(values))
    for odd in range(23, 1, -2):
        series += 1 / odd
        series *= squares
    return exponents * _LN2_HIGH + (2 * ratios + (2 * ratios * series + exponents * _LN2_LOW))


def log1p(values: Floats) -> Floats:
    """The logarithm of 1 + value, for values above -1. The subtracted term corrects the rounding of 1 + value."""
    sums = 1 + values
    return log(sums) - ((sums - 1) - values) / sums


def exp(values: Floats) -> Floats:
    """e to the power of each value, by a Taylor series after taking out a power of 2."""
    values = np.clip(values, -750, 709)
    steps = np.rint(values / (_LN2_HIGH + _LN2_LOW))
    rests, series = values - steps * _LN2_HIGH - steps * _LN2_LOW, np.ones(len(values))
    for order in range(14, 0, -1):
        series = 1 + series * rests / order
    return np.ldexp(series, steps.astype(np.int32))


def power(values: Floats, exponent: float) -> Floats:
    """Raises values to a power. A value may be negative only for a whole exponent, and 0 only for a positive one."""
    if exponent == 0.5:
        return np.sqrt(values)
    if exponent.is_integer() and abs(exponent) <= _MOST_PRODUCTS:
        product = math.prod([values] * abs(int(exponent)), start=np.ones(len(values)))
        return product if exponent >= 0 else 1 / product
    sizes = exp(exponent * log(np.where(values == 0, 1, np.abs(values))))
    return np.where(values == 0, 0, sizes * (np.sign(values) if exponent % 2 == 1 else 1))
