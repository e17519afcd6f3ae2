"""What `--precise` aims for. Readers of snapshots need it as well as fits."""

PRECISE_RATIO = 0.5
"""A sketch error of this many standard errors adds an eighth to the width of an interval."""
