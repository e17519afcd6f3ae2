"""Arithmetic on 64-bit words for loops that Numba compiles: a hash function, and arithmetic modulo the prime 2^61 - 1.

A residue is a number modulo that prime. Every word is an int64 that wraps around, because Numba turns a mix of signed
and unsigned integers into floats.
"""

from __future__ import annotations

from typing import Any

from numba import int64

from sketchfit._base.jit import helper, intrinsic

PRIME = 2**61 - 1
GOLDEN = 0x9E3779B97F4A7C15 - 2**64  # 2^64 divided by the golden ratio, which is SplitMix64's increment
_HALF = 2**31 - 1  # a mask of 31 bits
_MIX_1, _MIX_2 = 0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64


@intrinsic
def shift_right(_: Any, word: Any, bits: Any) -> Any:
    """A logical right shift, which fills with zeros and not with the sign."""
    return int64(int64, int64), lambda context, builder, signature, words: builder.lshr(*words)


@intrinsic
def wrapping_multiply(_: Any, a: Any, b: Any) -> Any:
    """Multiplies modulo 2^64. With Numba's own operator, the compiler may assume that signed words never overflow."""
    return int64(int64, int64), lambda context, builder, signature, words: builder.mul(*words)


@intrinsic
def wrapping_add(_: Any, a: Any, b: Any) -> Any:
    return int64(int64, int64), lambda context, builder, signature, words: builder.add(*words)


@helper
def mix(word: int) -> int:
    """Hashes a word with the output function of SplitMix64, a bijection in which every bit depends on every bit."""
    word = wrapping_add(word, GOLDEN)
    word = wrapping_multiply(word ^ shift_right(word, 30), _MIX_1)
    word = wrapping_multiply(word ^ shift_right(word, 27), _MIX_2)
    return word ^ shift_right(word, 31)


@helper
def residue(word: int) -> int:
    """A signed word modulo the prime."""
    folded = (word & PRIME) + (word >> 61)
    return folded + (PRIME if folded < 0 else -PRIME if folded >= PRIME else 0)


@helper
def fold(low: int, high: int) -> int:
    """Reduces a signed 128-bit number to one word with the same residue. Modulo the prime, 2^61 is 1 and 2^64 is 8."""
    return (low & PRIME) + shift_right(low, 61) + ((high << 3) & PRIME) + (high >> 58)


@helper
def wide_residue(low: int, high: int) -> int:
    """A signed 128-bit number modulo the prime."""
    return residue(fold(low, high))


@helper
def halves_residue(lower: int, upper: int) -> int:
    """The number `lower + upper × 2^32` modulo the prime.

    Sums are kept in such halves so that their loops vectorise.
    """
    return residue(residue(lower) + ((upper << 32) & PRIME) + (upper >> 29))


@helper
def multiply(a: int, b: int) -> int:
    """The product of two residues. It goes by halves of 31 bits, so that a loop of them vectorises."""
    a_high, a_low, b_high, b_low = a >> 31 & _HALF, a & _HALF, b >> 31 & _HALF, b & _HALF
    middle = a_high * b_low + a_low * b_high
    return residue(2 * a_high * b_high + (middle >> 30) + (middle << 31 & PRIME) + a_low * b_low)


@helper
def invert(a: int) -> int:
    """The multiplicative inverse modulo the prime, by Fermat's little theorem."""
    result, exponent = 1, PRIME - 2
    while exponent:
        if exponent & 1:
            result = multiply(result, a)
        a = multiply(a, a)
        exponent >>= 1
    return result
