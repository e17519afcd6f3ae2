"""Sums second moments exactly: Σ weight × v × vᵀ over the rows v of each table (one table, or one for each class).

A large sketch keeps the moments of (features, any numeric target, 1) beside its buckets, which are sums of hashed rows.
The moments support deletes and merges, and are not part of the digest. For least squares they determine the
coefficients, also with a ridge or a lasso, the classical standard errors and the loss. Only products of values that are
not 0 take time, so thousands of categories are cheap. `guide.py` keeps a Hessian in the same form.

Each sum is a long integer, stored as digits to the base 2^22. `limbs.py` has the arithmetic.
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
"""The precision, 2^-30, to which values are rounded in a `Grid` that is `coarse`."""

_RARE = 1 / 16  # a column that is not 0 in at most this share of the rows is cheaper to sum one value at a time


class Grid(NamedTuple):
    """The dimensions of a set of moments, and the sizes that follow from them."""

    tables: int
    columns: int
    weighted: bool
    coarse: bool = False
    """Whether values are rounded to `COARSE`, which leaves out their lowest 22 bits and halves the work."""

    @property
    def pairs(self) -> int:
        """The number of moments in one table: one for each pair of columns, including each column with itself."""
        return self.columns * (self.columns + 1) // 2

    @property
    def digits(self) -> int:
        """The number of digits in one moment."""
        return (2 + self.weighted) * PLACES - 1

    @property
    def entry_bytes(self) -> int:
        """The size of one moment, with its address."""
        return 8 * (1 + self.digits)

    @property
    def nbytes(self) -> int:
        return self.tables * self.pairs * self.entry_bytes

    @property
    def unit(self) -> int:
        """The fixed-point scale: a stored integer divided by this is the moment's value."""
        return 1 << FRACTION_BITS * (2 + self.weighted)


def grid_of(shape: Shape) -> Grid:
    """The dimensions of a sketch's own moments.

    For logistic loss they are coarse: only least squares needs every bit.
    """
    return Grid(shape.tables, len(shape.features) + (not shape.logistic) + 1, shape.weighted, coarse=shape.logistic)


@dataclass(frozen=True, eq=False)
class Moments:
    """The moments that are not 0, in canonical form: by ascending address, so that equal moments have equal arrays."""

    grid: Grid
    addresses: Words
    """Each moment's address, which is `table * pairs + j * (j + 1) // 2 + i` for the columns i ≤ j."""
    digits: Words
    """Each moment's digits to the base 2^22, lowest first. Only the last has a sign."""
    adds: int = 0
    """The net number of `add` events, which add amounts to a row's values.

    With any, the moments are wrong: an add lacks the old values, so it does not tell how its row's products change.
    """

    def __getitem__(self, chosen: slice) -> Moments:
        return replace(self, addresses=self.addresses[chosen], digits=self.digits[chosen])

    def matrix(self, table: int) -> NDArray[np.object_]:
        """One table's symmetric matrix of moments, as Python integers. Divide by `Grid.unit` to get their values."""
        grid = self.grid
        ours = self[slice(*self.addresses.searchsorted([table * grid.pairs, (table + 1) * grid.pairs]))]
        down, across = (each[ours.addresses % grid.pairs] for each in np.tril_indices(grid.columns))
        matrix = np.zeros((grid.columns, grid.columns), object)
        matrix[down, across] = matrix[across, down] = whole_numbers(ours.digits)
        return matrix


class MomentSums:
    """Accumulates moments, as rows and other moments are added. Memory is allocated on first use."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._digits = np.zeros((0, grid.digits), np.int64)
        self._uncarried = self._adds = self._end = 0
        self._start = grid.tables * grid.pairs

    @property
    def nbytes(self) -> int:
        """The size of the range of addresses in use. The operating system gives no memory to the rest."""
        return max(self._end - self._start, 0) * self.grid.entry_bytes

    def apply(self, rows: Rows, features: Floats | Sparse, others: Floats, direction: int = 1) -> None:
        """Adds the moments of valid rows, or with direction -1 subtracts them.

        The columns are `features` and then `others`, which has the shape (columns, rows). `rows` gives only the signs,
        the classes and the weights.
        """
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
        """Adds other moments and returns itself.

        Returns None if `other` is None, since moments must cover every row.
        """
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
        """The array of digits, made ready for this many more rows at the addresses `start` to `end`.

        It first propagates the carries if a digit could overflow.
        """
        self._start, self._end = min(self._start, int(start)), max(self._end, int(end))
        if not len(self._digits):
            self._digits = np.zeros((self.grid.tables * self.grid.pairs, self.grid.digits), np.int64)
        if self._uncarried + rows > ROWS_BETWEEN_CARRIES:
            carry(self._digits[self._start : self._end])
            self._uncarried = 0
        self._uncarried += rows
        return self._digits
