"""Decides whether `--precise` reads a window's rows once more.

Each reading is a pass. Another pass uses the window's latest model as its pilot, which tells the new sketch which rows
to sample. That lowers the sketch errors, which say how far each coefficient may be from that of a fit on all rows. It
also helps standard errors that the sample leaves too `uncertain` to report.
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
    # Least squares is fitted exactly from sums of products (the moments), so only its standard errors can improve. Each
    # pass would give the same model as the pilot, so a second pass is enough.
    if analysis.moments:
        return passes == 1 and bool(errors.standard.uncertain.any())
    if errors.standard.uncertain.any() and passes < MOST_PASSES - 1:
        return True
    # The `ratios` are the sketch errors divided by the standard errors.
    if not len(known := errors.ratios[np.isfinite(errors.ratios)]):
        return passes < MOST_PASSES - 1
    if before and errors.sketch.excess > _GAIN * before:
        return False
    # Classical standard errors count weights below 1 as fractions of rows, which makes them far larger than the data's
    # noise. The ratio to aim for is then lowered by the square root of the mean weight.
    shape = analysis.reading.shape
    tables = (
        analysis.reading.moments if shape.weighted and not for_errors(analysis.options, shape).robust_errors else None
    )
    usual_weight = sum(table.weight for table in tables) / max(analysis.model.rows, 1) if tables else 1
    return known.max() > PRECISE_RATIO * min(usual_weight, 1) ** 0.5 or (passes == 1 and errors.ratio is None)
