"""Hashes row ids to 64 bits, in the same way in every process, input format and release."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.jit import helper, kernel, read_only
from sketchfit._sketch.word_arithmetic import mix, wrapping_add, wrapping_multiply

_MINUS, _ZERO = ord("-"), ord("0")
_TEXT, _PAIR = 0x74657874 << 32, 0x70616972 << 32  # keep texts and pairs apart from small integers


def hash_ids(values: pa.Array | pa.ChunkedArray | NDArray[Any] | Sequence[int | str | bytes]) -> NDArray[np.uint64]:
    """Hashes integers of any size, and texts. An integer and its plain decimal spelling hash alike."""
    if isinstance(values, pa.ChunkedArray):
        return np.concatenate([np.empty(0, np.uint64), *map(hash_ids, values.chunks)])
    if not len(values):
        return np.empty(0, np.uint64)
    if isinstance(values, np.ndarray) and values.dtype.kind == "i":
        return _mixed(values).view(np.uint64)
    array = values if isinstance(values, pa.Array) else _to_arrow(values)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if array.null_count:
        raise InputError("an id is missing")
    if pa.types.is_integer(array.type):
        integers = array.to_numpy()
        if integers.max() < 2**63:
            return hash_ids(integers.astype(np.int64, copy=False))
        array = array.cast(pa.large_string())
    try:
        texts = array.cast(pa.large_binary())
    except pa.ArrowNotImplementedError:
        raise InputError(f"ids must be integers or texts, not {array.type}") from None
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    characters = np.frombuffer(data or b"", np.uint8)
    words = np.empty(len(texts), np.int64)
    _texts_to_words(read_only(characters, np.uint8), read_only(bounds, np.int64), words)
    return _mixed(words).view(np.uint64)


def combine_ids(*hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Hashes several columns of ids into one. Their order matters, and a column of length 1 is broadcast."""
    combined, *rest = (np.asarray(part, np.uint64).view(np.int64) for part in hashes)
    for part in rest:
        combined = _mixed(_mixed(combined ^ _PAIR) + part)
    return combined.view(np.uint64)


def ids_among_keys(ids: NDArray[np.uint64], keys: Sequence[str], codes: NDArray[np.integer]) -> NDArray[np.uint64]:
    """The ids that rows have in the sketch that pools all keys: a hash of each row's key and id.

    Two keys may use the same id for different rows. `codes` has each row's index in `keys`.
    """
    return combine_ids(hash_ids(list(keys))[codes], ids)


def _to_arrow(values: NDArray[Any] | Sequence[int | str | bytes]) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, np.ndarray) and values.dtype.kind == "u":
        return pa.array(values)
    return pa.array([_id_bytes(value) for value in values], pa.large_binary())


def _id_bytes(value: object) -> bytes:
    """The bytes that are hashed for an id: its text, or an integer's decimal digits."""
    if isinstance(value, bytes):
        return value
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise InputError(f"ids must be integers or texts, not {value!r}")
    return str(value).encode(errors="surrogatepass")


def _mixed(words: NDArray[Any]) -> NDArray[np.int64]:
    """Hashes each 64-bit word with `mix`, which is SplitMix64's output function."""
    hashes = np.empty(len(words), np.int64)
    _mix_all(read_only(words, np.int64), hashes)
    return hashes


@kernel
def _mix_all(words: NDArray[np.int64], hashes: NDArray[np.int64]) -> None:
    for i in range(len(words)):
        hashes[i] = mix(words[i])


@kernel
def _texts_to_words(characters: NDArray[np.uint8], bounds: NDArray[np.int64], words: NDArray[np.int64]) -> None:
    """Reduces each text to one 64-bit word: its value if it spells an int64, and otherwise a hash of its bytes."""
    for i in range(len(words)):
        start, end = bounds[i], bounds[i + 1]
        is_integer, state = _parse_integer(characters, start, end)
        if not is_integer:
            state = _TEXT + end - start
            for first in range(start, end, 8):
                word = 0
                for at in range(first, min(first + 8, end)):
                    word |= np.int64(characters[at]) << (8 * (at - first))  # type: ignore[assignment]
                state = mix(state) ^ word
        words[i] = state


@helper
def _parse_integer(characters: NDArray[np.uint8], start: int, end: int) -> tuple[bool, int]:
    """Whether the text is how an int64 prints ("007" and "-0" are not), and its value."""
    negative = end > start and characters[start] == _MINUS
    first = start + negative
    if not 1 <= end - first <= 19 or (characters[first] == _ZERO and end - start > 1):
        return False, 0
    value = 0
    for at in range(first, end):
        digit = np.int64(characters[at]) - _ZERO
        if not 0 <= digit <= 9:
            return False, 0
        value = wrapping_add(wrapping_multiply(value, 10), -digit if negative else digit)
    return (value < 0) == negative, value  # a number of 19 digits that overflows always ends up with the wrong sign
