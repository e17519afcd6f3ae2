"""Turns a row of floats into 128-bit fixed point, eight columns at a time, and sums its checksum on the way.

The checksum is the sum of the row's values times fixed multipliers, modulo the prime 2^61 - 1. `peeling.py` uses it to
tell whether one of a sketch's sums holds just one row.

The functions here emit LLVM vector instructions. For one value they do the following, where `low` and `high` are the
two words of the result, and the checksum is `lower + upper * 2**32`:

    whole = rint(value)
    part = int(rint((value - whole) * 2**52))
    floor = int(whole) + (part >> 52)
    low, high = floor << 52 | part & (2**52 - 1), floor >> 12
    folded = (low & PRIME) + (unsigned low >> 61) + 8 * high
    lower += multiplier * (folded & 0xFFFFFFFF)
    upper += multiplier * (folded >> 32)
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import boolean, float64, int64, types
from numba.core import cgutils

from sketchfit._base.jit import intrinsic
from sketchfit._sketch.fixed_point import FRACTION_BITS
from sketchfit._sketch.lanes import LANES
from sketchfit._sketch.placement import MULTIPLIER_BITS
from sketchfit._sketch.rows import MAX_MAGNITUDE
from sketchfit._sketch.word_arithmetic import PRIME

_WORD, _LANE_BITS = ir.IntType(64), ir.IntType(LANES)
_WORDS, _FLOATS = ir.VectorType(_WORD, LANES), ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def convert(_: Any, values: Any, sign: Any, multipliers: Any, low: Any, high: Any) -> Any:
    """Fills `low` and `high` with `values * sign`. Returns `lower`, `upper`, and whether every value was in range."""

    def build(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
        arrays = [context.make_array(signature.args[at])(context, code, arguments[at]) for at in (0, 2, 3, 4)]
        signs = code.insert_element(_FLOATS(None), arguments[1], _WORD(0))
        signs = code.shuffle_vector(signs, signs, ir.VectorType(ir.IntType(32), LANES)(None))
        totals = [cgutils.alloca_once_value(code, _WORDS(None)) for _ in range(2)]
        faults = cgutils.alloca_once_value(code, _LANE_BITS(0))
        with cgutils.for_range_slice(code, _WORD(0), arrays[0].nitems, _WORD(LANES)) as (lane, _):
            value_at, multiplier_at, *halves_at = (
                code.bitcast(code.gep(array.data, [lane]), kind.as_pointer())
                for array, kind in zip(arrays, (_FLOATS, _WORDS, _WORDS, _WORDS), strict=True)
            )
            value, multiplier = code.fmul(code.load(value_at, align=8), signs), code.load(multiplier_at, align=8)
            # The mask changes no multiplier, but shows LLVM that a 32-bit multiplication will do.
            multiplier = code.and_(multiplier, _all(2**MULTIPLIER_BITS - 1))
            outside = code.fcmp_unordered(">", _call(code, "fabs", value), _all(MAX_MAGNITUDE))
            halves = _fixed_point(code, value)
            for half, pointer in zip(halves, halves_at, strict=True):
                code.store(half, pointer, align=8)
            terms = [code.mul(multiplier, half) for half in _folded(code, *halves)]
            code.store(code.or_(code.load(faults), code.bitcast(outside, _LANE_BITS)), faults)
            for total, term in zip(totals, terms, strict=True):
                code.store(code.add(code.load(total), term), total)
        lower, upper = (_call(code, "vector.reduce.add", code.load(total)) for total in totals)
        valid = code.icmp_signed("==", code.load(faults), _LANE_BITS(0))
        return context.make_tuple(code, signature.return_type, [lower, upper, valid])

    return types.Tuple((int64, int64, boolean))(values, float64, multipliers, low, high), build


def _fixed_point(code: Any, value: Any) -> tuple[Any, Any]:
    """Emits code that converts floats to the low and high words of 128-bit multiples of 2^-52."""
    rounded, whole = _nearest(code, value)
    _, part = _nearest(code, code.fmul(code.fsub(value, rounded), _all(2.0**FRACTION_BITS)))
    floor = code.add(whole, code.ashr(part, _all(FRACTION_BITS)))
    low = code.or_(code.shl(floor, _all(FRACTION_BITS)), code.and_(part, _all(2**FRACTION_BITS - 1)))
    return low, code.ashr(floor, _all(64 - FRACTION_BITS))


def _nearest(code: Any, value: Any) -> tuple[Any, Any]:
    """Emits code that rounds values within ±2^51 to whole numbers, and returns them as floats and as integers.

    AVX2 cannot convert floats to 64-bit integers. So it adds 1.5 × 2^52, which leaves the rounded value in the low bits
    of the sum, and reads the integer from there.
    """
    shifted = code.fadd(value, rounder := _all(1.5 * 2.0**52))
    return code.fsub(shifted, rounder), code.sub(code.bitcast(shifted, _WORDS), code.bitcast(rounder, _WORDS))


def _folded(code: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Emits code that reduces 128-bit values to one word, equal modulo `PRIME`. Returns its lower and upper 32 bits."""
    folded = code.add(code.add(code.and_(low, _all(PRIME)), code.lshr(low, _all(61))), code.shl(high, _all(3)))
    return code.and_(folded, _all(0xFFFFFFFF)), code.ashr(folded, _all(32))


def _all(number: float) -> Any:
    """A constant vector with this number in each of its eight places."""
    return (_FLOATS if isinstance(number, float) else _WORDS)([number] * LANES)


def _call(code: Any, name: str, vector: Any) -> Any:
    """Emits a call of an LLVM intrinsic that maps floats to floats, or reduces words to one word."""
    result, suffix = (_FLOATS, "f64") if vector.type == _FLOATS else (_WORD, "i64")
    kind = ir.FunctionType(result, [vector.type])
    return code.call(cgutils.get_or_insert_function(code.module, kind, f"llvm.{name}.v{LANES}{suffix}"), [vector])
