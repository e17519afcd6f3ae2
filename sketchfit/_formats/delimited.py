"""Parses delimited text into columns, with a compiled scanner that runs without the GIL.

CSV libraries do not tell where a record lies in its file, which is needed to report a rejection and to divide a file
among workers. Quoting follows RFC 4180 by default, with two exceptions: spaces around a field are not part of it, and a
quote that is not closed before a delimiter spoils only the line on which its record starts.

A cell is one integer that holds a field's start and length in the buffer.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._base.messages import counted
from sketchfit._formats.spans import Bytes, Integers, Spans, binary_array
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.limits import MAX_EVENT_BYTES, TOO_LARGE

BAD_QUOTE = -1
_NEWLINE, _RETURN, _SPACE, _TAB = b"\n\r \t"
_NO_BYTE = -1
_QUOTE_AND_ESCAPE = {
    "double": (ord('"'), _NO_BYTE),
    "backslash": (ord('"'), ord("\\")),
    "single": (ord("'"), ord("\\")),
    "none": (_NO_BYTE, _NO_BYTE),
}
_QUOTED = 1 << 31  # a cell is `start << 32 | length`, with this bit set if the field is quoted or has an escape

Marks = tuple[int, int, int]
"""The bytes that delimit, quote and escape."""

# How each style of quoting is described in a hint.
_QUOTINGS = {
    "double": "a backslash is an ordinary character",
    "backslash": "a backslash escapes quotes and delimiters",
    "single": "values stand in single quotes",
    "none": "quotes are ordinary characters",
}


class Dialect(NamedTuple):
    """A CSV file's delimiter and style of quoting."""

    delimiter: str
    quoting: str = "double"

    @property
    def marks(self) -> Marks:
        return ord(self.delimiter), *_QUOTE_AND_ESCAPE[self.quoting]

    def may_span_lines(self, data: bytes) -> bool:
        """Whether the data has a quote or an escape, without which no record can span lines."""
        return any(mark != _NO_BYTE and mark in data for mark in self.marks[1:])


def parse_csv(records: Spans, dialect: Dialect, width: int, wanted: Mapping[int, str]) -> tuple[Columns, Mask]:
    """Parses records of `width` fields. Returns the `wanted` columns as bytes, and a mask of the blank records."""
    cells, counts, filled = scan(records, dialect, list(wanted))
    empty, faults = filled == 0, Faults()
    faults.add_where(records.ends - records.starts > MAX_EVENT_BYTES, *TOO_LARGE)
    for record in np.flatnonzero(~empty & ((counts < width) | (filled > width))).tolist():
        count = counts[record]
        unclosed = "a quoted field is not closed before the next delimiter"
        reason = (
            unclosed if count == BAD_QUOTE else f"the row has {counted(count, 'field')}, and the header has {width:,}"
        )
        if other := _better_quoting(records[record], dialect, width):
            reason += f": if {_QUOTINGS[other]}, pass --quoting {other}"
        elif count > width:
            reason += f": quote the values that hold {dialect.delimiter!r}"
        faults.add(record, "bad_csv", reason)
    arrays = {name: gather(records.array, cells[place], dialect) for place, name in enumerate(wanted.values())}
    return Columns(len(records), arrays, faults), empty


def split_fields(record: bytes, dialect: Dialect) -> list[str]:
    """One record's fields, without the empty ones at its end."""
    one = Spans.of([record])
    cells, _, filled = scan(one, dialect, range(record.count(dialect.delimiter.encode()) + 1))
    fields = gather(one.array, cells[: max(filled[0], 0), 0].copy(), dialect).to_pylist()
    return [(field or b"").decode(errors="surrogateescape") for field in fields]


def _better_quoting(record: bytes, dialect: Dialect, width: int) -> str | None:
    """The style of quoting that gives a bad record the right number of fields, if any does."""
    if not any(mark in record for mark in b"\"'\\"):
        return None
    one = Spans.of([record])
    return next((each for each in _QUOTINGS if scan(one, Dialect(dialect.delimiter, each), ())[1][0] == width), None)


@helper
def _is_escape(data: Bytes, i: int, end: int, marks: Marks) -> bool:
    """Whether a backslash escapes the next byte.

    It escapes only a delimiter, a quote, a backslash or a newline. Before any other byte it stays, as in the null mark
    \\N and in a Windows path.
    """
    return data[i] == marks[2] and i + 1 < end and data[i + 1] in (marks[0], marks[1], marks[2], _NEWLINE)


@helper
def _is_space(byte: int, delimiter: int) -> bool:
    return byte <= _SPACE and byte != delimiter and byte in (_SPACE, _RETURN, _TAB)


