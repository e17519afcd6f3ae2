"""Sums by group: a map from a 64-bit hash to exact sums over the rows that have that hash.

The sums are linear in the rows, so they survive deletes and merges. A group that has emptied is exported with its hash
and nothing else. So no deleted value is stored, and whether a limit is passed does not depend on the order of events.

Such a map is called a table, and a group's hash is its key. `group_tables.py` says which tables a sketch has. Each sum
is a long integer, stored as digits to the base 2^22. A group's moments are the sums of the products of every two
columns. Its slot is its index in a table's arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.limbs import BITS, PLACES, ROWS_BETWEEN_CARRIES, carry, whole_numbers
from sketchfit._sketch.moments import Grid
from sketchfit._sketch.products import MomentColumns, Product, add_moments, add_products
from sketchfit._sketch.rows import Selection
from sketchfit._sketch.word_arithmetic import mix

_FREE = -1  # marks an unused place in the hash index
_LEAST_ROOM = 1024  # groups that the first index has room for


@dataclass(frozen=True)
class GroupLayout:
    """What each group of a table holds: the number of its rows, then its `products`, and then its moments."""

    limit: int
    """The most groups that the table holds. Beyond that it merges or drops them, as `folds` says."""
    products: tuple[Product, ...] = ()
    """The products of a row's factors (such as its weight and target) that a group sums."""
    grid: Grid | None = None
    """The size of a group's moments, if it has any."""
    values: int = 0
    """How many values the rows of a group have in common. The group keeps a copy of them."""
    folds: int = 0
    """How many groups the table merges its groups into once it passes its limit. A power of two, or 0 to give up."""

    @cached_property
    def block(self) -> tuple[int, int]:
        """The shape of one group's storage: how many sums it has, and how many digits each sum has."""
        pairs, digits = (self.grid.pairs, self.grid.digits) if self.grid else (0, 1)
        return 1 + len(self.products) + pairs, max([digits, *(PLACES * len(each) for each in self.products)])

    @cached_property
    def entry_bytes(self) -> int:
        """The size of one group, with its key."""
        return 8 * (1 + self.block[0] * self.block[1] + self.values)

    def folded(self, keys: Words) -> Words:
        """Maps keys to those of the merged groups that a table uses past its limit, by keeping their top bits."""
        return keys & -(2**64 // self.folds)


@dataclass(frozen=True, eq=False)
class Groups:
    """A table's contents in canonical form: by ascending key, so that equal tables have equal arrays."""

    layout: GroupLayout
    keys: Words
    digits: Words
    """The sums as digits to the base 2^22, in an array of shape (groups, sums, digits)."""
    values: Floats
    """The values that each group's rows have in common, such as the features of a distinct row."""
    is_past_limit: bool = False

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, chosen: Selection) -> Groups:
        return replace(self, keys=self.keys[chosen], digits=self.digits[chosen], values=self.values[chosen])

    @property
    def is_held(self) -> NDArray[np.bool_]:
        """A mask of the groups that have any sum other than 0. The others' rows were all deleted."""
        return np.asarray(self.digits.any(axis=(1, 2)))

    @property
    def counts(self) -> Words:
        """The number of each group's rows."""
        digits = self.digits[:, 0, :3]
        return np.asarray((digits << BITS * np.arange(digits.shape[1])).sum(axis=1))

    def sums(self, products: slice = slice(None)) -> NDArray[np.object_]:
        """Each group's sums of the layout's products, as Python integers. With n factors, the unit is 2^(-52 n)."""
        return whole_numbers(self.digits[:, 1 : 1 + len(self.layout.products)][:, products])

    def sum_of(self, product: Product) -> NDArray[np.object_]:
        """Each group's sum of one product, as in `sums`. The empty product gives the number of rows."""
        if not product:
            return self.counts.astype(object)
        return whole_numbers(self.digits[:, 1 + self.layout.products.index(product)])

    def moments(self) -> NDArray[np.object_]:
        """Each group's matrix of second moments, as Python integers. Divide by `Grid.unit` to get their values."""
        assert self.layout.grid is not None
        numbers, size = whole_numbers(self.digits[:, 1 + len(self.layout.products) :]), self.layout.grid.columns
        (down, across), pairs = np.tril_indices(size), np.empty((size, size), np.intp)
        pairs[down, across] = pairs[across, down] = np.arange(len(down))
        return numbers[:, pairs]


def in_units(numbers: NDArray[np.object_], factors: int) -> Floats:
    """Converts exact sums of products of `factors` values each from fixed point to floats."""
    return numbers.astype(float) * 2.0 ** (-FRACTION_BITS * factors)


