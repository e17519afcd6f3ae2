"""Reads the columns that identify something: row ids, keys, and the groups of `--cluster_field` and `--absorb`.

## Ids and keys

An id is any integer or text. `17`, `"17"` and `17.0` are one row, and `"017"` is another. Floats that have lost digits,
such as `1.23457E+17`, are rejected.

A key is any number or non-empty text, normalised to Unicode NFC. In keys and hashed columns, `1.0` is `1` and `True` is
`true`, unless `--verbatim` is set. Case and spaces matter, so `North` and `north` are two keys, which causes a warning.
"""

from __future__ import annotations

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._sketch.ids import hash_ids
from sketchfit._values.faults import Faults, Mask, Reason, Subject, quote
from sketchfit._values.limits import MAX_KEY_BYTES
from sketchfit._values.spelling import MISSING_MARKS
from sketchfit._values.text import as_text, by_value, composed, lost_in_float32, present, to_mask

# A batch with more distinct keys than this is not checked for similar ones, since so many are not typed by hand.
_KEYS_COMPARED = 1000
# Replacements that give an ISO time one spelling, without trailing zeros, a UTC mark or a time of midnight.
_TIME_SPELLINGS = [
    (r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.0*|(\.\d*[1-9])0*)?(?:Z|\+00:?(?:00)?)?$", r"\1T\2\3"),
    (r"^(\d{4}-\d\d-\d\d)T00:00:00$", r"\1"),
]
_ROUNDED = r"^-?\d(?:[.,]\d+)?[eE]\+\d+$|^-?\d{16,}\.0$"  # a float that has lost digits, such as 1.23457E+17


def read_ids(column: pa.Array, name: str, faults: Faults) -> tuple[NDArray[np.uint64], Mask]:
    """Hashes a column of ids. Returns the hashes, and a mask of the missing ids."""
    if pa.types.is_integer(column.type):
        return hash_ids(column.fill_null(0) if column.null_count else column), ~present(column)
    if pa.types.is_fixed_size_binary(column.type):
        return hash_ids(column.cast(pa.binary()).fill_null(b"")), ~present(column)
    faults.add_where(lost_in_float32(column), "bad_id", f"{name!r} is a 32-bit float, which has lost digits")
    texts = as_text(column, name, faults)
    if _may_be_rounded(texts):
        for row in np.flatnonzero(to_mask(pc.match_substring_regex(texts, _ROUNDED))):
            value = quote(texts[row].as_py())
            faults.add(row, "bad_id", f"{name!r} is {value}, a float that has lost digits: write ids in full")
        texts = pc.replace_substring_regex(texts, r"^(-?\d+)\.0$", r"\1")  # pandas writes 17.0 if any id is missing
    return hash_ids(texts.fill_null("") if texts.null_count else texts), ~present(texts)


def read_groups(column: pa.Array, name: str, faults: Faults) -> tuple[NDArray[np.uint64], Mask]:
    """Hashes the values that group rows into clusters (`--cluster_field`) or fixed effects (`--absorb`).

    They are hashed like ids, except that different spellings of one ISO time are equal.
    """
    if any(test(column.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_fixed_size_binary)):
        return read_ids(column, name, faults)
    encoded = as_text(column, name, faults).dictionary_encode()
    texts, marks = encoded.dictionary, pa.array(MISSING_MARKS - {""}, encoded.dictionary.type)
    if found := texts.filter(pc.is_in(pc.ascii_lower(texts), marks)).to_pylist():
        cause = f"in {name!r}, {quote(found[0])} is taken for one group"
        faults.warnings["null_mark"] = f"{cause}: if it means that the value is missing, leave the field empty"
    for spelling, plain in _TIME_SPELLINGS if b":" in _characters_of(texts) else ():
        texts = pc.replace_substring_regex(texts, spelling, plain)
    return read_ids(texts.take(encoded.indices), name, faults)


def _characters_of(texts: pa.Array) -> bytes:
    """The bytes of all texts in an array, for a quick search."""
    data = texts.buffers()[2]
    return b"" if data is None else bytes(data.to_pybytes())


def _may_be_rounded(texts: pa.Array) -> bool:
    """A quick check for whether any text could be a float such as `1.2e+17` or `17.0`."""
    characters = _characters_of(texts)
    return b"+" in characters or b".0" in characters


def read_keys(column: pa.Array, name: str, faults: Faults, verbatim: bool = False) -> pa.Array:
    """Reads keys as text in Unicode's normal form C. Unless `verbatim`, `17.0` is `17`, and `True` is `true`."""
    texts = as_text(column, name, faults)
    too_long = to_mask(pc.greater(pc.binary_length(texts), MAX_KEY_BYTES))
    key, role = f"the key {name!r}", Subject("key", name)
    faults.add_where(~present(texts), "missing_value", Reason(f"{key} is missing", subject=role))
    faults.add_where(too_long, "too_large", Reason(f"{key} is over the limit of {MAX_KEY_BYTES} bytes", subject=role))
    if pa.types.is_integer(column.type):
        return texts
    texts = texts if verbatim else by_value(texts)
    if len(distinct := pc.unique(texts).drop_null()) <= _KEYS_COMPARED:
        _warn_of_similar_keys(distinct.to_pylist(), name, faults)
    return texts if pc.all(pc.string_is_ascii(texts), min_count=0).as_py() else composed(texts)


def _warn_of_similar_keys(keys: list[str], name: str, faults: Faults) -> None:
    """Warns of keys that differ only in case, surrounding spaces, a final dot or their Unicode form."""
    first_spellings: dict[str, str] = {}
    for key in sorted({unicodedata.normalize("NFC", key) for key in keys}):
        plain = unicodedata.normalize("NFKC", key).casefold().strip().rstrip(".")
        if plain and (other := first_spellings.setdefault(plain, key)) != key:
            complaint = f"{quote(other)} and {quote(key)} look alike, but each gets a model of its own"
            faults.warnings["similar_keys"] = f"in the key {name!r}, {complaint}"
