"""Turns counts of successes and of trials into the shares that a sketch keeps."""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._events.spec import EventSpec
from sketchfit._values.faults import Faults

_ROUNDING = 1e-6  # of a count, which a term such as `rate*views` may miss by so much


def shares_of(successes: Floats, trials: Floats, spec: EventSpec, faults: Faults) -> Floats:
    """Each row's share of successes. It is 0 without trials, and NaN if a count is NaN or the counts are impossible."""
    whole, label, name = np.rint(successes), spec.label, spec.trials_field
    is_fraction = np.abs(successes - whole) > _ROUNDING * np.abs(whole)
    is_bad = is_fraction | (whole < 0) | (whole > trials)
    for row in np.flatnonzero(is_bad).tolist():
        if is_fraction[row] or whole[row] < 0:
            why = f"but it counts the successes among {name!r}, so it must be a whole number from 0"
        else:
            why = f"which is more successes than the {trials[row]:.15g} trials in {name!r}"
        faults.add(row, "outside_domain", f"{label!r} is {successes[row]:.15g}, {why}")
    return np.where(is_bad, np.nan, whole / np.maximum(trials, 1))
