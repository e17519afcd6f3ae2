"""Targets and limits of accuracy, kept apart so that `--help` and snapshot readers need not import Numba."""

PRECISE_RATIO = 0.5
"""The sketch error, in standard errors, that `--precise` aims for. It widens an interval by an eighth.

The sketch error is how far a coefficient is likely to be from that of a fit on all rows.
"""
MOST_PASSES = 4
"""How many passes over the input `--precise` makes at most, by default."""
ERRORS_WITHIN = 0.15
"""The relative tolerance of a standard error that is estimated from a sketch.

Such an error is reported only if it is likely to be this close to the one that all rows would give.
"""
MOST_IN_COVARIANCE = 100
"""The most coefficients, not counting the intercept, for which a snapshot stores a covariance."""