class GroupSums:
    """A table of sums by group, to which rows and other tables are added."""

    def __init__(self, layout: GroupLayout) -> None:
        self.layout, self.is_past_limit = layout, False
        self._clear()

    def _clear(self) -> None:
        self._used = self._uncarried = 0
        self._index, self._keys = np.full(1, _FREE), np.empty(0, np.int64)
        self._digits: Words = np.zeros((0, *self.layout.block), np.int64)
        self._values: Floats = np.zeros((0, self.layout.values))
        self._has_values: NDArray[np.bool_] = np.zeros(0, np.bool_)

    def __len__(self) -> int:
        return self._used

    @property
    def has_given_up(self) -> bool:
        """Whether the table has passed its limit and dropped its groups for good."""
        return self.is_past_limit and not self.layout.folds

    @property
    def nbytes(self) -> int:
        return self._used * self.layout.entry_bytes

    def apply(
        self,
        keys: Words,
        signs: NDArray[np.int8],
        factors: Floats,
        values: Callable[[Words], Floats] | None = None,
        moments: MomentColumns | None = None,
    ) -> None:
        """Adds valid rows to the groups that have these keys.

        Args:
            signs: 1 for each row that is added, and -1 for each that is subtracted.
            factors: The numbers that the layout's products multiply, in an array of shape (factors, rows).
            values: A function from the indexes of some rows to their `GroupLayout.values`, if the layout has any.
            moments: The columns whose moments are summed, if the layout has moments.
        """
        if (slots := self._slots_of(keys)) is None:
            return
        if values and len(new := np.flatnonzero(~self._has_values[slots])):
            own, firsts = np.unique(slots[new], return_index=True)
            self._values[own], self._has_values[own] = values(new[firsts]), True
        add_products(self._digits, slots, signs, factors, self.layout.products)
        if moments is None:
            return
        for start in range(0, len(slots), ROWS_BETWEEN_CARRIES):
            rows = np.arange(start, min(start + ROWS_BETWEEN_CARRIES, len(slots)))
            if self._uncarried + len(rows) > ROWS_BETWEEN_CARRIES:
                carry(self._digits[: self._used].reshape(-1, self.layout.block[1]))
                self._uncarried = 0
            self._uncarried += len(rows)
            add_moments(self._digits, 1 + len(self.layout.products), slots, signs, rows, moments)

    def add(self, other: Groups, sign: int = 1) -> None:
        """Adds another table's groups, or with sign -1 subtracts them."""
        if other.is_past_limit:
            self.pass_limit()
        if not len(other) or (slots := self._slots_of(other.keys)) is None:
            return
        source = read_only(other.digits.reshape(len(other), -1), np.int64)
        _add_blocks(self._digits.reshape(len(self._digits), -1), slots, source, sign)
        if self.layout.values:
            held = other.is_held
            self._values[slots[held]], self._has_values[slots[held]] = other.values[held], True

    def export(self) -> Groups:
        """A copy of the table in canonical form, without the values of groups that have emptied."""
        order = np.argsort(self._keys[: self._used])
        groups = Groups(self.layout, self._keys[order], self._digits[order], self._values[order], self.is_past_limit)
        carry(groups.digits.reshape(-1, self.layout.block[1]))
        if self.layout.values:
            groups.values[~groups.is_held] = 0
        return groups

    def pass_limit(self) -> None:
        """Marks the table as past its limit, and merges its groups into `layout.folds` groups, or drops them."""
        if not self.is_past_limit:
            apart = self.export() if self.layout.folds and len(self._digits) else None
            self.is_past_limit = True
            self._clear()
            if apart:
                self.add(apart)

    def _slots_of(self, keys: Words) -> Words | None:
        """The index in the arrays of each key's group, which is made if it is new.

        Returns None if the table has dropped its groups, or does so now.
        """
        if self.has_given_up:
            return None
        wanted = read_only(self.layout.folded(keys) if self.is_past_limit else keys, np.int64)
        slots, done, before = np.empty(len(keys), np.int64), 0, self._used
        while True:
            done, self._used = _claim(self._index, self._keys, self._used, wanted, slots, done)
            if done == len(keys):
                break
            if self._used == self.layout.limit:
                self._used = before
                self.pass_limit()
                return self._slots_of(keys)
            self._grow_index()
        # The sums get memory only after all keys have slots, so a table that passes its limit at once costs little.
        if self._used > len(self._digits):
            room = min(max(self._used, len(self._digits) * 3 // 2), self.layout.limit)
            self._digits, self._values, self._has_values = (
                _padded_with_zeros(each, room) for each in (self._digits, self._values, self._has_values)
            )
        return slots

    def _grow_index(self) -> None:
        room, keys = min(max(4 * self._used, _LEAST_ROOM), self.layout.limit), self._keys[: self._used]
        self._index, self._keys = np.full(2 ** (2 * room - 1).bit_length(), _FREE), np.empty(room, np.int64)
        _claim(self._index, self._keys, 0, read_only(keys, np.int64), np.empty(len(keys), np.int64), 0)


def _padded_with_zeros(array: NDArray[Any], length: int) -> NDArray[Any]:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


@kernel
def _claim(index: Words, keys: Words, used: int, wanted: Words, slots: Words, start: int) -> tuple[int, int]:
    """Fills in the slot of each wanted key from `start` on, and gives new keys the next free slots.

    `index` is a hash table of slots, and `keys` has each slot's key. It stops when `keys` is full, and returns how many
    wanted keys are done and how many slots are used.
    """
    mask = len(index) - 1
    for row in range(start, len(wanted)):
        at = mix(wanted[row]) & mask
        while index[at] != _FREE and keys[index[at]] != wanted[row]:
            at = (at + 1) & mask
        if index[at] == _FREE:
            if used == len(keys):
                return row, used
            index[at], keys[used] = used, wanted[row]
            used += 1
        slots[row] = index[at]
    return len(wanted), used


@kernel
def _add_blocks(digits: Words, slots: Words, source: Words, sign: int) -> None:
    """Adds `sign` times each group of `source` to the group in its slot of `digits`."""
    for at in range(len(slots)):
        own, other = digits[slots[at]], source[at]
        for place in range(len(own)):
            own[place] += sign * other[place]
