"""Vector instructions for the sketch's Numba code, above all 128-bit additions, eight at a time.

The compiler does not vectorise loops as short as one row, so the instructions are written out. A lane is one of the
eight places in a vector. On a processor with narrower registers, LLVM splits the vectors.

A sketch adds up the rows that a hash sends to the same bucket. A cell is the sums of one bucket, and a slot is its
place in an array of cells. Such an array has the shape (slots, 2, width): each cell's low 64-bit words, then its high
words. The width is a multiple of `LANES`.
"""

from __future__ import annotations

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, void
from numba.core import cgutils
from numpy.typing import NDArray

from sketchfit._base.jit import helper, intrinsic

LANES = 8

Words = NDArray[np.int64]


def padded(columns: int) -> int:
    """Rounds a number of columns up to a multiple of `LANES`."""
    return -(-columns // LANES) * LANES


def zero_words(*shape: int) -> Words:
    """An int64 array of zeros, aligned so that no vector straddles two cache lines."""
    size = math.prod(shape)
    words = np.zeros(size + LANES, np.int64)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(words.data)) // 8 % LANES
    return words[start : start + size].reshape(shape)


@intrinsic
def _add_lanes(_: Any, target: Any, at: Any, source: Any, start: Any, width: Any) -> Any:
    """Adds the eight 128-bit numbers from word `start` of `source` to those from word `at` of `target`.

    In both arrays, a number's high word lies `width` words after its low word.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.IntType(64), LANES)

        def halves(position: int) -> list[Any]:
            array = context.make_array(signature.args[position])(context, builder, arguments[position])
            low = builder.gep(array.data, [arguments[position + 1]])
            return [builder.bitcast(word, vector.as_pointer()) for word in (low, builder.gep(low, [arguments[4]]))]

        sums = halves(0)
        low, high, other_low, other_high = (builder.load(pointer, align=8) for pointer in sums + halves(2))
        low = builder.add(low, other_low)
        carry = builder.zext(builder.icmp_unsigned("<", low, other_low), vector)
        builder.store(low, sums[0], align=8)
        builder.store(builder.add(builder.add(high, other_high), carry), sums[1], align=8)

    return void(target, int64, source, int64, int64), build


@intrinsic
def nonzero_bits(_: Any, floats: Any, at: Any) -> Any:
    """A mask of the 64 floats from `at` on, with a bit set for each that is not 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = ir.VectorType(ir.DoubleType(), 64)
        values = builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer()), align=8)
        return builder.bitcast(builder.fcmp_unordered("!=", values, vector(None)), ir.IntType(64))

    return int64(floats, int64), build


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""
    return int64(int64), lambda context, builder, signature, words: builder.cttz(words[0], ir.IntType(1)(0))


@intrinsic
def prefetch(_: Any, words: Any, at: Any) -> Any:
    """Asks the processor to load the cache line of `words[at]`. The index may lie beyond the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(builder.gep(array.data, [arguments[1]]), byte), *map(number, (0, 2, 1))])

    return void(words, int64), build


@helper
def clear(cells: Words) -> None:
    """Sets a block of cells to zero, much faster than Numba's assignment to a slice does."""
    words = cells.flat
    for at in range(cells.size):
        words[at] = 0


@helper
def prefetch_cell(cells: Words, slot: int) -> None:
    """Asks the processor to load the whole cell in this slot into its cache."""
    size = 2 * cells.shape[2]
    for lane in range(0, size, LANES):
        prefetch(cells, slot * size + lane)


@helper
def add_cell(cells: Words, slot: int, source: Words, at: int) -> None:
    """Adds the cell `source[at]` to `cells[slot]`."""
    width = cells.shape[2]
    for lane in range(0, width, LANES):
        _add_lanes(cells, slot * 2 * width + lane, source, at * 2 * width + lane, width)
