"""A compiled JSON scanner that validates whole events and picks out the wanted fields, without the GIL.

Columnar JSON libraries fail a whole block for one bad event or one value of another type, and other libraries build a
Python object for every value. Here a bad event affects no other, and no objects are built.

A field is found by the FNV-1a hash of its dotted path, which is extended as objects and arrays open. Each value found
has a kind, such as `INTEGER`, and a cell: a 64-bit integer that holds the value, or its start and length in the data.
In the helpers, `i` is the current index into `data`, and `end` is the end of the event.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._formats.spans import Bytes, Integers, Spans, binary_array
from sketchfit._values.limits import MAX_EVENT_BYTES, MAX_NESTING

Hashes = NDArray[np.uint64]

# The kinds of value, as bits so that a column's kinds combine into a set. A LONG_FLOAT is a number that needs a full
# parser. Its cell, and that of a TEXT, is `start << 32 | length`. An integer of over 18 digits counts as TEXT.
NULL, INTEGER, FLOAT, BOOLEAN, NESTED, LONG_FLOAT, TEXT = 0, 1, 2, 4, 8, 16, 32
# An event's problem, where SOUND means none, and REPEATED that it has a wanted field twice.
SOUND, MALFORMED, TOO_DEEP, TOO_LARGE, REPEATED = range(5)

_QUOTE, _BACKSLASH, _COMMA, _COLON, _DOT, _MINUS, _PLUS, _ZERO, _E, _U = b'"\\,:.-+0eu'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY = b"{}["
_FNV_OFFSET, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_POWERS = np.array([float(10**power) for power in range(23)])  # those that a float holds exactly
_ESCAPES = np.zeros(256, dtype=np.int64)
_ESCAPES[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX = np.full(256, -(2**20), dtype=np.int64)  # so that any other byte makes a four-digit number negative
_HEX[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_WORDS = np.array([b"null", b"true", b"false", b"NaN", b"Infinity", b"-Infinity"], "S10").view(np.uint8).reshape(-1, 10)
_WORD_KINDS = np.array([NULL, BOOLEAN, BOOLEAN, FLOAT, FLOAT, FLOAT])
_WORD_VALUES = np.array([0, 1, 0, np.nan, np.inf, -np.inf])


def path_table(paths: Sequence[str]) -> tuple[Hashes, Integers]:
    """Builds an open-addressed hash table from each path's hash to its index in `paths`."""
    size = 8 << len(paths).bit_length()
    hashes, numbers = np.zeros(size, dtype=np.uint64), np.full(size, -1, dtype=np.int64)
    for number, path in enumerate(paths):
        hashed = int(_FNV_OFFSET)
        for byte in path.encode(errors="surrogatepass"):
            hashed = (hashed ^ byte) * int(_FNV_PRIME) % 2**64
        slot = hashed % size
        while numbers[slot] >= 0:
            slot = (slot + 1) % size
        hashes[slot], numbers[slot] = hashed, number
    return hashes, numbers


@helper
def _at(data: Bytes, i: int, end: int) -> int:
    """The byte at `i`, or 0 at or beyond `end`."""
    return np.int64(data[np.uint64(i)]) if i < end else 0  # type: ignore[return-value]


@helper
def _skip_space(data: Bytes, i: int, end: int) -> int:
    while True:
        byte = _at(data, i, end)
        if byte > 32 or not (byte == 32 or byte == 10 or byte == 13 or byte == 9):
            return i
        i += 1


@helper
def _step(path: np.uint64, byte: int) -> np.uint64:
    """Adds one byte to the hash of a path."""
    return (path ^ np.uint64(byte)) * _FNV_PRIME


