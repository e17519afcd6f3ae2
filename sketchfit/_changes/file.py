"""Reads files of a table's changes, each in an envelope, which is the message of a tool such as Debezium."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._changes.envelopes import Envelope, json_envelope, split_canal_message
from sketchfit._changes.reader import ChangeReader
from sketchfit._changes.redeliveries import doubt_about_repeats
from sketchfit._events.origins import EventOrigin, RecordOrigin, arrow_records
from sketchfit._events.parsed import Parsed
from sketchfit._events.spec import SIDES, EventSpec
from sketchfit._formats.files.avro_file import AvroFile
from sketchfit._formats.files.csv_file import CsvFile
from sketchfit._formats.files.json_file import JsonFile
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import MOST_RECORDS, FileRange, Reader
from sketchfit._formats.files.storage import File
from sketchfit._formats.files.text import TextOrigin
from sketchfit._formats.spans import Spans
from sketchfit._values.faults import Fault, Faults


@dataclass(frozen=True)
class ChangeFile:
    """A `Reader` that wraps the reader of a file's format, and takes the changed rows out of their envelopes."""

    messages: Reader
    """The reader of the file's format, such as JSON or Parquet, whose records are the envelopes."""
    spec: EventSpec
    is_alone: bool = True
    """Whether the input has no other file."""
    names = None  # the rows' columns are not declared, and are known only by reading them

    @property
    def file(self) -> File:
        return self.messages.file

    def ranges(self, split_bytes: int) -> list[FileRange]:
        return (
            self.messages.ranges(split_bytes) if not isinstance(self.messages, CsvFile) else [FileRange(self.file.size)]
        )

    def records(self, rows: int) -> Iterator[list[Any]]:
        """Yields the changed rows without their envelopes, for inspecting the input before a run."""
        changes, unwrap = self.changes(), self._unwrapper()
        for messages, _, _ in self._blocks(FileRange(self.file.size), rows):
            records = []
            for message in messages:
                with suppress(Fault):
                    records.append(changes.whole_row(unwrap(message)))
            yield [record for record in records if record]

    def parse(self, file_range: FileRange, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        changes, unwrap = self.changes(), self._unwrapper()
        parsed = None
        for messages, origin, faults in self._blocks(file_range, rows):
            if parsed:  # each block is yielded one round late, so that the last can take the warning below
                yield parsed
            parsed = changes.parse(messages, unwrap, origin, faults)
        if parsed is None:
            return
        # Equal changes in one commit are told apart from redeliveries by counting them, which needs the whole commit.
        has_more_before, has_more_after = file_range.before > 0, file_range.stop is not None
        if changes.ids.is_unsure_at_edges(has_more_before or not self.is_alone, has_more_after or not self.is_alone):
            cause = f"a commit changes a row several times, and may continue beyond one range of {self.file.path}"
            parsed.columns.faults.warnings |= doubt_about_repeats(cause)
        yield parsed

    def tables(self) -> list[str]:
        """The names of the tables in the file's first block of changes."""
        changes = self.changes()
        messages, origin, faults = next(self._blocks(FileRange(self.file.size), MOST_RECORDS))
        changes.parse(messages, self._unwrapper(), origin, faults)
        return sorted(changes.tables)

    def changes(self) -> ChangeReader:
        """A new `ChangeReader`, which gives every row the values in the file's path, such as `shop=web/`."""
        given = {name: value for name, value in self.file.columns_for(self.spec).items() if value is not None}
        return ChangeReader(self.spec, given)

    def _blocks(self, file_range: FileRange, rows: int) -> Iterator[tuple[Any, EventOrigin, Faults]]:
        """Yields blocks of up to `rows` messages, each with its origin and any faults of reading it."""
        reader, before, rows = self.messages, file_range.before, min(rows, MOST_RECORDS)
        if isinstance(reader, JsonFile):
            for block in reader.blocks(file_range, rows):
                block = _row_by_row(block) if self.spec.format == "canal" else block
                yield block.events, block, Faults()
        elif isinstance(reader, AvroFile):
            yield from ((origin.records, origin, faults) for origin, faults in reader.blocks(file_range, rows))
        else:
            tables = map(arrow_records, reader.batches(file_range, rows)) if isinstance(reader, ParquetFile) else None
            for records in tables or reader.records(rows):
                records = list(map(nested, records))
                yield records, RecordOrigin(self.file.path, records, before), Faults()
                before += len(records)

    def _unwrapper(self) -> Callable[[Any], Envelope]:
        """The function that turns one of the file's messages into an `Envelope`."""
        if isinstance(self.messages, JsonFile):
            return json_envelope
        return Envelope.of(self.messages.definition if isinstance(self.messages, AvroFile) else None).around


def nested(record: Any) -> Any:
    """Nests the fields of an envelope that a table has as columns, such as `after.price`."""
    if not isinstance(record, dict):
        return record
    whole: dict[str, Any] = {}
    for name, value in record.items():
        head, dot, rest = name.partition(".")
        if dot and head in (*SIDES, "source", "data", "metadata"):
            whole.setdefault(head, {})[rest] = value
        else:
            whole[name] = value
    return whole


def _row_by_row(block: TextOrigin) -> TextOrigin:
    """Splits the messages of Canal, a tool that can put several changed rows in one, so that each holds one row."""
    rows = list(map(split_canal_message, block.events))
    events = Spans.of([row for each in rows for row in each])
    return TextOrigin(block.source, events, np.repeat(block.lines, [*map(len, rows)]))
