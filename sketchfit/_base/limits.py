"""What `--precise` aims for. The command's help and readers of snapshots need it too, and load no compiler."""

PRECISE_RATIO = 0.5
"""A sketch error of this many standard errors adds an eighth to the width of an interval."""
MOST_PASSES = 4
ERRORS_WITHIN = 0.15
"""A standard error is given only if it is likely to be within this share of that of all rows."""
MOST_IN_COVARIANCE = 100
"""A snapshot with more coefficients than this, beside the intercept, stores no covariance."""
