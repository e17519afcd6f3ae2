"""Reads files of delimited text, and detects their delimiter, quoting and header.

## CSV

These are detected, unless you pass the option:

- `--delimiter`: comma, tab, semicolon, bar or space.
- `--quoting`: `double` (RFC 4180), `backslash` (Spark and MySQL) or `single`, from the first 256 KiB. `none` is never
  detected.
- `--decimal`: point or comma, from the first 500 rows.
- `--header`: the row among the first 50 with most of your options' names.

Rows above the header, empty rows, R's row names and spaces around unquoted fields are dropped.
"""

from __future__ import annotations

import codecs
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._events.names import plain_name
from sketchfit._events.parsed import Parsed
from sketchfit._events.spec import EventSpec
from sketchfit._formats.delimited import Dialect, parse_csv, record_ends, scan, split_fields
from sketchfit._formats.files.reader import FileRange
from sketchfit._formats.files.storage import File
from sketchfit._formats.files.text import BLOCK_BYTES, HEAD_BYTES, TextFile, TextOrigin, last_line_end, line_ends
from sketchfit._formats.spans import Spans

_DELIMITERS = ",\t;| "
_CONTROLS = set(range(32)) - set(b"\t\n\r")
_HEADER_WITHIN = 50  # records
# A full load (a table's copy) from AWS DMS has a first column of operations, all `I`, only if DMS was told to add one.
_MARKED_LOAD = re.compile(rb'(?:\xef\xbb\xbf)?"?I"?[^\w\s]|I\t')


