"""Reads Parquet files, including the data files of lake tables (Delta and Iceberg).

A range is the part of a file that one worker reads. A lake table's file has a `view`, which gives the table's current
columns and the file's deleted rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sketchfit._events.origins import RecordOrigin, arrow_records, take
from sketchfit._events.parsed import Parsed
from sketchfit._formats.files.lakes import unpacked
from sketchfit._formats.files.reader import FileRange
from sketchfit._formats.files.storage import File
from sketchfit._values.columns import from_arrow
from sketchfit._values.paths import cuts

_READ_OPTIONS = {
    # Without a buffer, each column of a row group is read whole. With a larger buffer, every page would be copied.
    "buffer_size": 2**14,
    "pre_buffer": False,
    "page_checksum_verification": True,
    "coerce_int96_timestamp_unit": "us",  # in nanoseconds, a time after 2262 would wrap round
}
_MOST_BYTES = 64 * 2**20  # in one batch of rows
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)


@dataclass(frozen=True)
class ParquetFile:
    """The `Reader` of a Parquet file. Each of its ranges is some consecutive row groups."""

    file: File
    names: tuple[str, ...]
    numeric: frozenset[str]
    """The names of the columns of numbers or booleans."""
    containers: frozenset[str]
    """The names of the list and map columns."""
    short_floats: Mapping[str, int] = field(default_factory=dict, compare=False)
    """The number of bits of each column of 32- or 16-bit floats."""

    @classmethod
    def detect(cls, file: File) -> ParquetFile:
        with file.open() as stream:
            columns = list(_leaves(file.view.schema if file.view else pq.ParquetFile(stream).schema_arrow))
        numeric = frozenset(name for name, kind in columns if any(test(kind) for test in _NUMERIC))
        containers = frozenset(name for name, kind in columns if pa.types.is_nested(kind))
        short = {name: kind.bit_width for name, kind in columns if kind in (pa.float16(), pa.float32())}
        return cls(file, tuple(name for name, _ in columns), numeric, containers, short)

    def ranges(self, split_bytes: int) -> list[FileRange]:
        with self.file.open() as stream:
            metadata = pq.read_metadata(stream)
        ranges, start, before, rows, nbytes = [], 0, 0, 0, 0
        for index in range(metadata.num_row_groups):
            group = metadata.row_group(index)
            rows += group.num_rows
            nbytes += max(group.total_byte_size, 8 * group.num_rows * group.num_columns)  # as decoded
            if nbytes >= split_bytes or index + 1 == metadata.num_row_groups:
                ranges.append(FileRange(nbytes, start, index + 1, before))
                start, before, nbytes = index + 1, rows, 0
        return ranges

    def records(self, rows: int) -> Iterator[list[Any]]:
        """The rows as dicts. Decimals come as text, because a key or a category keeps its trailing zeros."""
        return (arrow_records(batch, decimals_as_text=True) for batch in self.batches(FileRange(self.file.size), rows))

    def parse(self, file_range: FileRange, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        """Yields these `fields` of a range's rows as columns, up to `rows` rows at a time."""
        items = {name: head for name in fields for head, _ in cuts(name) if head in self.containers}
        wanted, before = [name for name in self.names if name in fields or name in items.values()], file_range.before
        whole_rows, named = _WholeRows(self, file_range, rows), [*items, *(name for name in wanted if name in fields)]
        for batch in self.batches(file_range, rows, wanted):
            whole = batch if len(wanted) == len(self.names) else _WholeBatch(whole_rows, before - file_range.before)
            places = np.arange(before + 1, before + 1 + len(batch))
            yield Parsed(from_arrow(batch, named), RecordOrigin(self.file.path, whole, before), places)
            before += len(batch)

    def batches(self, file_range: FileRange, rows: int, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yields a range's rows as Arrow batches. A lake table's file has the table's columns and no deleted rows."""
        if (view := self.file.view) is None:
            yield from self._stored(file_range, rows, lambda _: columns)
            return
        shown, deleted = view.among(columns), unpacked(view.deleted)[file_range.before :]

        def stored_names(fields: list[pa.Field]) -> list[str]:
            return [fields[place].name for each in shown if (place := each.place_in(fields)) is not None]

        for batch in self._stored(file_range, rows, stored_names):
            batch, gone, deleted = view.shown(batch, shown), deleted[: len(batch)], deleted[len(batch) :]
            if gone.any():
                batch = batch.filter(np.append(~gone, np.ones(len(batch) - len(gone), np.bool_)))
            if len(batch):
                yield batch

    def _stored(
        self, file_range: FileRange, rows: int, choose: Callable[[list[pa.Field]], list[str] | None]
    ) -> Iterator[pa.RecordBatch]:
        """Yields a range's batches as the file stores them. `choose` picks the columns from the file's fields."""
        with self.file.open() as stream:
            source = stream if "://" in self.file.path else self.file.path  # a Python file would take the GIL
            with pq.ParquetFile(source, **_READ_OPTIONS) as parquet:
                instants = {column.path for column in parquet.schema if column.physical_type == "INT96"}
                columns = choose(list(parquet.schema_arrow))
                for index in range(
                    file_range.start, parquet.num_row_groups if file_range.stop is None else file_range.stop
                ):
                    group = parquet.metadata.row_group(index)
                    fitting = max(1, _MOST_BYTES * group.num_rows // max(group.total_byte_size, 1))
                    for batch in parquet.iter_batches(min(rows, fitting), [index], columns, use_threads=False):
                        yield batch.cast(pa.schema(_in_utc(batch.schema, instants))) if instants else batch


@dataclass
class _WholeRows:
    """Reads a range again with all its columns, because a rejected event is saved whole.

    It reads only as far as the last batch that is asked for.
    """

    reader: ParquetFile
    file_range: FileRange
    rows: int
    _batches: Iterator[pa.RecordBatch] | None = field(default=None, init=False)
    _batch: pa.RecordBatch = field(default=(), init=False)
    _first: int = field(default=0, init=False)

    def batch_at(self, first: int) -> pa.RecordBatch:
        """The batch that holds the range's row number `first`. Asking for an earlier batch starts the reading again."""
        if self._batches is None or first < self._first:
            self._batches, self._batch, self._first = self.reader.batches(self.file_range, self.rows), (), 0
        while first >= self._first + len(self._batch):
            self._first, self._batch = self._first + len(self._batch), next(self._batches)
        return self._batch

    def __reduce__(self) -> tuple[Any, ...]:
        return _WholeRows, (self.reader, self.file_range, self.rows)


@dataclass
class _WholeBatch:
    """Stands in for one batch with all its columns, and reads it only if a rejection asks for its rows."""

    whole_rows: _WholeRows
    first: int

    def take(self, events: list[int]) -> pa.RecordBatch:
        return take(self.whole_rows.batch_at(self.first), events)


def _leaves(fields: Any, prefix: str = "") -> Iterator[tuple[str, pa.DataType]]:
    """Yields the dotted path and the type of each column, with structs replaced by their fields."""
    for column in fields:
        if pa.types.is_struct(column.type):
            yield from _leaves(column.type, f"{prefix}{column.name}.")
        else:
            yield prefix + column.name, column.type


def _in_utc(fields: Any, instants: set[str], prefix: str = "") -> list[pa.Field]:
    """Marks INT96 times as UTC. Spark and Hive write INT96 times in UTC, and Arrow reads them as having no zone."""
    return [
        column.with_type(pa.struct(_in_utc(column.type, instants, f"{prefix}{column.name}.")))
        if pa.types.is_struct(column.type)
        else column.with_type(pa.timestamp("us", "UTC") if prefix + column.name in instants else column.type)
        for column in fields
    ]
