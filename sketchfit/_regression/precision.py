"""When `--precise` goes through a window's rows once more."""

from __future__ import annotations

from sketchfit._base.limits import PRECISE_RATIO
from sketchfit._regression.model import Analysis

MOST_PASSES = 4

_GAIN = 0.8  # a pass that leaves more of the error than this has not helped


def is_worth_another(analysis: Analysis, passes: int, before: float | None) -> bool:
    """After so many `passes`, of which the last but one gave the `sketch_error_ratio` that is `before`."""
    if analysis.is_whole or analysis.model.status != "ok":
        return False
    if (ratio := analysis.model.sketch_error_ratio) is None:
        return passes < MOST_PASSES - 1 or before is not None
    # Small weights count as fractions of rows, and make the standard errors far larger than the data's noise.
    tables = analysis.reading.moments if analysis.reading.shape.weighted else None
    usual_weight = sum(table.weight for table in tables) / max(analysis.model.rows, 1) if tables else 1
    return ratio > PRECISE_RATIO * min(usual_weight, 1) ** 0.5 and (before is None or ratio < _GAIN * before)
