"""The compiled loops that change a sketch's buckets.

A bucket's address is `(level * tables + table) * buckets + bucket`. Only touched buckets have a slot in `cells`,
whose shape is (slots, 2, columns): the low words, then the high words. `index` is a hash table from address to slot.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from transforms.sketch.compiler import helper, kernel
from transforms.sketch.fixed_point import FRACTION_BITS
from transforms.sketch.placement import Layout, bucket_of, key_of, level_of
from transforms.sketch.shape import COUNT, KEY_SUM, SQUARE_SUM, VALUES
from transforms.sketch.words import multiply, residue, wide_residue, wrapping_add, wrapping_multiply

Words = NDArray[np.int64]

FREE = -1
_PROBE_STEP = 0x9E3779B1  # addresses come in long runs, which a step of 1 would have to walk


@helper
def find(index: Words, address: int) -> int:
    """Where the index has this address, or should have it. An entry is `address << 32 | slot`."""
    mask = len(index) - 1
    at = address & mask
    while index[at] >> 32 != address and index[at] != FREE:
        at = (at + _PROBE_STEP) & mask
    return at


@helper
def add_cell(cells: Words, slot: int, source: Words, at: int, sign: int) -> None:
    flip = sign >> 1
    for column in range(cells.shape[2]):
        low = source[at, 0, column] ^ flip
        before = cells[slot, 0, column]
        after = wrapping_add(wrapping_add(before, low), -flip)
        carry = (((before & low) | ((before | low) & ~after)) >> 63) & 1
        cells[slot, 0, column] = after
        cells[slot, 1, column] = wrapping_add(wrapping_add(cells[slot, 1, column], source[at, 1, column] ^ flip), carry)


@helper
def checksum(cells: Words, slot: int, multipliers: Words) -> int:
    total = 0
    for column in range(len(multipliers)):
        total = residue(
            total + multiply(wide_residue(cells[slot, 0, column], cells[slot, 1, column]), multipliers[column])
        )
    return total


@kernel
def add_rows(index, addresses, cells, used, layout, ids, signs, classes, values, start):
    row = np.zeros((1, 2, cells.shape[2]), np.int64)
    for i in range(start, len(ids)):
        if used + layout.copies > len(addresses):
            return i, used
        sign = -1.0 if signs[i] < 0 else 1.0
        row[0, 0, COUNT] = signs[i]
        row[0, 1, COUNT] = signs[i] >> 7
        for j in range(values.shape[1]):
            value = values[i, j] * sign
            whole = np.rint(value)
            part = np.int64(np.rint((value - whole) * 2.0**FRACTION_BITS))
            integer = np.int64(whole) + (part >> FRACTION_BITS)
            row[0, 0, VALUES + j] = (integer << FRACTION_BITS) | (part & (2**FRACTION_BITS - 1))
            row[0, 1, VALUES + j] = integer >> (64 - FRACTION_BITS)
        key = key_of(ids[i], layout.salt)
        row[0, 0, KEY_SUM] = multiply(checksum(row, 0, layout.multipliers), key)
        row[0, 0, SQUARE_SUM] = multiply(row[0, 0, KEY_SUM], key)
        first = (level_of(key, layout.limits) * layout.tables + classes[i]) * layout.buckets
        for copy in range(layout.copies):
            address = first + bucket_of(key, copy, layout.block)
            at = find(index, address)
            if index[at] == FREE:
                index[at] = address << 32 | used
                addresses[used] = address
                used += 1
            add_cell(cells, index[at] & 0xFFFFFFFF, row, 0, 1)
    return len(ids), used


@kernel
def assign_slots(index, addresses, used, wanted):
    slots = np.empty(len(wanted), np.int64)
    for i in range(len(wanted)):
        at = find(index, wanted[i])
        if index[at] == FREE:
            index[at] = wanted[i] << 32 | used
            addresses[used] = wanted[i]
            used += 1
        slots[i] = index[at] & 0xFFFFFFFF
    return slots, used


@kernel
def add_cells(cells, slots, source, sign):
    for i in range(len(slots)):
        add_cell(cells, slots[i], source, i, sign)


@kernel
def export(cells, order, out):
    kept = 0
    for slot in order:
        seen = 0
        for column in range(out.shape[2]):
            low, high = cells[slot, 0, column], cells[slot, 1, column]
            if COUNT < column < VALUES:
                low, high = wide_residue(low, high), 0
            out[kept, 0, column], out[kept, 1, column] = low, high
            seen |= low | high
        if seen:
            order[kept] = slot
            kept += 1
    return kept
