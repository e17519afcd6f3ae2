"""Exact sums: a number is a 128-bit two's complement count of 2^-52, held as a low and a high word."""

FRACTION_BITS = 52