@dataclass(frozen=True)
class CsvFile:
    """The `Reader` of a delimited text file."""

    text: TextFile
    dialect: Dialect
    names: tuple[str, ...]
    body: FileRange
    """The part of the file that follows the header."""
    titles: int
    """How many lines of text precede the header."""

    @classmethod
    def detect(cls, text: TextFile, spec: EventSpec, expected: Sequence[str]) -> CsvFile:
        """Finds a file's dialect and header.

        The header is the row that names the most `expected` columns, or else the first row of the usual width.
        """
        head = text.head()
        if head.count(b"\n") < 3:
            head = text.head(BLOCK_BYTES)
        if len(set(head[:4096]) & _CONTROLS) > 4:  # text has few kinds of control character
            raise InputError(f"{text.file.path} is neither text nor Parquet nor Avro: save it as CSV")
        wanted = {plain_name(name) for name in expected}
        header = spec.header
        if text.file.is_full_load and header and plain_name(header[0]) == plain_name(spec.op_field):
            header = header if _MARKED_LOAD.match(head) else header[1:]
        guesses = [_guess(text, head, each, wanted, header) for each in _dialects(head, spec)]
        if not (found := [guess for guess in guesses if guess]):
            raise InputError(f"{text.file.path} has no header in its first {len(head) // 1024} KiB")
        return max(found, key=lambda guess: guess[0])[1]

    @property
    def file(self) -> File:
        return self.text.file

    def ranges(self, split_bytes: int) -> list[FileRange]:
        """Cuts the file between records into ranges of about `split_bytes`, which workers can read separately."""

        def cut(data: bytes, final: bool) -> NDArray[np.int64]:
            return self._cut(data, final) if self.dialect.may_span_lines(data) else last_line_end(data, final)

        return self.text.ranges(self.body, cut, split_bytes)

    def records(self, rows: int) -> Iterator[list[Any]]:
        """Yields the records as dicts of texts, up to `rows` at a time. One that cannot be parsed comes as bytes."""
        for block in self.text.blocks(self.body, self._cut, rows, HEAD_BYTES):
            columns, empty = parse_csv(block.events, self.dialect, len(self.names), dict(enumerate(self.names)))
            texts = [
                [None if value is None else value.decode(errors="surrogateescape") for value in array.to_pylist()]
                for array in columns.arrays.values()
            ]
            records: list[Any] = [dict(zip(columns.arrays, row, strict=True)) for row in zip(*texts, strict=True)]
            for record, _, _ in columns.faults:
                records[record] = block.events[record]
            yield [record for record, blank in zip(records, empty.tolist(), strict=True) if not blank]

    def parse(self, file_range: FileRange, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        """Yields these `fields` of a range's records as columns, up to `rows` records at a time."""
        wanted = {place: name for place, name in enumerate(self.names) if name in fields}
        for block in self.text.blocks(file_range, self._cut, rows):
            columns, empty = parse_csv(block.events, self.dialect, len(self.names), wanted)
            if empty.any():  # a row of delimiters is a spreadsheet's blank line
                events = Spans(block.events.data, block.events.starts[~empty], block.events.ends[~empty])
                block = TextOrigin(block.source, events, block.lines[~empty])
                columns, _ = parse_csv(events, self.dialect, len(self.names), wanted)
            yield Parsed(columns, block, block.lines)

    def _cut(self, data: bytes, final: bool) -> NDArray[np.int64]:
        return _record_ends(data, self.dialect, final)


def _record_ends(data: bytes, dialect: Dialect, final: bool) -> NDArray[np.int64]:
    """The offset at which each record ends. `final` says that no data follows, so the last needs no line break."""
    return record_ends(data, dialect, final) if dialect.may_span_lines(data) else line_ends(data, final)


def _dialects(head: bytes, spec: EventSpec) -> Iterator[Dialect]:
    """Yields the dialects that the start of a file shows signs of. Of two that fit equally well, the first is taken."""
    for delimiter in spec.delimiter or _DELIMITERS:
        mark = re.escape(delimiter.encode())
        signs = {
            "double": b"",
            "backslash": rb'\\["%s]' % mark,
            "single": rb"(?m)(?:^|%s)'.*'(?:%s|\r?$)" % (mark, mark),
        }
        seen = (quoting for quoting, sign in signs.items() if re.search(sign, head))
        yield from (Dialect(delimiter, quoting) for quoting in (seen if spec.quoting == "auto" else [spec.quoting]))


def _guess(
    text: TextFile, head: bytes, dialect: Dialect, wanted: set[str], given: Sequence[str]
) -> tuple[tuple[int, ...], CsvFile] | None:
    """Tries one dialect. Returns a score of how well it fits, which is compared as a tuple, and the reader for it.

    `wanted` are the names that the options mention, and `given` is the header from `--header`, if any. The result is
    None if the dialect finds no rows.
    """
    first = 0
    while head.startswith(codecs.BOM_UTF8, first):
        first += len(codecs.BOM_UTF8)
    ends = first + _record_ends(head[first:], dialect, final=len(head) not in (HEAD_BYTES, BLOCK_BYTES))
    records = Spans(head, np.append(first, ends + 1)[:-1], ends)
    split = ((split_fields(record, dialect), end + 1) for record, end in zip(records, ends.tolist(), strict=True))
    if not (rows := list(islice((row for row in split if row[0]), _HEADER_WITHIN))):
        return None
    rows = [(list(given), 0), *rows] if given else rows
    hits = [len(wanted & {plain_name(name) for name in fields}) for fields, _ in rows]
    widths = [len(fields) for fields, _ in rows]
    usual, agreeing = max(Counter(widths).items(), key=lambda pair: (pair[1], pair[0]))
    header = 0 if given else max(range(len(rows)), key=lambda row: (hits[row], widths[row] >= usual))
    fields, body = rows[header]
    names = tuple(" ".join(name.split()) for name in fields)
    if not given and len(names) == usual - 1 and _has_row_names(rows[header + 1 :], head[body:], dialect):
        names = ("", *names)
    sound = int(np.count_nonzero(scan(records, dialect, ())[1] == len(names)))
    reader = CsvFile(text, dialect, names, FileRange(text.file.size, body, None, head.count(b"\n", 0, body)), header)
    return (
        hits[header],  # how many wanted names the header has
        usual > 1 if given else len(names) > 1,
        dialect.delimiter != " ",
        len(names) == usual,  # whether the header has the most common width
        agreeing,  # how many of the first rows have that width
        sound,  # how many records have the header's width
    ), reader


def _has_row_names(rows: list[tuple[list[str], int]], body: bytes, dialect: Dialect) -> bool:
    """Whether each row starts with a row name, for which the header has no field, as R's `write.table` writes it.

    The first fields must all differ, and be either quoted or the rows' numbers.
    """
    names = [fields[0] for fields, _ in rows]
    counts = names == [str(number + 1) for number in range(len(names))] and dialect.delimiter != ","
    return len(set(names)) == len(names) > 1 and (body.startswith(b'"') or counts)
