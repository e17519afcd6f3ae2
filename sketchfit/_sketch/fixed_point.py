"""The format of exact sums: a number is a signed 128-bit multiple of 2^-52, stored as a low and a high 64-bit word."""

FRACTION_BITS = 52
