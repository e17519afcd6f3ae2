"""Decides whether `--precise` reads a window's rows once more.

Another pass uses the window's latest model as its pilot, which tells the new sketch which rows to sample.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.limits import MOST_PASSES, PRECISE_RATIO
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.options import for_errors

_GAIN = 0.6  # a pass that leaves more than this share of the previous excess loss has not helped


def excess_loss_of(analysis: Analysis) -> float | None:
    """The excess loss: what a fit's sketch errors are expected to add to its mean loss. None if it is 0 or unknown."""
    return (analysis.errors.sketch.excess or None) if analysis.errors else None


def needs_another_pass(analysis: Analysis, passes: int, before: float | None) -> bool:
    """Whether another pass should follow this many `passes`. `before` is the previous pass's excess loss."""
    if not analysis.could_use_pilot or (errors := analysis.errors) is None:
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
