"""Files of JSON: one event a line, an array of events, or events that each take several lines."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._events.parsed import Parsed
from sketchfit._formats.files.reader import FileRange
from sketchfit._formats.files.storage import File
from sketchfit._formats.files.text import HEAD_BYTES, TextFile, TextOrigin, last_line_end, line_ends
from sketchfit._formats.json_events import JsonParser, json_records, parse_json
from sketchfit._formats.json_split import value_ends
from sketchfit._values.faults import Fault

_ARRAY_OF_OBJECTS = re.compile(rb"\[\s*\{|[^\n]*,\s*\n")
_OPENING = re.compile(rb"^[ \t]*[\[{]", re.MULTILINE)


@dataclass(frozen=True)
class JsonFile:
    """The `Reader` of a JSON file."""

    text: TextFile
    by_line: bool
    """Whether each line is one event. Only such a file can be split among workers."""
    names = None  # a JSON file does not declare its columns

    @classmethod
    def detect(cls, text: TextFile) -> JsonFile:
        """Decides from the start of a file whether it has one event on each line, even if its first line is broken."""
        head = text.head().removeprefix(codecs.BOM_UTF8)
        # Skip any lines before the JSON, such as comments or a Markdown code fence.
        head = head[found.start() :].strip() if (found := _OPENING.search(head)) else b""
        first, _, rest = head.partition(b"\n")
        if head.startswith(b"["):
            is_stray_line = rest.lstrip().startswith(b"{") and not _ARRAY_OF_OBJECTS.match(head)
            return cls(text, by_line=is_stray_line)
        try:
            decoded = head.decode(errors="replace")
            _, end = json.JSONDecoder().raw_decode(decoded)
        except (ValueError, RecursionError):
            return cls(text, by_line=first.strip() != b"{" or rest.startswith(b"{"))
        return cls(text, by_line="\n" not in decoded[:end] and not decoded.startswith(",", end))

    @property
    def file(self) -> File:
        return self.text.file

    def ranges(self, split_bytes: int) -> list[FileRange]:
        """Cuts the file into ranges of about `split_bytes` for the workers, or leaves it whole unless `by_line`."""
        whole = FileRange(self.file.size)
        return self.text.ranges(whole, last_line_end, split_bytes) if self.by_line else [whole]

    def blocks(self, file_range: FileRange, rows: int, size: int | None = None) -> Iterator[TextOrigin]:
        """Yields the unparsed events of a range, up to `rows` at a time. `size` is how many bytes to read at once."""
        return self.text.blocks(file_range, line_ends if self.by_line else value_ends, rows, size)

    def records(self, rows: int) -> Iterator[list[Any]]:
        """Yields all of the file's events as Python values, up to `rows` at a time."""
        for block in self.blocks(FileRange(self.file.size), rows, HEAD_BYTES):
            yield [_record(event) for event in block.events]

    def parse(self, file_range: FileRange, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        """Yields the named fields of a range's events as columns, up to `rows` events at a time."""
        parser, count = JsonParser(fields), 0
        for block in self.blocks(file_range, rows):
            places = block.lines if self.by_line else np.arange(count, count := count + len(block.lines)) + 1
            yield Parsed(parser.parse(block.events), block, places, json_records(block.events))


def _record(event: bytes) -> Any:
    """Parses an event, or returns its bytes if it is not valid JSON."""
    try:
        return parse_json(event)
    except Fault:
        return event
