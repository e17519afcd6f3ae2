"""Kernels that add products of a row's values to the exact sums of its group.

A group is a set of rows that are summed together, such as a cluster or the repeats of one distinct row. A slot is a
group's index in the array `digits`, which has the shape (groups, sums, digits). Each sum is a long integer, and values
are cut into 22-bit pieces, called limbs, to be multiplied exactly. A limb's place is the power of 2^22 that it counts.
`limbs.py` has the details. A row's sign is 1 for an insert and -1 for a delete.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._base.weighted import Floats
from sketchfit._sketch.lanes import Words
from sketchfit._sketch.limbs import BASE, PLACES, UNITS, Limbs, add_dense, scratch_for
from sketchfit._sketch.sparse import lines_of

Product = tuple[int, ...]
"""The indexes of the factors to multiply. With a weight and a target as factors, (0, 0, 1) is weight² × target.

In a list of products, one of three or more factors must come after the product of all but its last.
"""


class MomentColumns(NamedTuple):
    """The columns whose pairwise products are summed: the `features`, and then `others`, which is transposed."""

    features: Floats
    others: Floats
    weights: Floats | None


_TILE = 256
_ALONE = -1  # in `_steps`, marks a product that has only one factor


def add_products(
    digits: Words, slots: Words, signs: NDArray[np.int8], factors: Floats, products: tuple[Product, ...]
) -> None:
    """Adds each row's sign to the first sum of its slot, and its products to the sums after that."""
    lines = len(factors) + len(products)
    scratch = np.empty((lines, digits.shape[2], _TILE)), np.zeros((lines, digits.shape[2]), np.bool_), np.empty(_TILE)
    steps = _steps(products, len(factors))
    _add_products(digits, slots, read_only(signs, np.int8), read_only(factors, np.float64), steps, *scratch)


@lru_cache(maxsize=64)
def _steps(products: tuple[Product, ...], factors: int) -> Words:
    """Plans how each product is computed, from a shorter product and one more factor.

    It gives the shorter one's index in the scratch array, which holds the factors and then the products, and the index
    of the last factor.
    """
    lines = {each: factors + at for at, each in enumerate(products)} | {(at,): at for at in range(factors)}
    steps = [(lines[each[:-1]] if len(each) > 1 else _ALONE, each[-1]) for each in products]
    return np.array(steps, np.int64).reshape(-1, 2)


@kernel
def _add_products(
    digits: Words,
    slots: Words,
    signs: NDArray[np.int8],
    factors: Floats,
    steps: Words,
    limbs: Floats,
    used: NDArray[np.bool_],
    work: Floats,
) -> None:
    """The kernel of `add_products`. `limbs`, `used` and `work` are scratch."""
    for first in range(0, len(slots), _TILE):
        size, own, own_signs = min(_TILE, len(slots) - first), slots[first:], signs[first:]
        for i in range(size):
            digits[own[i], 0, 0] += own_signs[i]
        for factor in range(len(factors)):
            _cut(factors[factor, first:], work[:size], limbs[factor], used[factor])
        for step in range(len(steps)):
            left, line = steps[step, 0], steps[step, 1]
            if left != _ALONE:
                right, line = line, len(factors) + step
                _multiply(limbs, used, left, right, line, work[:size])
            for place in range(digits.shape[2]):
                limb = limbs[line, place]
                for i in range(size if used[line, place] else 0):
                    digits[own[i], 1 + step, place] += own_signs[i] * np.int64(limb[i])


@helper
def _cut(values: Floats, rest: Floats, limbs: Floats, used: NDArray[np.bool_]) -> None:
    """Cuts values into limbs, and notes the places at which any of them has one."""
    for i in range(len(rest)):
        rest[i] = values[i]
    left = len(rest)
    for place in range(PLACES - 1, -1, -1):
        unit, inverse, limb, count, size = UNITS[place], 1 / UNITS[place], limbs[place], 0, len(rest) if left else 0
        left = 0
        for i in range(size):
            whole = np.rint(rest[i] * inverse)
            limb[i], rest[i] = whole, (after := rest[i] - whole * unit)
            count, left = count + (whole != 0), left + (after != 0)
        used[place] = count > 0


@helper
def _multiply(limbs: Floats, used: NDArray[np.bool_], left: int, right: int, line: int, carried: Floats) -> None:
    """Sets `limbs[line]` to the product of `limbs[left]` and `limbs[right]`, by long multiplication."""
    carried[:] = 0
    pending = 0
    for place in range(limbs.shape[1]):
        for at in range(min(place + 1, PLACES)):
            if used[right, at] and used[left, place - at]:
                ones, others, pending = limbs[left, place - at], limbs[right, at], 1
                for i in range(len(carried)):
                    carried[i] += ones[i] * others[i]
        limb, count, size = limbs[line, place], 0, len(carried) if pending else 0
        pending = 0
        for i in range(size):
            above = np.rint(carried[i] * (1 / BASE))
            limb[i], carried[i] = (whole := carried[i] - above * BASE), above
            count, pending = count + (whole != 0), pending + (above != 0)
        used[line, place] = count > 0


def add_moments(
    digits: Words, first: int, slots: Words, signs: NDArray[np.int8], rows: Words, given: MomentColumns
) -> None:
    """Adds the products of every two columns of `rows` to their groups' sums, from the sum `first` on.

    There must be fewer than 2^15 slots.
    """
    (features, others, weights), rows = given, rows[signs[rows] != 0]
    runs = (2 * slots[rows] + (signs[rows] < 0)).astype(np.uint16)  # NumPy sorts so few bits in linear time
    order, ends = np.argsort(runs, kind="stable"), np.bincount(runs).cumsum()
    (lines, by_column), columns = lines_of(features), np.arange(features.shape[1] + len(others))
    values = lines, read_only(others, np.float64), by_column, columns
    own = read_only(() if weights is None else weights, np.float64)
    _add_runs(digits, first, ends, *values, own, rows[order], *scratch_for(len(columns), weights is not None))


@kernel
def _add_runs(
    digits: Words,
    first: int,
    ends: Words,
    features: Floats,
    others: Floats,
    by_column: bool,
    columns: Words,
    weights: Floats,
    rows: Words,
    plain: Limbs,
    weighted: Limbs,
    own: Limbs,
    work: Floats,
) -> None:
    """Adds the moments of `rows`, which lie in runs that end at `ends`: each slot's inserts, then its deletes."""
    start, lowest = 0, np.int64(0)
    for run in range(len(ends)):
        sums, chosen, sign = digits[run // 2][first:], rows[start : ends[run]], 1 - 2 * (run % 2)
        add_dense(sums, features, others, by_column, columns, weights, chosen, sign, lowest, plain, weighted, own, work)
        start = ends[run]
