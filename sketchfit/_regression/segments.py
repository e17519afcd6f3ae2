"""Indexes the rows of several windows that are laid end to end, so that one call can work on all of them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise, starmap

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sketchfit._base.weighted import Floats


class Segments:
    """Which rows belong to which window. No window is empty, and no window's result depends on the others."""

    def __init__(self, lengths: Sequence[int]) -> None:
        bounds = [0, *accumulate(lengths)]
        self.lengths, self.bounds = np.array(lengths, np.int64), np.array(bounds, np.int64)
        self.slices: list[slice] = list(starmap(slice, pairwise(bounds)))

    def __len__(self) -> int:
        return len(self.lengths)

    def sums(self, values: Floats) -> Floats:
        """Each window's sum along the last axis."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def per_row(self, values: ArrayLike) -> Floats:
        """Each window's value, repeated for each of its rows along the last axis."""
        return np.repeat(values, self.lengths, axis=-1)

    def shares(self, weights: Floats) -> Floats:
        """Each row's share of its window's weight."""
        return weights / self.per_row(self.sums(weights))

    def order(self, values: Floats) -> NDArray[np.int64]:
        """The row numbers that sort each window's values."""
        return np.concatenate([values[rows].argsort() for rows in self.slices]) + self.bounds[:-1].repeat(self.lengths)
