"""A sketch's buckets in canonical form, so that equal sketches have equal arrays.

A bucket is the sum of the rows that a hash has sent to it. Buckets are arranged in levels, each of which gets fewer
rows than the last, and in tables: one for each class, or one for a numeric target.

A bucket's sums are called its cell. They are a row count, two fingerprints that tell whether it holds just one row (see
`peeling.py`), and the sum of each column, all as 128-bit integers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.shape import COUNT, VALUES, Shape


@dataclass(frozen=True, eq=False)
class Buckets:
    """The buckets that are not zero, by ascending address, with their fingerprints reduced modulo 2^61 - 1."""

    shape: Shape
    addresses: NDArray[np.int64]
    """Each bucket's address, which is `(level * tables + table) * buckets + bucket`."""
    cells: NDArray[np.int64]
    """The sums, in an array of shape (buckets, 2, columns): each bucket's low 64-bit words, then its high words."""

    def __len__(self) -> int:
        return len(self.addresses)

    @property
    def levels(self) -> NDArray[np.int64]:
        return self.addresses // (self.shape.buckets * self.shape.tables)

    @property
    def tables(self) -> NDArray[np.int64]:
        """The table that each bucket is in. For logistic loss that is the class, and otherwise it is 0."""
        return self.addresses // self.shape.buckets % self.shape.tables

    @property
    def places(self) -> NDArray[np.int64]:
        """Each bucket's number within its level."""
        return self.addresses % self.shape.buckets

    @property
    def counts(self) -> NDArray[np.int64]:
        """The net number of rows in each bucket."""
        return self.cells[:, 0, COUNT]

    def sums(self, chosen: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        """The sums of the chosen buckets, or of all, as floats.

        The columns are the features, and then the numeric target and the weight if the shape has them.
        """
        chosen = np.arange(len(self)) if chosen is None else chosen
        sums = np.empty((len(chosen), self.shape.columns - VALUES))
        _to_floats(read_only(self.cells, np.int64), read_only(chosen, np.int64), sums)
        return sums


@kernel
def _to_floats(cells: NDArray[np.int64], chosen: NDArray[np.int64], sums: NDArray[np.float64]) -> None:
    for at in range(len(chosen)):
        to_floats(cells[chosen[at], 0, VALUES:], cells[chosen[at], 1, VALUES:], sums[at])


@helper
def to_floats(low: NDArray[np.int64], high: NDArray[np.int64], floats: NDArray[np.float64]) -> None:
    """Converts 128-bit sums to floats. A single value comes back exactly if it was a multiple of 2^-52."""
    for at in range(len(floats)):
        # With the low word read as signed, a small negative number is not the difference of two large ones.
        floats[at] = ((float(high[at]) + (low[at] < 0)) * 2.0**64 + low[at]) * 2.0**-FRACTION_BITS
