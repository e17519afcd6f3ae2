"""Files of delimited text, as programs and spreadsheets write them."""

from __future__ import annotations

import codecs
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._events.assemble import Parsed
from sketchfit._events.files.names import plain_name
from sketchfit._events.files.reader import Part
from sketchfit._events.files.storage import File
from sketchfit._events.files.text import BLOCK_BYTES, HEAD_BYTES, TextFile, last_line_end, line_ends
from sketchfit._events.formats import csv_scan
from sketchfit._events.formats.csv_events import parse_csv, split_fields
from sketchfit._events.formats.spans import Spans
from sketchfit._events.origins import TextOrigin

_DELIMITERS = ",\t;| "
_CONTROLS = set(range(32)) - set(b"\t\n\r")
_HEADER_WITHIN = 50  # records


@dataclass(frozen=True)
class CsvFile:
    text: TextFile
    delimiter: str
    names: tuple[str, ...]
    body: Part
    """What follows the header."""
    titles: int
    """How many lines of text precede the header."""

    @classmethod
    def detect(cls, text: TextFile, delimiter: str | None, expected: Sequence[str]) -> CsvFile:
        """The header is the row that names most of the expected columns, or else the first of the usual width."""
        head = text.head()
        if head.count(b"\n") < 3:
            head = text.head(BLOCK_BYTES)
        if len(set(head[:4096]) & _CONTROLS) > 4:
            raise InputError(f"{text.file.path} is neither text nor Parquet nor Avro: save it as CSV")
        wanted = {plain_name(name) for name in expected}
        guesses = [_guess(text, head, each, wanted) for each in delimiter or _DELIMITERS]
        if not (found := [guess for guess in guesses if guess]):
            raise InputError(f"{text.file.path} has no header in its first {len(head) // 1024} KiB")
        return max(found, key=lambda guess: guess[0])[1]

    @property
    def file(self) -> File:
        return self.text.file

    def parts(self, split_bytes: int) -> list[Part]:
        def cut(data: bytes, final: bool) -> NDArray[np.int64]:
            return self._cut(data, final) if b'"' in data else last_line_end(data, final)

        return self.text.parts(self.body, cut, split_bytes)

    def records(self, rows: int) -> Iterator[list[Any]]:
        for block in self.text.blocks(self.body, self._cut, rows, HEAD_BYTES):
            columns, empty = parse_csv(block.events, self.delimiter, len(self.names), dict(enumerate(self.names)))
            texts = [
                [None if value is None else value.decode(errors="surrogateescape") for value in array.to_pylist()]
                for array in columns.arrays.values()
            ]
            records: list[Any] = [dict(zip(columns.arrays, row, strict=True)) for row in zip(*texts, strict=True)]
            for record, _, _ in columns.faults:
                records[record] = block.events[record]
            yield [record for record, blank in zip(records, empty.tolist(), strict=True) if not blank]

    def parse(self, part: Part, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        wanted = {place: name for place, name in enumerate(self.names) if name in fields}
        for block in self.text.blocks(part, self._cut, rows):
            columns, empty = parse_csv(block.events, self.delimiter, len(self.names), wanted)
            if empty.any():  # a row of delimiters is a spreadsheet's blank line
                events = Spans(block.events.data, block.events.starts[~empty], block.events.ends[~empty])
                block = TextOrigin(block.source, events, block.lines[~empty])
                columns, _ = parse_csv(events, self.delimiter, len(self.names), wanted)
            yield Parsed(columns, block, block.lines)

    def _cut(self, data: bytes, final: bool) -> NDArray[np.int64]:
        return _record_ends(data, self.delimiter, final)


def _record_ends(data: bytes, delimiter: str, final: bool) -> NDArray[np.int64]:
    if b'"' not in data:
        return line_ends(data, final)
    return csv_scan.record_ends(data, delimiter, final)


def _guess(text: TextFile, head: bytes, delimiter: str, wanted: set[str]) -> tuple[tuple[int, ...], CsvFile] | None:
    """How to read the file if this is its delimiter, and a score for how well that fits."""
    start = 0
    while head.startswith(codecs.BOM_UTF8, start):
        start += len(codecs.BOM_UTF8)
    rows = []
    for end in (
        start + _record_ends(head[start:], delimiter, final=len(head) not in (HEAD_BYTES, BLOCK_BYTES))
    ).tolist():
        if fields := split_fields(head[start:end], delimiter):
            rows.append((fields, end + 1))
            if len(rows) == _HEADER_WITHIN:
                break
        start = end + 1
    if not rows:
        return None
    hits = [len(wanted & {plain_name(name) for name in fields}) for fields, _ in rows]
    widths = [len(fields) for fields, _ in rows]
    usual, agreeing = max(Counter(widths).items(), key=lambda pair: (pair[1], pair[0]))
    header = max(range(len(rows)), key=lambda row: (hits[row], widths[row] >= usual))
    fields, body = rows[header]
    names = tuple(" ".join(name.split()) for name in fields)
    reader = CsvFile(text, delimiter, names, Part(text.file.size, body, None, head.count(b"\n", 0, body)), header)
    return (hits[header], len(names) > 1, delimiter != " ", len(names) == usual, agreeing), reader
