"""Reads columns of numbers. A decimal is always rounded to the nearest float, so every format gives the same one.

## Numbers

These are all accepted: `12`, `"1.5e3"`, `true`, `t`, `yes`, `1,234.5`, `1 234.5`, and the negative forms `−2`, `(2)`
and `2-`. With `--decimal comma`, so is `1.234,5`.

Infinity, magnitudes over 10¹⁵ and texts such as `12 kg` are rejected. So is `1,234`, if nothing shows what its comma
means.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._sketch.rows import MAX_MAGNITUDE
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.spelling import PLAIN, admissible, parse_number
from sketchfit._values.text import MIXED, as_text, parse_distinct, to_mask


def read_numbers(
    column: pa.Array, name: str, faults: Faults, decimal: str = "auto"
) -> tuple[NDArray[np.float64], Mask | None]:
    """Reads a column as floats of at most `MAX_MAGNITUDE`, with 0 for missing and faulty values.

    Also returns a mask of the missing values, or None if none can be missing.
    """
    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        values, missing = _without_nulls(column if kind == pa.float64() else column.cast(pa.float64(), safe=False))
    elif kind == MIXED:
        numbers, texts = column.flatten()
        values, missing = _from_text(texts, name, faults, decimal)
        values = np.where(to_mask(numbers.is_valid()), numbers.to_numpy(zero_copy_only=False), values)
        missing = None if missing is None else missing & to_mask(numbers.is_null())
    elif pa.types.is_temporal(kind):
        faults.add_where(to_mask(column.is_valid()), "not_a_number", f"{name!r} is a {kind}, not a number")
        return np.zeros(len(column)), to_mask(column.is_null())
    else:
        # Arrow's own cast from decimals is not correctly rounded, so they go by their text too.
        typed = pa.types.is_decimal(kind)
        texts = column.cast(pa.string()) if typed else as_text(column, name, faults)
        values, missing = _from_text(texts, name, faults, "point" if typed else decimal)
    if not len(values) or (values.min() >= -MAX_MAGNITUDE and values.max() <= MAX_MAGNITUDE):
        return values, missing
    nans = np.isnan(values)  # how NumPy and pandas write a missing number
    return admissible(np.where(nans, 0.0, values), name, faults), nans if missing is None else missing | nans


def _without_nulls(floats: pa.Array) -> tuple[NDArray[np.float64], Mask | None]:
    """Returns the floats with 0 for each null, and a mask of the nulls, or None if there are none."""
    if not floats.null_count:
        return floats.to_numpy(), None
    return floats.fill_null(0.0).to_numpy(), to_mask(floats.is_null())


def _from_text(texts: pa.Array, name: str, faults: Faults, decimal: str) -> tuple[NDArray[np.float64], Mask | None]:
    """Parses texts as numbers, and returns them with a mask of the missing ones. Arrow parses those that it can."""
    pointed = texts
    if decimal == "comma":  # a point becomes `_`, so that Arrow refuses 1.234 and does not read it as a fraction
        pointed = pc.replace_substring(pc.replace_substring(texts, ".", "_"), ",", ".")
    try:
        return _without_nulls(pointed.cast(pa.float64()))
    except pa.ArrowInvalid:
        pass  # some texts are not plain numbers, and only those are parsed in Python
    pointed = pc.ascii_trim_whitespace(pointed)
    plain = to_mask(pc.match_substring_regex(pointed, f"^{PLAIN}$"))
    values, missing = np.zeros(len(texts)), np.zeros(len(texts), dtype=np.bool_)
    values[plain] = pointed.filter(plain).cast(pa.float64()).to_numpy()
    rest, rest_faults = np.flatnonzero(~plain), Faults()
    parse = partial(parse_number, decimal=decimal)
    values[rest], missing[rest] = parse_distinct(texts.take(rest), parse, np.float64, name, rest_faults)
    faults.adopt(rest_faults, rest)
    return values, missing
