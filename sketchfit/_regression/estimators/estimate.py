"""An estimator's result: weighted rows that stand for all of a window's rows, and how they were drawn.

A large sketch sums its rows in buckets, which are arranged in levels that get fewer and fewer rows. "The paper" is that
of Munteanu, Omlor and Woodruff, whose algorithm is `--estimator paper`. A sketch error is the error that comes from
fitting a sketch in place of all rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.weighted import Floats
from sketchfit._regression.estimators.calibration import Sample, covariance
from sketchfit._regression.problem import Problem, gram
from sketchfit._regression.threads import map_tables

ROW = -1
"""The `Stratum.level` of real rows, as opposed to buckets that the paper's estimator fits as if they were rows."""
BLUR = 1e-8
"""The relative imprecision of a heavy row (an extreme row that was estimated from buckets), for `Problem.blur`."""


@dataclass(frozen=True, eq=False)
class Stratum:
    """Weighted rows whose errors are independent of those of other strata, such as the rows of one class."""

    problem: Problem
    sample: Sample | None = None
    """How the rows were drawn, or None if they are not a sample."""
    stands_for: Floats | None = None
    """How many of the window's rows each row stands for: its sampling weight, without any weight column."""
    level: int = ROW
    """The level of the paper's sketch that the rows are buckets of, or `ROW` if they are not buckets."""


class Estimate:
    """Weighted rows that stand for a window. `problem` joins its strata, without the rows that have no weight."""

    def __init__(self, strata: Sequence[Stratum]) -> None:
        whole, ends = (
            Problem.concatenate([each.problem for each in strata]),
            accumulate(len(each.problem) for each in strata),
        )
        self.strata = [  # as views, so that the rows are in memory once
            replace(each, problem=replace(each.problem, design=whole.design[end - len(each.problem) : end]))
            for each, end in zip(strata, ends, strict=True)
        ]
        self._kept = whole.weights > 0
        self.problem = whole if self._kept.all() else whole.where(self._kept)
        if not self.is_whole and (heavy := self.per_row(lambda sample: sample.blur) > 0).any():
            self.problem = replace(self.problem, blur=np.where(heavy, BLUR, 0.0))

    @property
    def is_whole(self) -> bool:
        """Whether the rows are all of the window's rows, and not a sample."""
        return all(each.sample is None and each.level == ROW for each in self.strata)

    @cached_property
    def levels(self) -> NDArray[np.int64]:
        """Each row's `Stratum.level`."""
        return np.repeat([each.level for each in self.strata], [len(each.problem) for each in self.strata])[self._kept]

    @cached_property
    def stands_for(self) -> Floats:
        """How many of the window's rows each of the problem's rows stands for, without any weight column."""
        counts = [np.ones(len(each.problem)) if each.stands_for is None else each.stands_for for each in self.strata]
        return np.concatenate(counts)[self._kept]

    def per_row(self, of_sample: Callable[[Sample], Floats]) -> Floats:
        """Applies `of_sample` to each stratum's sample, and returns a value for each row. It is 0 without a sample."""
        pieces = [
            of_sample(stratum.sample) if stratum.sample else np.zeros(len(stratum.problem)) for stratum in self.strata
        ]
        return np.concatenate(pieces)[self._kept]

    def covariance(self, values: Floats) -> Floats:
        """The covariance of `problem.weights @ values` over the sketch's seeds, which gives the sketch errors."""
        padded = np.zeros((len(self._kept), values.shape[1]))
        padded[self._kept] = values * self.problem.weights[:, None]
        pieces = np.split(padded, np.cumsum([len(stratum.problem) for stratum in self.strata[:-1]], dtype=int))
        return sum(
            map_tables(_covariance, list(zip(self.strata, pieces, strict=True)), values.shape[1]), np.zeros((1, 1))
        )

    def scatter(self, values: Floats) -> Floats:
        """The covariance of `problem.weights @ values` over new draws of the data, as robust errors need it."""
        return gram(values, (self.levels == ROW) * self.problem.weights**2 / self.stands_for)


def _covariance(pair: tuple[Stratum, Floats]) -> Floats:
    """One stratum's part of `Estimate.covariance`. `pair` is the stratum, and its values times their weights."""
    stratum, weighted = pair
    if stratum.level != ROW:
        return weighted.T @ weighted
    if stratum.sample is None or stratum.stands_for is None:
        return np.zeros((weighted.shape[1],) * 2)
    return covariance(stratum.sample, stratum.stands_for, weighted / stratum.stands_for[:, None])
