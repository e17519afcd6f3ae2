"""Finds the rows that a model cannot predict, because their level had no rows in the model's window.

A level is one value of a category, or one bin. A term is the category or the bins, as the user named it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sketchfit._base.levels import level_columns
from sketchfit._base.weighted import Floats
from sketchfit._terms.encoding import FeatureEncoding


class LevelCheck(NamedTuple):
    """A linear test of whether the model has seen a row's level of one term.

    The level was seen if the row's features times the `weights` add up to `wanted`.
    """

    term: str
    unseen: Sequence[str]
    weights: Floats
    wanted: int


def level_checks(unseen: Mapping[str, Sequence[str]], encoding: FeatureEncoding) -> Iterator[LevelCheck]:
    """A check for each term that has unseen levels. `unseen` is a snapshot's field `unseen_levels`."""
    for term, levels, columns, missing in level_columns(encoding.names, encoding.to_json()) if unseen else ():
        if own := unseen.get(term):
            # The first level is the baseline, which has no feature. If it was seen, no unseen level's feature may be 1.
            # If not, one other feature must be 1: that of a seen level, or the indicator of a missing value.
            weights, lacks_baseline = np.zeros(len(encoding.names)), levels[0] in own
            weights[columns] = [(level in own) != lacks_baseline for level in levels[1:]]
            weights[missing] = lacks_baseline
            yield LevelCheck(term, own, weights, int(lacks_baseline))


def unseen_rows(unseen: Mapping[str, Sequence[str]], encoding: FeatureEncoding, features: Floats) -> dict[int, str]:
    """The reason why there is no prediction, by row number, for each encoded row that has an unseen level."""
    reasons: dict[int, str] = {}
    for term, levels, weights, wanted in level_checks(unseen, encoding):
        named = ", ".join(levels[:5]) + ", ..." * (len(levels) > 5)
        reason = f"the model's window had no rows of this level of {term!r} (it lacked {named})"
        reasons |= dict.fromkeys(np.flatnonzero(np.abs(features @ weights - wanted) >= 1).tolist(), reason)
    return reasons
