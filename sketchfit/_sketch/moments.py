"""Second moments, summed exactly: Σ weight × v × vᵀ over rows v, for each table. They are linear in the rows.

A sketch keeps those of (features, target, 1) beside its buckets, and they are all that least squares needs. A guide
keeps its curvature in the same form.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import read_only
from sketchfit._base.weighted import Floats
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.limbs import (
    BITS,
    PLACES,
    ROWS_BETWEEN_CARRIES,
    add_dense,
    add_sparse,
    carry,
    scratch_for,
    whole_numbers,
)
from sketchfit._sketch.rows import ADD, DELETE, INSERT, Rows, Sparse
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sparse import dense_columns, entries_of, lines_of

COARSE = 2.0 ** (BITS - FRACTION_BITS)

_RARE = 1 / 16  # the share of rows in which a column may have a value, and still be cheaper one value at a time


class Grid(NamedTuple):
    """How many moments there are."""

    tables: int
    columns: int
    weighted: bool
    coarse: bool = False
    """Whether values are rounded to `COARSE`, which leaves out their lowest limb and halves the work."""

    @property
    def pairs(self) -> int:
        return self.columns * (self.columns + 1) // 2

    @property
    def digits(self) -> int:
        return (2 + self.weighted) * PLACES - 1

    @property
    def entry_bytes(self) -> int:
        return 8 * (1 + self.digits)

    @property
    def nbytes(self) -> int:
        return self.tables * self.pairs * self.entry_bytes

    @property
    def unit(self) -> int:
        """The moments are whole numbers of one over this."""
        return 1 << FRACTION_BITS * (2 + self.weighted)


def grid_of(shape: Shape) -> Grid:
    """Of a sketch's own moments. Only least squares needs every bit."""
    return Grid(shape.tables, len(shape.features) + (not shape.logistic) + 1, shape.weighted, coarse=shape.logistic)


@dataclass(frozen=True, eq=False)
class Moments:
    """Those that are not 0, by ascending address, in the one form that equal moments share."""

    grid: Grid
    addresses: Words
    """`table * pairs + j * (j + 1) // 2 + i`, for the columns i ≤ j."""
    digits: Words
    """To the base 2^22, from the lowest. Only the last has a sign."""
    adds: int = 0
    """An add changes a row's products by amounts that it does not tell, so moments that have missed any are wrong."""

    def __getitem__(self, chosen: slice) -> Moments:
        return replace(self, addresses=self.addresses[chosen], digits=self.digits[chosen])

    def matrix(self, table: int) -> NDArray[np.object_]:
        """Python's integers, in `Grid.unit`."""
        grid = self.grid
        ours = self[slice(*self.addresses.searchsorted([table * grid.pairs, (table + 1) * grid.pairs]))]
        down, across = (each[ours.addresses % grid.pairs] for each in np.tril_indices(grid.columns))
        matrix = np.zeros((grid.columns, grid.columns), object)
        matrix[down, across] = matrix[across, down] = whole_numbers(ours.digits)
        return matrix


class MomentSums:
    """It takes no memory until something is added."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._digits = np.zeros((0, grid.digits), np.int64)
        self._uncarried = self._adds = self._end = 0
        self._start = grid.tables * grid.pairs

    @property
    def nbytes(self) -> int:
        """Of the range of addresses that is in use. The system gives no memory to the rest."""
        return max(self._end - self._start, 0) * self.grid.entry_bytes

    def apply(self, rows: Rows, features: Floats | Sparse, others: Floats, direction: int = 1) -> None:
        """Of the columns `features`, then the transposed `others`, of these valid rows."""
        signs, tables, weights = rows.signs, rows.targets, rows.weights if self.grid.weighted else None
        self._adds += direction * int(np.count_nonzero(signs == ADD))
        weights, is_rare = read_only(() if weights is None else weights, np.float64), np.zeros(self.grid.columns, bool)
        if entries := entries_of(features, others):
            held = np.bincount(entries.columns.ravel(), entries.values.ravel() != 0, len(is_rare))
            is_rare, limbs = held <= _RARE * len(signs), np.empty((entries.values.shape[1] + 2, 2 * PLACES), np.int64)
            lines, by_column, others = dense_columns(entries, ~is_rare), True, others[:0]
        else:
            assert not isinstance(features, Sparse)
            lines, by_column = lines_of(features)
        common, values = np.flatnonzero(~is_rare), (lines, read_only(others, np.float64), by_column)
        scratch = scratch_for(len(common), self.grid.weighted)
        for sign in (INSERT, DELETE):
            for table in range(self.grid.tables if (signed := signs == sign).any() else 0):
                chosen = np.flatnonzero(signed & (tables == table) if self.grid.tables > 1 else signed)
                for start in range(0, len(chosen), ROWS_BETWEEN_CARRIES):
                    some = chosen[start : start + ROWS_BETWEEN_CARRIES]
                    first = table * self.grid.pairs
                    digits = self._with_room_for(len(some), first, first + self.grid.pairs)[first:]
                    add_dense(digits, *values, common, weights, some, sign * direction, int(self.grid.coarse), *scratch)
                    if entries:
                        add_sparse(
                            digits, entries, is_rare, weights, some, sign * direction, int(self.grid.coarse), limbs
                        )

    def add(self, other: Moments | None, sign: int = 1) -> MomentSums | None:
        """Returns itself, or None if the other term has no moments: those of some of the rows would be of no use."""
        if other is None:
            return None
        if len(other.addresses):
            self._with_room_for(1, other.addresses[0], other.addresses[-1] + 1)[other.addresses] += sign * other.digits
        self._adds += sign * other.adds
        return self

    def export(self) -> Moments:
        carry(digits := self._digits[self._start : self._end].copy())
        held = np.flatnonzero(digits.any(axis=1))
        return Moments(self.grid, self._start + held, digits[held], self._adds)

    def _with_room_for(self, rows: int, start: int, end: int) -> Words:
        self._start, self._end = min(self._start, int(start)), max(self._end, int(end))
        if not len(self._digits):
            self._digits = np.zeros((self.grid.tables * self.grid.pairs, self.grid.digits), np.int64)
        if self._uncarried + rows > ROWS_BETWEEN_CARRIES:
            carry(self._digits[self._start : self._end])
            self._uncarried = 0
        self._uncarried += rows
        return self._digits
