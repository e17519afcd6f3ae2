"""Fits the model that has only an intercept, and any offsets."""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses import Loss, SmoothLoss
from sketchfit._regression.segments import Segments

_MOST_STEPS, _LONGEST_STEP = 200, 2.0


def best_constants(loss: Loss, targets: Floats, shares: Floats, segments: Segments) -> Floats:
    """Each window's best intercept for a model without features or offsets."""
    # The last bits of a product in BLAS can depend on where its arrays begin, so each window gets a copy.
    return np.array([loss.best_constant(targets[rows].copy(), shares[rows].copy()) for rows in segments.slices])


def best_constant(loss: Loss, targets: Floats, shares: Floats, offsets: Floats | None) -> float:
    """The intercept with the least loss, given any offsets. `shares` are the rows' weights, relative to their total."""
    shares = shares / shares.sum() if offsets is not None else shares
    if offsets is None or not isinstance(loss, SmoothLoss) or loss.is_quadratic:
        return loss.best_constant(targets if offsets is None else targets - offsets, shares)
    usual = float(shares @ offsets)
    if loss.has_log_link:  # the largest offsets decide the mean, and would overflow
        usual = float(offsets.max() + np.log(shares @ np.exp(offsets - offsets.max())))
    constant, longest, last = loss.best_constant(targets, shares) - usual, _LONGEST_STEP, 0.0
    for _ in range(_MOST_STEPS):
        slopes, curvatures = loss.derivatives(constant + offsets, targets)
        step = float(np.clip(shares @ slopes / (shares @ curvatures), -longest, longest))
        if not abs(step) > 1e-13:
            break
        constant, longest, last = constant - step, longest / (1 + (step * last < 0)), step
    return constant
