"""Reads Avro container files."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import fastavro
import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._events.origins import RecordOrigin
from sketchfit._events.parsed import Parsed
from sketchfit._events.spec import EventSpec
from sketchfit._formats.avro import DAMAGED, RecordFault, Schema, given_schema
from sketchfit._formats.files.reader import MOST_RECORDS, FileRange
from sketchfit._formats.files.storage import File
from sketchfit._values.columns import from_records
from sketchfit._values.faults import Faults


@dataclass(frozen=True)
class AvroFile:
    """The `Reader` of an Avro container file. Its ranges begin and end at Avro's blocks."""

    file: File
    codec: str | None
    """The compression of the file as a whole, such as `gzip`. Avro's own codec for blocks is separate."""
    schema: str
    spec: EventSpec
    names = None  # the columns are found from the records

    @classmethod
    def detect(cls, file: File, codec: str | None, spec: EventSpec) -> AvroFile:
        """Makes the reader of a file, with the schema in its header."""
        with _opened(file, codec) as stream:
            return cls(file, codec, fastavro.block_reader(stream).metadata["avro.schema"], spec)

    @property
    def definition(self) -> Any:
        """The writer's schema, parsed from JSON."""
        return json.loads(self.schema)

    def ranges(self, split_bytes: int) -> list[FileRange]:
        """Cuts the file into ranges of about `split_bytes` for the workers. One compressed as a whole is not cut."""
        if self.codec or self.file.size <= split_bytes:
            return [FileRange(self.file.size)]
        ranges: list[FileRange] = []
        with _opened(self.file, None) as stream:
            blocks = fastavro.block_reader(stream)
            start, before, rows = stream.tell(), 0, 0
            for block in blocks:
                rows, stop = rows + block.num_records, block.offset + block.size
                if stop - start >= split_bytes or stop == self.file.size:
                    ranges.append(FileRange(stop - start, start, stop, before))
                    start, before = stop, rows
        return ranges

    def records(self, rows: int) -> Iterator[list[Any]]:
        """Yields all of the file's records, up to `rows` at a time."""
        return (origin.records for origin, _ in self.blocks(FileRange(self.file.size), rows))

    def parse(self, file_range: FileRange, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        """Yields the named fields of a range's records as columns, up to `rows` records at a time."""
        for origin, faults in self.blocks(file_range, rows):
            places = origin.rows_before + 1 + np.arange(len(origin.records))
            yield Parsed(from_records(origin.records, fields, faults), origin, places)

    def blocks(self, file_range: FileRange, rows: int) -> Iterator[tuple[RecordOrigin, Faults]]:
        """Yields a range's records in batches of up to `rows`, each with its faults (reasons to reject records)."""
        remaining, before = self._records_or_faults(file_range), file_range.before
        while records := list(islice(remaining, min(rows, MOST_RECORDS))):
            faults = Faults()
            for event, record in enumerate(records):
                if isinstance(record, RecordFault):
                    faults.add(event, record.code, record.reason)
                    records[event] = record.record
            yield RecordOrigin(self.file.path, records, before), faults
            before += len(records)

    def _records_or_faults(self, file_range: FileRange) -> Iterator[Any]:
        """Yields each record of a range, or its `RecordFault` if it cannot be used."""
        with _opened(self.file, self.codec) as stream:
            schema, blocks = Schema(self.schema, reader=given_schema(self.spec)), fastavro.block_reader(stream)
            if file_range.start:
                stream.seek(file_range.start)
            for block in blocks:
                data = block.bytes_  # type: ignore[attr-defined]
                for _ in range(block.num_records):
                    try:
                        yield schema.read(data)
                    except RecordFault as fault:
                        yield fault
                if data.read(1):
                    raise ValueError("a block is longer than its records")
                if file_range.stop is not None and stream.tell() >= file_range.stop:
                    return


@contextmanager
def _opened(file: File, codec: str | None) -> Iterator[Any]:
    """Opens an Avro file, and turns fastavro's errors into one that names the file."""
    with file.open(codec) as stream:
        try:
            yield _CountingStream(stream) if codec else stream
        except DAMAGED as error:
            raise InputError(f"cannot read {file.path} as Avro: {error or 'it is cut short'}") from error


class _CountingStream(io.RawIOBase):
    """A stream that counts the bytes read. fastavro calls `tell`, which a decompressing stream does not support."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._position = stream, 0

    def read(self, size: int = -1) -> bytes:
        data: bytes = self._stream.read(size)
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position
