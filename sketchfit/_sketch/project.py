"""Evaluates a pilot (an earlier model) at eight rows at a time, with vector instructions.

It computes each row's prediction and its size, which is the length of its projection on the pilot's axes and is about
the standard error of that prediction.

`terms` has a row for the intercept and for each feature, whose columns from the third on are the coefficient and then
the axes. `tile` is a block of centred and scaled rows, transposed. Every sum stays in a register, and is taken from
left to right with no fused multiply-add, so that all machines get the same bits. For each row:

    along[factor] = sum(terms[column, 2 + factor] * tile[column, row] for column in range(len(terms)))
    prediction, squared_size = along[0], sum(each * each for each in along[1:])
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import int64, void
from numba.core import cgutils

from sketchfit._base.jit import intrinsic
from sketchfit._sketch.lanes import LANES
from sketchfit._sketch.pilot import AXES

_WORD, _FLOATS = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def project(_: Any, terms: Any, tile: Any, predictions: Any, squared_sizes: Any, first: Any) -> Any:
    """Computes the predictions and squared sizes of the eight rows from `first` on.

    All arrays must be contiguous, and the two outputs as long as the tile is wide.
    """

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> None:
        """Emits the LLVM instructions, which Numba inlines at each call. `code` is the IR builder."""
        terms, tile, *outputs = (
            context.make_array(signature.args[at])(context, code, arguments[at]) for at in range(4)
        )

        def lanes(array: Any, start: Any) -> Any:
            """A pointer to the array's eight floats from the index `start + first` on, as one vector."""
            return code.bitcast(code.gep(array.data, [code.add(start, arguments[4])]), _FLOATS.as_pointer())

        totals = [cgutils.alloca_once_value(code, _FLOATS(None)) for _ in range(1 + AXES)]
        with cgutils.for_range(code, code.extract_value(terms.shape, 0)) as column:
            values = code.load(lanes(tile, code.mul(column.index, outputs[0].nitems)), align=8)
            for at, total in enumerate(totals, 2):
                factor = code.load(code.gep(terms.data, [code.add(code.mul(column.index, _WORD(3 + AXES)), _WORD(at))]))
                factors = code.insert_element(_FLOATS(None), factor, _WORD(0))
                factors = code.shuffle_vector(factors, factors, ir.VectorType(ir.IntType(32), LANES)(None))
                code.store(code.fadd(code.load(total), code.fmul(factors, values)), total)
        prediction, *along = map(code.load, totals)
        squares = _FLOATS(None)
        for each in along:
            squares = code.fadd(squares, code.fmul(each, each))
        for output, vector in zip(outputs, (prediction, squares), strict=True):
            code.store(vector, lanes(output, _WORD(0)), align=8)

    return void(terms, tile, predictions, squared_sizes, int64), build
