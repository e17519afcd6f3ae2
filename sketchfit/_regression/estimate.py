"""What an estimator makes of a sketch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._regression.calibration import Sample, covariance
from sketchfit._regression.problem import Floats, Problem
from sketchfit._regression.threads import each

ROW = -1


@dataclass(frozen=True, eq=False)
class Part:
    """Weighted rows whose errors are independent of the other parts'."""

    problem: Problem
    sample: Sample | None = None
    """How the rows were drawn; None if they are all there is."""
    stands_for: Floats | None = None
    """The sample's weights, before those of a weight column."""
    level: int = ROW
    """Where the rows are sums over buckets, their level in the paper's sense."""


class Estimate:
    """The parts as one problem, without the rows that have no weight."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        whole = Problem.concatenate([part.problem for part in parts])
        self._kept = whole.weights > 0
        self.problem = whole if self._kept.all() else whole.where(self._kept)
        levels = np.repeat([part.level for part in parts], [len(part.problem) for part in parts])
        self.levels: NDArray[np.int64] = levels[self._kept]

    def per_row(self, of_sample: Callable[[Sample], Floats]) -> Floats:
        """A property of each of the problem's rows. It is 0 for those that were not drawn."""
        pieces = [of_sample(part.sample) if part.sample else np.zeros(len(part.problem)) for part in self.parts]
        return np.concatenate(pieces)[self._kept]

    def covariance(self, values: Floats) -> Floats:
        """Over the sketch's seeds, of `problem.weights @ values`."""
        padded = np.zeros((len(self._kept), values.shape[1]))
        padded[self._kept] = values * self.problem.weights[:, None]
        pieces = np.split(padded, np.cumsum([len(part.problem) for part in self.parts[:-1]], dtype=int))
        return sum(each(_covariance, list(zip(self.parts, pieces, strict=True)), values.shape[1]), np.zeros((1, 1)))


def _covariance(pair: tuple[Part, Floats]) -> Floats:
    part, weighted = pair
    if part.level != ROW:
        return weighted.T @ weighted
    if part.sample is None or part.stands_for is None:
        return np.zeros((weighted.shape[1],) * 2)
    return covariance(part.sample, part.stands_for, weighted / part.stands_for[:, None])