@helper
def _with_digits(path: np.uint64, number: int) -> np.uint64:
    """Adds the decimal digits of a list index to the hash of a path."""
    unit = 1
    while unit * 10 <= number:
        unit *= 10
    while unit:
        path, unit = _step(path, _ZERO + number // unit % 10), unit // 10
    return path


@helper
def _code_unit(data: Bytes, i: int, end: int) -> int:
    """The value of a \\uXXXX at i, or a negative number."""
    unit = 0 if _at(data, i, end) == _BACKSLASH and _at(data, i + 1, end) == _U else -1
    for digit in range(i + 2, i + 6):
        unit = unit * 16 + _HEX[_at(data, digit, end)]
    return unit


@helper
def _escape(data: Bytes, i: int, end: int) -> tuple[int, int, int]:
    """Decodes the escape at `i`.

    Returns its UTF-8 bytes packed into an integer (the first is the lowest), their count (0 if invalid), and its end.
    """
    simple = _ESCAPES[_at(data, i + 1, end)]
    if simple:
        return simple, 1, i + 2
    code, i = _code_unit(data, i, end), i + 6
    if code < 0x80:
        return code, 0 if code < 0 else 1, i
    low = _code_unit(data, i, end)
    if 0xD800 <= code < 0xDC00 and 0xDC00 <= low < 0xE000:
        code, i = 0x10000 + ((code - 0xD800) << 10) + low - 0xDC00, i + 6
    count, packed = 2 if code < 0x800 else 3 if code < 0x10000 else 4, 0
    for _ in range(count - 1):
        packed, code = (packed | 0x80 | code & 0x3F) << 8, code >> 6
    return packed | (0xF00 >> count) & 0xFF | code, count, i


@helper
def _string(data: Bytes, i: int, end: int, path: np.uint64) -> tuple[int, np.uint64]:
    """Scans a string, starting after its opening quote.

    Returns the index of its closing quote, or -1 if it is invalid, and the hash `path` extended by its text.
    """
    while _at(data, i, end) != _QUOTE:
        byte = _at(data, i, end)
        if byte == _BACKSLASH:
            packed, count, i = _escape(data, i, end)
            if not count:
                return -1, path
            for place in range(count):
                path = _step(path, packed >> 8 * place & 0xFF)
        elif byte < 32:
            return -1, path
        else:
            path, i = _step(path, byte), i + 1
    return i, path


@helper
def _digits(data: Bytes, i: int, end: int, value: int) -> tuple[int, int]:
    """Scans the digits at `i`. Returns their end, and `value` with those digits appended."""
    while True:
        digit = _at(data, i, end) - _ZERO
        if digit < 0 or digit > 9:
            return i, value
        value, i = value * 10 + digit, i + 1


@helper
def _number(data: Bytes, i: int, end: int) -> tuple[int, int, int, float]:
    """Scans the number at `i`. Returns its end (-1 if invalid), its kind, and its value as an integer or a float."""
    sign = -1 if _at(data, i, end) == _MINUS else 1
    first = i + (sign < 0)
    whole, digits = _digits(data, first, end, 0)
    i, count, power = whole, whole - first, 0
    if count == 0 or (count > 1 and _at(data, first, end) == _ZERO):
        return -1, NULL, 0, 0.0
    if _at(data, i, end) == _DOT:
        i, digits = _digits(data, i + 1, end, digits)
        power = whole + 1 - i
        count -= power
        if power == 0:
            return -1, NULL, 0, 0.0
    if _at(data, i, end) | 32 == _E:
        mark = _at(data, i + 1, end)
        after = i + 1 + (mark in (_MINUS, _PLUS))
        i, exponent = _digits(data, after, end, 0)
        if i == after:
            return -1, NULL, 0, 0.0
        power = power + (-exponent if mark == _MINUS else exponent) if i - after < 9 else 999
    if i == whole:
        return i, INTEGER if count <= 18 else TEXT, sign * digits, 0.0
    while count > 18 and (_at(data, first, end) == _ZERO or _at(data, first, end) == _DOT):
        count, first = count - (_at(data, first, end) == _ZERO), first + 1
    value = _scaled(digits, power) if count <= 18 else np.nan
    return i, FLOAT if value == value else LONG_FLOAT, 0, sign * value


@helper
def _scaled(digits: int, power: int) -> float:
    """The float nearest to digits * 10^power, or NaN if only a full parser could round it correctly."""
    if abs(power) > 22:
        return np.nan
    scale, high = _POWERS[abs(power)], float(digits)
    if digits <= 2**53:  # both operands are exact, so the one rounding is the right one
        return high / scale if power < 0 else high * scale
    if power > 0:
        return np.nan
    # Dekker's exact product gives the division's remainder, and so a correction that is good to 50 bits.
    quotient = high / scale
    (a, b), (c, d), product = _halves(quotient), _halves(scale), quotient * scale
    remainder = (high - product) - (a * c - product + a * d + b * c + b * d)
    correction = (remainder + (digits - int(high))) / scale
    value = quotient + correction * (1 - 1e-9)
    return value if value == quotient + correction * (1 + 1e-9) else np.nan


@helper
def _halves(value: float) -> tuple[float, float]:
    """Splits a float into high and low halves whose products are exact (Veltkamp's splitting)."""
    spread = value * (2**27 + 1)
    high = spread - (spread - value)
    return high, value - high


@helper
def _word(data: Bytes, i: int, end: int) -> tuple[int, int, int, float]:
    """Scans `null`, `true`, `false`, `NaN` or an infinity at `i`, and returns the same tuple as `_number`."""
    for word in range(len(_WORDS)):
        length = 0
        while _WORDS[word, length] and _WORDS[word, length] == _at(data, i + length, end):
            length += 1
        if not _WORDS[word, length]:
            return i + length, _WORD_KINDS[word], 1 if word == 1 else 0, _WORD_VALUES[word]
    return -1, NULL, 0, 0.0


@helper
def _find(path: np.uint64, hashes: Hashes, numbers: Integers) -> int:
    """The index of the wanted field whose path has this hash, or -1."""
    last = np.uint64(len(hashes) - 1)
    slot = path & last
    while hashes[slot] != path and numbers[slot] >= 0:
        slot = (slot + np.uint64(1)) & last
    return numbers[slot]


def scan(events: Spans, table: tuple[Hashes, Integers], fields: int) -> tuple[Bytes, Integers, Bytes, Bytes]:
    """Scans events for the fields of a `path_table`, and returns `(kinds, cells, problems, seen)`.

    `kinds` and `cells` are indexed by field and then by event. `problems` has each event's problem, and `seen` has the
    union of each field's kinds.
    """
    kinds, cells = np.zeros((fields, len(events)), np.uint8), np.empty((fields, len(events)), np.int64)
    problems, seen = np.zeros(len(events), np.uint8), np.zeros(fields, np.uint8)
    stack = np.empty(MAX_NESTING, np.int64), np.empty(MAX_NESTING, np.uint64), np.empty(MAX_NESTING, np.int64)
    _scan(events.array, events.starts, events.ends, table, stack, (kinds, cells, cells.view(float), problems, seen))
    return kinds, cells, problems, seen


def gather(data: Bytes, cells: Integers, chosen: NDArray[np.bool_]) -> pa.Array:
    """The texts of the chosen cells, without their escapes, and nulls for the others."""
    cells = np.where(chosen, cells, 0)
    offsets, texts = np.zeros(len(cells) + 1, np.int32), np.empty((cells & 0xFFFFFFFF).sum(), np.uint8)
    _gather(data, cells, offsets, texts)
    return binary_array(offsets, texts, chosen)


@kernel
def _scan(data: Bytes, starts: Integers, ends: Integers, table: Any, stack: Any, results: Any) -> None:
    """The compiled loop of `scan`.

    For each open object or array, `stack` holds its closing byte, the hash of its path, and the index of its next item.
    """
    (hashes, numbers), (closers, paths, places), (kinds, cells, floats, problems, seen) = table, stack, results
    for event in range(len(starts)):
        end = ends[event]
        i = _skip_space(data, starts[event], end)
        if end - starts[event] > MAX_EVENT_BYTES or _at(data, i, end) != _OPEN_OBJECT:
            problems[event] = TOO_LARGE if end - starts[event] > MAX_EVENT_BYTES else MALFORMED
            continue
        depth, path, field, problem = 0, _FNV_OFFSET, -1, MALFORMED
        while True:  # one turn for each value
            start, byte, entered = i, _at(data, i, end), False
            kind, cell, number = NESTED, 0, 0.0
            if byte == _QUOTE:
                i, _ = _string(data, i + 1, end, path)
                if i < 0:
                    break
                kind, cell, i = TEXT, (start + 1) << 32 | (i - start - 1), i + 1
            elif byte | 32 == _OPEN_OBJECT:  # `{` or `[`, which differ only in that bit; each one's closer is 2 more
                if depth == MAX_NESTING:
                    problem = TOO_DEEP
                    break
                closers[depth], paths[depth], places[depth] = byte + 2, _step(path, _DOT) if depth else path, 0
                depth, i = depth + 1, _skip_space(data, i + 1, end)
                entered = _at(data, i, end) != byte + 2
            else:
                i, kind, cell, number = _number(data, start, end)
                if i < 0:
                    i, kind, cell, number = _word(data, start, end)
                    if i < 0:
                        break
                if kind >= LONG_FLOAT:
                    cell = start << 32 | (i - start)

            if field >= 0 and kind != NULL:
                if kinds[field, event]:
                    problem = REPEATED
                    break
                kinds[field, event] = kind
                seen[field] |= kind
                if kind == FLOAT:
                    floats[field, event] = number
                else:
                    cells[field, event] = cell

            if not entered:
                i = _skip_space(data, i, end)
                while depth and _at(data, i, end) == closers[depth - 1]:
                    depth, i = depth - 1, _skip_space(data, i + 1, end)
                if depth == 0 or _at(data, i, end) != _COMMA:
                    problem = SOUND if depth == 0 and i == end else MALFORMED
                    break
                i = _skip_space(data, i + 1, end)

            if closers[depth - 1] != _CLOSE_OBJECT:
                path = _with_digits(paths[depth - 1], places[depth - 1])
                field, places[depth - 1] = _find(path, hashes, numbers), places[depth - 1] + 1
            else:
                if _at(data, i, end) != _QUOTE:
                    break
                i, path = _string(data, i + 1, end, paths[depth - 1])
                if i < 0:
                    break
                i = _skip_space(data, i + 1, end)
                if _at(data, i, end) != _COLON:
                    break
                i, field = _skip_space(data, i + 1, end), _find(path, hashes, numbers)
        problems[event] = problem


@kernel
def _gather(data: Bytes, cells: Integers, offsets: NDArray[np.int32], texts: Bytes) -> None:
    """The compiled loop of `gather`, which fills the `offsets` and `texts` buffers of an Arrow array."""
    size = 0
    for event in range(len(cells)):
        i = cells[event] >> 32
        end = i + (cells[event] & 0xFFFFFFFF)
        while i < end:
            byte = _at(data, i, end)
            if byte != _BACKSLASH:
                texts[np.uint64(size)], size, i = byte, size + 1, i + 1
                continue
            packed, count, i = _escape(data, i, end)
            for place in range(count):
                texts[size], size = packed >> 8 * place & 0xFF, size + 1
        offsets[event + 1] = size
