"""A scanner for delimited text, compiled and free of the GIL.

The libraries do not tell where a record lies in its file, which both a rejection and a split need. Quoting follows
RFC 4180, but for two things: spaces around a field are no part of it, and a quote that is not closed before a
delimiter spoils only the line on which its record starts.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from transforms.events.limits import MAX_EVENT_BYTES
from transforms.sketch.compiler import helper, kernel

Bytes, Integers = NDArray[np.uint8], NDArray[np.int64]

BAD_QUOTE = -1
_QUOTE, _NEWLINE, _RETURN, _SPACE, _TAB = b'"\n\r \t'
_QUOTED = 1 << 31  # a cell is `start << 32 | _QUOTED | length`


@helper
def _is_space(byte: int, delimiter: int) -> bool:
    return byte <= _SPACE and byte != delimiter and byte in (_SPACE, _RETURN, _TAB)


@helper
def _field(data: Bytes, i: int, end: int, delimiter: int) -> tuple[int, int]:
    """The field at i: its cell, or BAD_QUOTE; and where it ends, at a delimiter or a newline if it is sound."""
    while i < end and _is_space(data[i], delimiter):
        i += 1
    start = i
    if i == end or data[i] != _QUOTE:
        while i < end and data[np.uint64(i)] != delimiter and data[np.uint64(i)] != _NEWLINE:
            i += 1
        last = i
        while last > start and _is_space(data[last - 1], delimiter):
            last -= 1
        return start << 32 | (last - start), i
    i += 1
    while i < end and (data[i] != _QUOTE or (i + 1 < end and data[i + 1] == _QUOTE)):
        i += 2 if data[i] == _QUOTE else 1
    if i == end:
        return BAD_QUOTE, end
    cell = (start + 1) << 32 | _QUOTED | (i - start - 1)
    i += 1
    while i < end and _is_space(data[i], delimiter):
        i += 1
    return cell if i == end or data[i] == delimiter or data[i] == _NEWLINE else BAD_QUOTE, i


@kernel
def record_ends(data: Bytes, delimiter: int, final: bool) -> Integers:
    """Where each whole record ends: at its newline, or at the end of `final` data."""
    ends, start = [0][:0], 0  # the slice tells Numba the type
    while start < len(data):
        end = min(len(data), start + MAX_EVENT_BYTES + 1)
        cell, i = _field(data, start, end, delimiter)
        while cell != BAD_QUOTE and i < end and data[i] == delimiter:
            cell, i = _field(data, i + 1, end, delimiter)
        if i == len(data) and not final:
            break
        if cell == BAD_QUOTE or i == end:
            i = start if cell == BAD_QUOTE or end < len(data) else i
            while i < len(data) and data[i] != _NEWLINE:
                i += 1
            if i == len(data) and not final:
                break
        ends.append(i)
        start = i + 1
    return np.array(ends, np.int64)


@kernel
def scan(
    data: Bytes, starts: Integers, ends: Integers, delimiter: int, places: Integers, cells: Integers
) -> tuple[Integers, Integers]:
    """Puts each record's field k in row `places[k]` of `cells`, if that is not negative.

    Returns each record's number of fields, or BAD_QUOTE; and that number without the empty fields at its end.
    """
    counts, filled = np.zeros(len(starts), np.int64), np.zeros(len(starts), np.int64)
    for record in range(len(starts)):
        i, count = starts[record] - 1, 0
        while i < ends[record]:
            cell, i = _field(data, i + 1, ends[record], delimiter)
            if cell == BAD_QUOTE:
                count = filled[record] = BAD_QUOTE
                break
            if count < len(places) and places[count] >= 0:
                cells[places[count], record] = cell
            count += 1
            if cell & (_QUOTED - 1):
                filled[record] = count
        counts[record] = count
    return counts, filled


@kernel
def gather(data: Bytes, cells: Integers) -> tuple[NDArray[np.int32], Bytes]:
    """The texts of cells, as the offsets and bytes of an Arrow array."""
    size = 0
    for cell in cells:
        size += cell & (_QUOTED - 1)
    offsets, texts, size = np.zeros(len(cells) + 1, np.int32), np.empty(size, np.uint8), 0
    for record in range(len(cells)):
        i, quoted = cells[record] >> 32, cells[record] & _QUOTED != 0
        end = i + (cells[record] & (_QUOTED - 1))
        while i < end:
            texts[np.uint64(size)] = byte = data[np.uint64(i)]
            size, i = size + 1, i + (2 if quoted and byte == _QUOTE else 1)
        offsets[record + 1] = size
    return offsets, texts[:size]
