"""Kernels that sum the products of every two columns (the moments) without rounding, by long multiplication.

A value is rounded to a whole multiple of 2^-52, as everywhere in a sketch. It is cut into five pieces of 22 bits,
called limbs, of which most values need one to three. A limb's place is the power of 2^22 that it counts. The product of
two limbs, summed over a tile of 512 rows, is a whole number below 2^53, so floats hold it exactly in any order, with or
without fused multiply-adds.

The running totals are long integers, stored as 64-bit digits to the base 2^22. The sum for a tile is added to the digit
whose place is the sum of its two limbs' places. Digits may grow beyond 22 bits until `carry` is called.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, summing_helper
from sketchfit._base.weighted import Floats
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.lanes import LANES, Words
from sketchfit._sketch.sparse import Entries

BITS, PLACES = 22, 5  # the bits of a limb, and the limbs of a value

BASE = 2.0**BITS
UNITS = tuple(2.0 ** (BITS * place - FRACTION_BITS) for place in range(PLACES))  # what 1 is worth in each place
ROWS_BETWEEN_CARRIES = 2**18  # a row adds less than 2^45 to a digit

_TILE = 512


class Limbs(NamedTuple):
    """The limbs of a tile of rows, by ascending column. A limb that is 0 in every row is left out.

    `values` has the shape (limbs, rows). `columns` says which column each limb is from, and `places` which power of
    2^22 it counts.
    """

    values: Floats
    columns: Words
    places: Words


def scratch_for(columns: int, weighted: bool) -> tuple[Limbs, Limbs, Limbs, Floats]:
    """Allocates the scratch arrays that `add_dense` takes as its last four arguments."""
    most = PLACES * columns
    return _room_for(most), _room_for(2 * most * weighted), _room_for(PLACES), _room_for(1).values


def whole_numbers(digits: Words) -> NDArray[np.object_]:
    """Converts digits along the last axis to Python integers. `carry` must have been applied."""
    numbers = digits[..., -1].astype(object)
    for end in range(digits.shape[-1] - 1, 0, -2):  # two digits fit a word
        pair = digits[..., max(end - 2, 0) : end]
        numbers = (numbers << BITS * pair.shape[-1]) + (pair @ (1 << BITS * np.arange(pair.shape[-1]))).astype(object)
    return numbers


def _room_for(limbs: int) -> Limbs:
    """Allocates room for this many limbs. Lines are padded, as a power-of-two stride would cause cache conflicts."""
    return Limbs(np.empty((limbs + 1, _TILE + LANES)), np.empty(limbs + 1, np.int64), np.empty(limbs + 1, np.int64))


@kernel
def add_dense(
    digits: Words,
    features: Floats,
    others: Floats,
    by_column: bool,
    columns: Words,
    weights: Floats,
    rows: Words,
    sign: int,
    lowest: int,
    plain: Limbs,
    weighted: Limbs,
    own: Limbs,
    work: Floats,
) -> None:
    """Adds `sign` times the product of every pair of columns, summed over `rows` (ascending), to `digits`.

    The columns are those of `features` and then those of `others`. `others` has the shape (columns, rows), and so has
    `features` if `by_column`. `columns` gives each one's index in the matrix of moments. `weights` is empty if the rows
    have none. The values, but not the weights, are rounded so that they have no limb below the place `lowest`.

    The last four arguments are scratch, for the limbs of the values, of the weighted values and of the weights.
    """
    zero = np.int64(0)  # if it were a literal 0, Numba would compile each helper twice
    width = features.shape[0] if by_column else features.shape[1]
    for first in range(0, len(rows), _TILE):
        # The three counts are of the limbs in `plain`, in `weighted` and in `own`.
        chosen, count, more, factors = rows[first : first + _TILE], zero, zero, zero
        rest = work[0, : len(chosen)]
        if len(weights):
            _pick(weights, chosen, rest)
            factors = _cut(rest, zero, zero, own, zero)
        for at, column in enumerate(columns):
            if at >= width or by_column:
                _pick(features[at] if at < width else others[at - width], chosen, rest)
            else:
                for i in range(len(chosen)):
                    rest[i] = features[chosen[i], at]
            before, count = count, _cut(rest, lowest, column, plain, count)
            if factors and count > before:
                more = _times_weights(plain, before, count, own, factors, len(chosen), work, weighted, more)
        left, lefts = (weighted, more) if len(weights) else (plain, count)
        _multiply(digits, left, lefts, plain, count, len(chosen), sign)


@helper
def _pick(column: Floats, chosen: Words, picked: Floats) -> None:
    """Copies the chosen rows of a column. Consecutive rows take a faster loop."""
    if chosen[-1] - chosen[0] < len(chosen):
        run = column[chosen[0] :]
        for i in range(len(chosen)):
            picked[i] = run[i]
    else:
        for i in range(len(chosen)):
            picked[i] = column[np.uint64(chosen[i])]


@helper
def _cut(rest: Floats, lowest: int, column: int, limbs: Limbs, count: int) -> int:
    """Cuts one column into limbs, highest first, and appends them to `limbs`. Returns the new number of limbs."""
    for place in range(PLACES - 1, lowest - 1, -1):
        unit, inverse, limb, used, left = UNITS[place], 1 / UNITS[place], limbs.values[count], 0, 0
        for i in range(len(rest)):
            whole = np.rint(rest[i] * inverse)
            limb[i], rest[i] = whole, (after := rest[i] - whole * unit)
            used, left = used + (whole != 0), left + (after != 0)
        limbs.columns[count], limbs.places[count] = column, place
        count += used > 0
        if not left:
            break
    return count


@helper
def _times_weights(
    plain: Limbs, start: int, end: int, own: Limbs, factors: int, size: int, work: Floats, limbs: Limbs, count: int
) -> int:
    """Multiplies one column by the weights, appends the product's limbs to `limbs`, and returns their new count.

    The column is the limbs of `plain` from `start` to `end`, and the weights are the first `factors` limbs of `own`.
    """
    carried = work[1, :size]
    carried[:] = 0
    for place in range(plain.places[end - 1] + own.places[factors - 1], plain.places[start] + own.places[0] + 2):
        for at in range(start, end):
            for factor in range(factors):
                if plain.places[at] + own.places[factor] == place:
                    values, weights = plain.values[at], own.values[factor]
                    for i in range(size):
                        carried[i] += values[i] * weights[i]
        limb, used = limbs.values[count], 0
        for i in range(size):
            above = np.rint(carried[i] / BASE)
            limb[i], carried[i] = (whole := carried[i] - above * BASE), above
            used += whole != 0
        limbs.columns[count], limbs.places[count] = plain.columns[start], place
        count += used > 0
    return count


@helper
def _multiply(digits: Words, left: Limbs, lefts: int, right: Limbs, rights: int, size: int, sign: int) -> None:
    """Adds the dot product of each left limb and each right limb to the digit for their columns and places."""
    for i in range(0, lefts, 3):
        for j in range(0, rights, 3):
            if right.columns[min(j + 2, rights - 1)] < left.columns[i]:
                continue
            sums = _nine_sums(left.values[i:lefts], right.values[j:rights], size)
            for at, total in enumerate(sums):
                down, across = i + at // 3, j + at % 3
                if down < lefts and across < rights and left.columns[down] <= right.columns[across]:
                    pair = _pair(left.columns[down], right.columns[across])
                    digits[pair, left.places[down] + right.places[across]] += sign * np.int64(total)


@helper
def _pair(one: int, other: int) -> int:
    """The index of a pair of columns in a packed triangular matrix."""
    return max(one, other) * (max(one, other) + 1) // 2 + min(one, other)


@summing_helper
def _nine_sums(left: Floats, right: Floats, size: int) -> tuple[float, ...]:
    """The dot products of three limbs with three others. Done together, nine multiplications need only six loads."""
    a, b, c = left[0], left[min(1, len(left) - 1)], left[min(2, len(left) - 1)]
    x, y, z = right[0], right[min(1, len(right) - 1)], right[min(2, len(right) - 1)]
    ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
    for i in range(size):
        ax, ay, az = ax + a[i] * x[i], ay + a[i] * y[i], az + a[i] * z[i]
        bx, by, bz = bx + b[i] * x[i], by + b[i] * y[i], bz + b[i] * z[i]
        cx, cy, cz = cx + c[i] * x[i], cy + c[i] * y[i], cz + c[i] * z[i]
    return ax, ay, az, bx, by, bz, cx, cy, cz


@kernel
def add_sparse(
    digits: Words,
    entries: Entries,
    is_rare: NDArray[np.bool_],
    weights: Floats,
    rows: Words,
    sign: int,
    lowest: int,
    work: Words,
) -> None:
    """Adds the products of the pairs of columns in which one or both are rare (mostly 0), summed over `rows`.

    `add_dense` takes the other pairs, and explains the arguments.
    """
    weight, product = work[-1], work[-2]
    for row in rows:
        columns, count = entries.columns[row], entries.counts[row]
        for at in range(count):
            _cut_one(entries.values[row, at], work[at])
            work[at, :lowest] = 0
        if len(weights):
            _cut_one(weights[row], weight)
        for at in range(count):
            if not is_rare[columns[at]]:
                continue
            left = _one_times_weight(work[at], weight, product) if len(weights) else work[at, :PLACES]
            for place in range(len(left)):
                for other in range(count if left[place] else 0):
                    if other >= at or not is_rare[columns[other]]:
                        total = digits[_pair(columns[at], columns[other]), place:]
                        for offset in range(PLACES):
                            total[offset] += sign * left[place] * work[other, offset]


@helper
def _cut_one(rest: float, limbs: Words) -> None:
    """Cuts one value into limbs."""
    for place in range(PLACES - 1, -1, -1):
        whole = np.rint(rest * (1 / UNITS[place]))
        limbs[place], rest = whole, rest - whole * UNITS[place]


@helper
def _one_times_weight(limbs: Words, weight: Words, product: Words) -> Words:
    """Multiplies one value's limbs by its weight's, by long multiplication."""
    carried = 0
    for place in range(2 * PLACES):
        for at in range(max(0, place - PLACES + 1), min(place + 1, PLACES)):
            carried += limbs[at] * weight[place - at]
        above = (carried + (1 << BITS - 1)) >> BITS
        product[place], carried = carried - (above << BITS), above
    return product


@kernel
def carry(digits: Words) -> None:
    """Propagates carries until every digit but the last is from 0 to 2^22 - 1, so equal numbers have equal digits."""
    for number in digits:
        for place in range(len(number) - 1):
            number[place + 1] += number[place] >> BITS
            number[place] &= (1 << BITS) - 1
