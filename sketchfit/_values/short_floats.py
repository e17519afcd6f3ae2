"""Floats of 32 and 16 bits, whose 0.3 is not the 0.3 that a user types.

Such a float is read as the double of the same value: 0.30000001192092896. That is the **twin** of 0.3. Where a value is
held against a threshold or a level, the two count as equal. The value alone shows a twin of 32 bits, so a row is read
alike in every format, and its delete cancels it. A twin of 16 bits, such as 100.125, is too ordinary a number for that.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from sketchfit._values.spelling import PLAIN, text_of

_FEWEST_DIGITS = 11  # a number with fewer, such as 1000000.125, may well be meant as it is


@lru_cache(maxsize=256)
def twins_of(thresholds: tuple[float, ...], has_halves: bool) -> dict[float, float]:
    """Each twin with its threshold. `has_halves` says that the values are floats of 16 bits."""
    twins: dict[float, float] = {}
    for threshold in thresholds:
        for bits in (32, 16)[: 1 + has_halves]:
            if threshold in (pair := _pair(threshold, bits)):
                twins |= {twin: threshold for twin in pair if twin not in thresholds}
    return twins


@lru_cache(maxsize=256)
def twin_spellings(levels: tuple[str, ...], has_halves: bool) -> dict[str, str]:
    """The text of each twin of a level that is a number, with that level."""
    numbers = numbers_among(levels)
    return {text_of(twin) or "": numbers[own] for twin, own in twins_of(tuple(numbers), has_halves).items()}


def numbers_among(levels: Iterable[str]) -> dict[float, str]:
    return {float(level): level for level in levels if re.fullmatch(PLAIN, level)}


def is_lost_in(bits: int, thresholds: Iterable[float]) -> bool:
    """Whether a float of so many bits holds some threshold only as its twin."""
    return any(_pair(threshold, bits)[:1] == (threshold,) for threshold in thresholds)


def is_widened(value: object) -> bool:
    """Whether a number, or its text, must have come from a float of 32 bits."""
    if isinstance(value, str) and re.fullmatch(PLAIN, value):
        value = float(value)
    return isinstance(value, float) and _pair(value, 32)[1:] == (value,)


def _pair(number: float, bits: int) -> tuple[float, ...]:
    """The nearest short float as it is printed and as it is read, if those differ and cannot be mistaken."""
    with np.errstate(all="ignore"):
        short = np.float32(number) if bits == 32 else np.float16(number)
    if not np.isfinite(short) or (wide := float(short)).is_integer():
        return ()
    printed, digits = float(np.format_float_scientific(short)), np.format_float_scientific(wide).partition("e")[0]
    return (printed, wide) if printed != wide and (bits == 16 or len(digits.lstrip("-")) > _FEWEST_DIGITS) else ()
