"""Holds a sketch's buckets in memory while rows are added. Only buckets that a row has touched take room.

A bucket is the sum of the rows that a hash has sent to it. Buckets are arranged in levels, each of which gets fewer
rows than the last, and in tables: one for each class, or one for a numeric target.

A bucket's address is `(level * tables + table) * buckets + bucket`. Its cell is its sums, as 128-bit integers: a row
count, two fingerprints that tell whether it holds just one row, and the sum of each column. The low words come first,
and then the high words. When a bucket is first touched, it gets a slot, which is a place in the array `cells`. `index`
is the hash table from address to slot.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._sketch.buckets import Buckets
from sketchfit._sketch.lanes import Words, padded, zero_words
from sketchfit._sketch.shape import COUNT, VALUES, Shape
from sketchfit._sketch.word_arithmetic import wide_residue, wrapping_add

_FREE = -1  # marks an unused place in the index
_NO_INDEX = np.full(1, _FREE)  # shared, since `reserve` replaces it before anything is written
_LARGE = 32 * 2**20  # bytes of cells, from which growing the array is costly
_PROBE_STEP = 0x9E3779B1  # addresses come in long runs, which a step of 1 would have to walk


class Slots:
    """A growing hash table of the buckets that rows have been added to."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.used = 0
        self.index, self.addresses = _NO_INDEX, _NO_INDEX[:0]
        self.cells = np.empty((0, 2, padded(shape.columns)), np.int64)

    def reserve(self, slots: int) -> None:
        """Makes room for this many buckets in all. The operating system gives no memory to unused cells."""
        if slots <= len(self.addresses):
            return
        slots = max(slots, len(self.addresses) * 3 // 2)
        # A large array gets far more room than it needs now, because each growth holds the cells twice for a moment.
        if slots * self.shape.bucket_bytes > _LARGE:
            slots = max(slots, min(8 * slots, self.shape.expected_buckets(1e10)))
        addresses, cells = self.addresses[: self.used], self.cells[: self.used]
        self.index = np.full(2 ** (slots * 3 // 2).bit_length(), _FREE)
        self.addresses = np.empty(slots, np.int64)
        self.cells = zero_words(slots, *cells.shape[1:])
        self.used = 0
        if len(addresses):  # rebuilds the index, in which each bucket gets the slot that it had
            self.cells[: len(cells)] = cells
            self.add(addresses, cells[:, :, :0], 1)

    def add(self, addresses: Words, cells: Words, sign: int) -> None:
        """Adds cells to the buckets at these addresses, or with sign -1 subtracts them.

        The cells' columns may be padded to a multiple of eight, or not.
        """
        new = len(addresses)
        # Before a large array grows, count how many of the addresses are really new, which is cheaper.
        if self.used + new > len(self.addresses) and self.cells.nbytes > _LARGE:
            new -= np.isin(addresses, self.addresses[: self.used]).sum()
        self.reserve(self.used + new)
        addresses, cells = read_only(addresses, np.int64), read_only(cells, np.int64)
        self.used = _add(self.index, self.addresses, self.cells, self.used, addresses, cells, sign)

    def export(self) -> Buckets:
        """A copy of the buckets that are not zero, sorted by address, so that equal sketches give equal arrays."""
        if not self.used:  # as in every small sketch
            return Buckets(self.shape, self.addresses[:0], self.cells[:0, :, : self.shape.columns])
        order = np.argsort(self.addresses[: self.used])
        cells = np.empty((self.used, 2, self.shape.columns), np.int64)
        kept = _export(self.cells, order, cells)
        return Buckets(self.shape, self.addresses[order[:kept]], cells[:kept])


@helper
def claim(index: Words, addresses: Words, used: int, address: int) -> int:
    """Finds an address's slot, and gives it the slot `used` if it is new. An index entry is `address << 32 | slot`."""
    mask = len(index) - 1
    at = address & mask
    while index[at] >> 32 != address:
        if index[at] == _FREE:
            index[at] = address << 32 | used
            addresses[used] = address
            return used
        at = (at + _PROBE_STEP) & mask
    return index[at] & 0xFFFFFFFF


@helper
def add_signed(cells: Words, slot: int, source: Words, at: int, sign: int) -> None:
    """Adds the cell `source[at]` to `cells[slot]`, or with sign -1 subtracts it."""
    flip = sign >> 1  # -x is ~x + 1
    for column in range(source.shape[2]):
        before, low = cells[slot, 0, column], source[at, 0, column] ^ flip
        after = wrapping_add(wrapping_add(before, low), -flip)
        carry = ((before & low) | ((before | low) & ~after)) < 0
        high = wrapping_add(source[at, 1, column] ^ flip, carry)
        cells[slot, 0, column], cells[slot, 1, column] = after, wrapping_add(cells[slot, 1, column], high)


@kernel
def _add(index: Words, addresses: Words, cells: Words, used: int, others: Words, source: Words, sign: int) -> int:
    """Adds the cells `source` to the buckets at the addresses `others`. Returns how many slots are now used."""
    for at in range(len(others)):
        slot = claim(index, addresses, used, others[at])
        used = max(used, slot + 1)
        add_signed(cells, slot, source, at, sign)
    return used


@kernel
def _export(cells: Words, order: Words, out: Words) -> int:
    """Copies the cells that are not zero to `out`, in `order`, and returns how many they are.

    Their slots are moved to the start of `order`.
    """
    kept = 0
    for at in range(len(order)):
        order[kept] = slot = order[at]
        kept += export_cell(cells[slot], out[kept])
    return kept


@helper
def export_cell(cell: Words, out: Words) -> bool:
    """Copies a cell without its padding, and returns whether it is not zero.

    Its two fingerprints are reduced modulo the prime 2^61 - 1, so that equal buckets have equal words.
    """
    low, high, own_low, own_high = out[0], out[1], cell[0], cell[1]
    low[COUNT], high[COUNT] = own_low[COUNT], own_high[COUNT]
    seen = own_low[COUNT] | own_high[COUNT]
    for column in range(COUNT + 1, VALUES):
        low[column], high[column] = (reduced := wide_residue(own_low[column], own_high[column])), 0
        seen |= reduced
    for column in range(VALUES, len(low)):
        low[column], high[column] = own_low[column], own_high[column]
        seen |= own_low[column] | own_high[column]
    return seen != 0