@helper
def _field(data: Bytes, i: int, end: int, marks: Marks) -> tuple[int, int]:
    """Scans the field at `i`.

    Returns its cell or `BAD_QUOTE`, and its end, which is normally a delimiter or newline.
    """
    delimiter, quote, escape = marks
    while i < end and _is_space(data[i], delimiter):
        i += 1
    start = i
    if i == end or data[i] != quote:
        escaped = 0
        while i < end and data[np.uint64(i)] != delimiter and data[np.uint64(i)] != _NEWLINE:
            if data[np.uint64(i)] == escape and _is_escape(data, i, end, marks):
                escaped, i = _QUOTED, i + 1
            i += 1
        last = i
        while last > start and _is_space(data[last - 1], delimiter):
            last -= 1
        return start << 32 | escaped | (last - start), i
    i += 1
    while i < end and (data[i] != quote or (i + 1 < end and data[i + 1] == quote)):
        i += 2 if data[i] == quote or _is_escape(data, i, end, marks) else 1
    if i == end:
        return BAD_QUOTE, end
    cell = (start + 1) << 32 | _QUOTED | (i - start - 1)
    i += 1
    while i < end and _is_space(data[i], delimiter):
        i += 1
    return cell if i == end or data[i] == delimiter or data[i] == _NEWLINE else BAD_QUOTE, i


def record_ends(data: bytes, dialect: Dialect, final: bool) -> Integers:
    """Finds where each whole record ends: at its newline, or at the end of the data if that is the `final` chunk."""
    array = np.frombuffer(data, np.uint8)
    ends = np.empty(np.count_nonzero(array == _NEWLINE) + 1, np.int64)
    return ends[: _cut(array, dialect.marks, final, ends)]


def scan(records: Spans, dialect: Dialect, wanted: Sequence[int]) -> tuple[Integers, Integers, Integers]:
    """Finds the fields of records, and returns `(cells, counts, filled)`.

    `cells[field, record]` is the cell of each field whose index is in `wanted`. `counts` is each record's number of
    fields, and `filled` is that number without the empty fields at the record's end. Both are `BAD_QUOTE` for a record
    with an unclosed quote.
    """
    places = np.full(max(wanted, default=0) + 1, -1, np.int64)
    places[list(wanted)] = np.arange(len(wanted))
    cells = np.zeros((len(wanted), len(records)), np.int64)
    counts, filled = np.zeros((2, len(records)), np.int64)
    _scan(records.array, records.starts, records.ends, dialect.marks, places, (cells, counts, filled))
    return cells, counts, filled


def gather(data: Bytes, cells: Integers, dialect: Dialect) -> pa.Array:
    """Copies the cells' bytes into an Arrow array, without their escapes, and with nulls for the empty cells."""
    lengths = cells & (_QUOTED - 1)
    offsets, texts = np.zeros(len(cells) + 1, np.int32), np.empty(lengths.sum(), np.uint8)
    _gather(data, cells, dialect.marks, offsets, texts)
    return binary_array(offsets, texts, lengths > 0)


@kernel
def _cut(data: Bytes, marks: Marks, final: bool, ends: Integers) -> int:
    """Writes the end of each whole record to `ends`, and returns how many there are."""
    count, start = 0, 0
    while start < len(data):
        end = min(len(data), start + MAX_EVENT_BYTES + 1)
        cell, i = _field(data, start, end, marks)
        while cell != BAD_QUOTE and i < end and data[i] == marks[0]:
            cell, i = _field(data, i + 1, end, marks)
        if i == len(data) and not final:
            break
        if cell == BAD_QUOTE or i == end:
            i = start if cell == BAD_QUOTE or end < len(data) else i
            while i < len(data) and data[i] != _NEWLINE:
                i += 1
            if i == len(data) and not final:
                break
        ends[count], count, start = i, count + 1, i + 1
    return count


@kernel
def _scan(data: Bytes, starts: Integers, ends: Integers, marks: Marks, places: Integers, results: Any) -> None:
    """The compiled loop of `scan`. `places` maps a field's index to its row of cells, or to -1 if it is unwanted."""
    cells, counts, filled = results
    for record in range(len(starts)):
        i, count = starts[record] - 1, 0
        while i < ends[record]:
            cell, i = _field(data, i + 1, ends[record], marks)
            if cell == BAD_QUOTE:
                count = filled[record] = BAD_QUOTE
                break
            if count < len(places) and places[count] >= 0:
                cells[places[count], record] = cell
            count += 1
            if cell & (_QUOTED - 1):
                filled[record] = count
        counts[record] = count


@kernel
def _gather(data: Bytes, cells: Integers, marks: Marks, offsets: NDArray[np.int32], texts: Bytes) -> None:
    """The compiled loop of `gather`, which fills the `offsets` and `texts` buffers of an Arrow array."""
    size = 0
    for record in range(len(cells)):
        i, quoted = cells[record] >> 32, cells[record] & _QUOTED != 0
        end = i + (cells[record] & (_QUOTED - 1))
        while i < end:
            if quoted and i + 1 < end and (data[i] == marks[1] == data[i + 1] or _is_escape(data, i, end, marks)):
                i += 1
            texts[np.uint64(size)] = data[np.uint64(i)]
            size, i = size + 1, i + 1
        offsets[record + 1] = size
