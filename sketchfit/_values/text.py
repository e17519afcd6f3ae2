"""Converts any value to text, and Python values to Arrow columns.

A fault is a reason to reject an event. A function that takes `faults` adds one for each value that it cannot convert.
"""

from __future__ import annotations

import decimal
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from sketchfit._base.codes import RejectionCode
from sketchfit._values.faults import Fault, Faults, Mask, Reason, quote
from sketchfit._values.paths import unwrapped
from sketchfit._values.spelling import BOOLEAN, EXACT_INTEGERS, WHOLE_FLOAT, text_of

MIXED = pa.struct([("as a number", pa.float64()), ("as text", pa.string())])
"""The type of a column that holds both numbers and texts, so that a stray text does not alter the numbers."""

_NATIVE = {float: pa.float64(), int: pa.int64(), str: pa.string(), bool: pa.bool_(), np.float16: pa.float16()}
_CAST_TO_TEXT = (pa.null(), pa.bool_(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())


def column_of(values: Sequence[Any], name: str, faults: Faults) -> pa.Array:
    """Builds an Arrow column from Python values. Mixed types are kept apart, and never cast to a common one."""
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pa.nulls(len(values))
    if len(kinds) == 1 and (native := _NATIVE.get(kinds.pop())) is not None:
        try:
            return pa.array(values, native)
        except (OverflowError, UnicodeEncodeError):
            pass  # an integer beyond 64 bits or half a surrogate pair: look at each value
    values = [unwrapped(value) if type(value) is dict else value for value in values]
    numbers = [_as_float(value) for value in values]
    others = [value if number is None else None for value, number in zip(values, numbers, strict=True)]
    return mixed(pa.array(numbers, pa.float64()), _spell_each(others, name, faults))


def mixed(numbers: pa.Array, texts: pa.Array) -> pa.Array:
    """Combines a column of numbers and one of texts. The result is `MIXED` only if both have values."""
    if texts.null_count == len(texts):
        return numbers
    if numbers.null_count == len(numbers):
        return texts
    return pa.StructArray.from_arrays([numbers, texts], fields=MIXED, mask=pc.and_(numbers.is_null(), texts.is_null()))


def _as_float(value: Any) -> float | None:
    """The value as a float, if it is a number that loses no digit that way."""
    if isinstance(value, float | np.floating):
        return float(value)
    if isinstance(value, decimal.Decimal) and value.is_finite():
        return (
            number if abs(number := float(value)) < EXACT_INTEGERS and decimal.Decimal(repr(number)) == value else None
        )
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and abs(int(value)) < EXACT_INTEGERS:
        return float(value)
    return None


def _spell_each(values: Sequence[Any], name: str, faults: Faults) -> pa.Array:
    """Converts Python values to a column of texts. A value that has no text becomes null, and gets a fault."""
    texts: list[str | None] = []
    for row, value in enumerate(values):
        try:
            texts.append(text_of(value))
        except Fault as fault:
            faults.add(row, fault.code, f"{name!r} " + fault.reason)
            texts.append(None)
    return pa.array(texts, pa.string())


def as_text(column: pa.Array, name: str, faults: Faults) -> pa.Array:
    """Converts a column to text, with each value as `text_of` spells it."""
    kind = column.type
    if kind == pa.string():
        return column
    if pa.types.is_dictionary(kind):
        return as_text(column.dictionary_decode(), name, faults)
    if kind == MIXED:
        numbers, texts = column.flatten()
        return pc.coalesce(texts, as_text(numbers, name, faults))
    if pa.types.is_floating(kind):
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        whole = (np.abs(values) < EXACT_INTEGERS) & (values == np.floor(values))
        texts = pa.array(np.where(whole, values, 0).astype(np.int64), mask=~whole).cast(pa.string())
        rest = ~whole & ~np.isnan(values)
        return pc.replace_with_mask(texts, pa.array(rest), _spell_each(values[rest].tolist(), name, faults))
    if pa.types.is_integer(kind) or kind in _CAST_TO_TEXT:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            pass  # bytes that are not UTF-8: find which
    return _spell_each(python_values(column), name, faults)


def python_values(column: pa.Array, decimals_as_text: bool = False) -> list[Any]:
    """Converts a column to Python values, with its dates, times and durations as texts.

    Arrow's `to_pylist` fails on times that Python cannot hold, and needs pandas for some others.
    """
    kind = column.type
    if pa.types.is_timestamp(kind):
        texts = np.datetime_as_string(column.to_numpy(zero_copy_only=False), timezone="UTC" if kind.tz else "naive")
        return [None if text == "NaT" else text for text in texts.tolist()]
    if pa.types.is_duration(kind):
        return [None if count is None else f"{count} {kind.unit}" for count in column.cast(pa.int64()).to_pylist()]
    if pa.types.is_date(kind) or pa.types.is_time(kind):
        return column.cast(pa.string()).to_pylist()
    if pa.types.is_decimal(kind) and decimals_as_text:
        return [*map(text_of, column.to_pylist())]
    if not pa.types.is_nested(kind) or not kind.num_fields or pa.types.is_union(kind):
        return column.to_pylist()
    inner = partial(python_values, decimals_as_text=decimals_as_text)
    if pa.types.is_struct(kind):
        names, rows = [field.name for field in kind], zip(*map(inner, column.flatten()), strict=True)
        values: Iterable[Any] = (dict(zip(names, row, strict=True)) for row in rows)
    elif pa.types.is_map(kind):
        ends = column.offsets.to_pylist()
        keys, items = (inner(each[ends[0] : ends[-1]]) for each in (column.keys, column.items))
        pairs = zip(map(str, keys), items, strict=True)
        values = (dict(islice(pairs, end - start)) for start, end in pairwise(ends))
    else:
        flat = iter(inner(column.flatten()))
        values = ([*islice(flat, length or 0)] for length in pc.list_value_length(column).to_pylist())
    return [value if valid else None for value, valid in zip(values, column.is_valid().to_pylist(), strict=True)]


def composed(texts: pa.Array) -> pa.Array:
    """The texts in Unicode's normal form C."""
    encoded = texts.dictionary_encode()
    distinct = [unicodedata.normalize("NFC", text) for text in encoded.dictionary.to_pylist()]
    return pa.array(distinct, pa.string()).take(encoded.indices)


def by_value(texts: pa.Array) -> pa.Array:
    """Respells whole numbers and booleans in a column, so that `17.0` becomes `17`, and `True` becomes `true`."""
    encoded = texts.dictionary_encode()
    distinct = pc.replace_substring_regex(encoded.dictionary, WHOLE_FLOAT, r"\1")
    distinct = pc.if_else(pc.match_substring_regex(distinct, BOOLEAN), pc.ascii_lower(distinct), distinct)
    return texts if distinct.equals(encoded.dictionary) else distinct.take(encoded.indices)


def lost_in_float32(column: pa.Array) -> Mask:
    """Marks the 32-bit floats beyond 2^24, where that type cannot hold every whole number."""
    if column.type != pa.float32():
        return np.zeros(len(column), np.bool_)
    return to_mask(pc.greater(pc.abs(column), 2.0**24))


def present(column: pa.Array) -> Mask:
    """Marks the values that are neither null nor empty text."""
    if column.type == pa.string():
        return to_mask(pc.greater(pc.binary_length(column), 0))
    return to_mask(column.is_valid()) if column.null_count else np.ones(len(column), dtype=np.bool_)


def to_mask(column: pa.Array) -> Mask:
    """Converts a boolean Arrow array to NumPy, with False for null."""
    return (column.fill_null(False) if column.null_count else column).to_numpy(zero_copy_only=False)


def parse_distinct(
    texts: pa.Array, parse: Callable[[str], Any], dtype: DTypeLike, name: str, faults: Faults
) -> tuple[NDArray[Any], Mask]:
    """Parses each distinct text once. Returns the values, and which are missing: null, or parsed as None."""
    encoded = texts.dictionary_encode()
    distinct = encoded.dictionary.to_pylist()
    codes = encoded.indices.fill_null(len(distinct)).to_numpy()
    values: NDArray[Any] = np.zeros(len(distinct) + 1, dtype=dtype)
    missing = np.zeros(len(distinct) + 1, dtype=np.bool_)
    missing[-1] = True
    refused: dict[int, tuple[RejectionCode, str]] = {}
    for code, text in enumerate(distinct):
        try:
            value = parse(text)
        except Fault as fault:
            refused[code] = (fault.code, Reason(f"{name!r} is {quote(text)}", ", " + fault.reason))
            continue
        if value is None:
            missing[code] = True
        else:
            values[code] = value
    if refused:
        for row in np.flatnonzero(np.isin(codes, list(refused))):
            faults.add(row, *refused[codes[row]])
    return values[codes], missing[codes]
