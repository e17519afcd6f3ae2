"""When `--precise` goes through a window's rows once more."""

from __future__ import annotations

import numpy as np

from sketchfit._base.limits import MOST_PASSES, PRECISE_RATIO
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.options import for_errors

_GAIN = 0.6  # a pass that leaves more of the excess loss than this has not helped


def excess_of(analysis: Analysis) -> float | None:
    """What its sketch errors are expected to add to the mean loss. None if they cannot be told."""
    return (analysis.errors.sketch.excess or None) if analysis.errors else None


def is_worth_another(analysis: Analysis, passes: int, before: float | None) -> bool:
    """Whether a pass should follow so many `passes`, of which the last but one had the `excess_of` that is `before`."""
    if not analysis.may_gain or (errors := analysis.errors) is None:
        return False
    if analysis.moments:  # the fit is exact, so the first pilot is as good as any
        return passes == 1 and bool(errors.standard.uncertain.any())
    if errors.standard.uncertain.any() and passes < MOST_PASSES - 1:
        return True
    if not len(known := errors.ratios[np.isfinite(errors.ratios)]):
        return passes < MOST_PASSES - 1
    if before and errors.sketch.excess > _GAIN * before:
        return False
    # Small weights count as fractions of rows, and make the standard errors far larger than the data's noise.
    shape = analysis.reading.shape
    tables = (
        analysis.reading.moments if shape.weighted and not for_errors(analysis.options, shape).robust_errors else None
    )
    usual_weight = sum(table.weight for table in tables) / max(analysis.model.rows, 1) if tables else 1
    return known.max() > PRECISE_RATIO * min(usual_weight, 1) ** 0.5 or (passes == 1 and errors.ratio is None)
