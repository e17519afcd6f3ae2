"""Logistic regression of successes out of trials. A row's target is its share of successes, its weight the trials.

`linear` is a row's log-odds, and its slope and curvature are the first two derivatives of its loss by that. The
`pilot_` methods decide which rows a sketch samples, given an earlier model (a pilot). `_interface.py` describes them.
"""

import math
from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._interface import decay
from sketchfit._losses.logistic import Logistic


class Binomial(Logistic):
    """The logistic loss of each of a row's trials, averaged over all trials. `--trials_field` selects it."""

    name, title, targets = "binomial", "Binomial regression", "from 0 to 1"
    has_classes, has_trials, takes = False, True, ()

    @staticmethod
    def is_valid(targets: Floats) -> Any:
        return (targets >= 0) & (targets <= 1)

    def values(self, linear: Floats, targets: Floats) -> Floats:
        return linear * ((linear > 0) - targets) + np.log1p(np.exp(-np.abs(linear)))

    @staticmethod
    def derivatives(linear: Any, targets: Any) -> tuple[Any, Any]:
        # `share` is the probability of the likelier outcome, and `small * share` that of the other. Neither overflows.
        likelier, small = 1.0 * (linear > 0), np.exp(-np.abs(linear))
        share = 1 / (1 + small)
        return likelier - targets + (1 - 2 * likelier) * small * share, small * share * share

    def pilot_numbers(self, linear: Floats, targets: Floats, weights: Floats) -> tuple[float, float]:
        """Returns 1, which is unused, and the typical residual, which `pilot_score` gets as `tuning.below`."""
        return 1.0, self.pilot_doubt(linear, targets, weights)

    def pilot_doubt(self, linear: Floats, targets: Floats, weights: Floats) -> float:
        """The typical residual, as a multiple of what binomial noise alone would give."""
        slopes, curvatures = self.derivatives(linear, targets)
        return math.sqrt(weights @ slopes**2 / (weights @ curvatures)) or 1.0

    @staticmethod
    def pilot_score(linear: float, target: float, size: float, tuning: Any) -> tuple[float, float]:
        """A row's slope, and a sampling score that favours rows with much curvature or a large residual.

        `size` is about the standard error of `linear`. `decay(x)` is about e^-x, with the same bits on every machine.
        """
        small = decay(abs(linear))
        slope = (target - (1.0 if linear > 0 else small) / (1 + small)) / tuning.below
        return slope, size * (math.sqrt(small) / (1 + small) + abs(slope))
