"""Makes 32- and 16-bit floats compare equal to the numbers that users type.

Such a float is read as the double of the same value, so its 0.3 becomes 0.30000001192092896. That double is called the
**twin** of 0.3. A threshold is any number that a value is compared with, such as a bin's edge. A 32-bit twin is
recognised by its value alone, so a row is read alike in every format, and its delete cancels it. A 16-bit twin, such as
100.125, is too ordinary a number for that.

## Short floats

A 32-bit float stores 0.3 as 0.30000001192092896, and a feature keeps that value. Comparisons, bins, `clip`, category
levels and `--positive` treat it as 0.3, so that Parquet and CSV agree. Arithmetic does not, so `x*10>3` holds for such
a 0.3, and gets a warning.

A 32-bit float is recognised by its value in every format, unless that has ten digits or fewer, like 1000000.125. A
16-bit float is recognised only in Parquet, Arrow, pandas and NumPy, and by models fitted on those.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from sketchfit._values.spelling import PLAIN, text_of

_FEWEST_DIGITS = 11  # a number with fewer digits, such as 1000000.125, may be meant as it is, so it is no 32-bit twin


@lru_cache(maxsize=256)
def twins_of(thresholds: tuple[float, ...], has_float16: bool) -> dict[float, float]:
    """Maps the twin of each threshold to that threshold. With `has_float16`, 16-bit twins are included."""
    twins: dict[float, float] = {}
    for threshold in thresholds:
        for bits in (32, 16)[: 1 + has_float16]:
            if threshold in (pair := _printed_and_widened(threshold, bits)):
                twins |= {twin: threshold for twin in pair if twin not in thresholds}
    return twins


@lru_cache(maxsize=256)
def twin_spellings(levels: tuple[str, ...], has_float16: bool) -> dict[str, str]:
    """Maps the text of each numeric level's twin to that level. A level is one value of a categorical column."""
    numbers = numbers_among(levels)
    return {text_of(twin) or "": numbers[own] for twin, own in twins_of(tuple(numbers), has_float16).items()}


def numbers_among(levels: Iterable[str]) -> dict[float, str]:
    """Maps the value of each level that is a number to that level's text."""
    return {float(level): level for level in levels if re.fullmatch(PLAIN, level)}


def is_lost_in(bits: int, thresholds: Iterable[float]) -> bool:
    """Whether a float with this many bits cannot hold one of the thresholds exactly, and has a twin for it."""
    return any(_printed_and_widened(threshold, bits)[:1] == (threshold,) for threshold in thresholds)


def is_widened(value: object) -> bool:
    """Whether a number, or its text, must have come from a 32-bit float."""
    if isinstance(value, str) and re.fullmatch(PLAIN, value):
        value = float(value)
    return isinstance(value, float) and _printed_and_widened(value, 32)[1:] == (value,)


def _printed_and_widened(number: float, bits: int) -> tuple[float, ...]:
    """The short float nearest to a number, as it is printed and as the double that it is read as.

    The result is empty if the two are equal, or if a 32-bit twin has so few digits that it may be meant as it is.
    """
    with np.errstate(all="ignore"):
        short = np.float32(number) if bits == 32 else np.float16(number)
    if not np.isfinite(short) or (wide := float(short)).is_integer():
        return ()
    printed, digits = float(np.format_float_scientific(short)), np.format_float_scientific(wide).partition("e")[0]
    return (printed, wide) if printed != wide and (bits == 16 or len(digits.lstrip("-")) > _FEWEST_DIGITS) else ()
