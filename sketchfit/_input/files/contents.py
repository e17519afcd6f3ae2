"""Reads the records of files as they are, without computing features, for the commands `predict` and `publish`."""

from __future__ import annotations

import json
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import msgspec

from sketchfit._events.names import match_names, missing_columns, plain_name, row_name
from sketchfit._events.origins import json_value
from sketchfit._events.spec import EventSpec
from sketchfit._formats.files.csv_file import CsvFile
from sketchfit._formats.files.detect import open_reader
from sketchfit._formats.files.first_records import decimal_mark, first_records, is_numeric, sample_of
from sketchfit._formats.files.json_file import JsonFile
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import MOST_RECORDS, FileRange, Reader
from sketchfit._formats.files.storage import File, find_files
from sketchfit._input.files.features import names_in
from sketchfit._values.faults import Fault
from sketchfit._values.spelling import parse_number

NeededColumns = Callable[[Container[str]], Sequence[str]]
"""A function from the columns that a table has to those that it must have."""


def read_records(
    pattern: str, columns: Sequence[str] = (), needs: NeededColumns | None = None, **spellings: Any
) -> Iterator[list[Any]]:
    """Yields the files' records as lists of dicts. A record that cannot be parsed comes as its bytes.

    Args:
        pattern: A file, glob or folder.
        columns: The columns that the caller needs. They get these names, however the file's header spells them. A
            file with a header or a schema that lacks one of them is an error.
        needs: If only some of `columns` are required, a function that picks those, given the ones that a file has.
        spellings: The options of `EventSpec` on how a file is written, such as `format` and `charset`.
    """
    spec = _spec(spellings)
    for reader in _readers(pattern, spec, columns):
        yield from _records(reader, spec, columns, needs)


def read_messages(pattern: str, **spellings: Any) -> Iterator[list[bytes]]:
    """Yields lists of records as JSON messages. Those of JSON files are left untouched, even the bad ones."""
    spec = _spec(spellings)
    for reader in _readers(pattern, spec, ()):
        if isinstance(reader, JsonFile) and not _partitions(reader.file, ()):
            yield from (list(block.events) for block in reader.blocks(FileRange(reader.file.size), MOST_RECORDS))
        else:
            yield from ([_message(record) for record in records] for records in _records(reader, spec, ()))


def _spec(spellings: dict[str, Any]) -> EventSpec:
    """A spec that holds only the options on how files are written."""
    return EventSpec(label="unused", **spellings)


def _readers(pattern: str, spec: EventSpec, columns: Sequence[str]) -> list[Reader]:
    return [reader for file in find_files(pattern)[0] if (reader := open_reader(file, spec, columns))]


def _records(
    reader: Reader, spec: EventSpec, columns: Sequence[str], needs: NeededColumns | None = None
) -> Iterator[list[Any]]:
    """Yields one file's records, with the caller's column names, its partition values and its decimal mark applied."""
    sample = sample_of(first_records(reader))
    matched = match_names(columns, names_in(reader, sample, columns), reader.file.path)
    shared = _partitions(reader.file, columns)
    needed = needs(matched) if needs else columns
    if reader.names and (missing := [name for name in needed if name not in matched and name not in shared]):
        raise missing_columns(missing, [row_name(name) for name in reader.names], reader.file.path)
    renamed = {name: column for column, name in matched.items() if name != column}
    numeric = {name: values for name, values in sample.items() if is_numeric(values)}
    mark = decimal_mark(numeric.values()) if spec.decimal == "auto" and isinstance(reader, CsvFile) else spec.decimal
    for records in reader.records(MOST_RECORDS):
        for record in records if mark != "auto" and not isinstance(reader, ParquetFile) else ():
            for name in numeric if isinstance(record, dict) else ():
                if isinstance(text := record.get(name), str) and ("," in text or (mark == "comma" and "." in text)):
                    record[name] = _number(text, mark)
        records = [_renamed(record, renamed) for record in records] if renamed else records
        yield [shared | each if isinstance(each, dict) else each for each in records] if shared else records


def _partitions(file: File, columns: Sequence[str]) -> dict[str, str | None]:
    """The columns that a file gets from folders such as `shop=web/`.

    Folders above the input's own folder count only if they are among the needed `columns`.
    """
    needed = {plain_name(column): column for column in columns}
    chosen = (pair for pair in file.partitions if f"{pair[0]}=" in file.name or plain_name(pair[0]) in needed)
    return {needed.get(plain_name(name), name): value for name, value in chosen}


def _number(text: str, mark: str) -> float | str | None:
    """Parses a number with its file's decimal mark, which later code cannot know. Any other text is left as it is."""
    try:
        return parse_number(text, mark)
    except Fault:
        return text


def _renamed(record: Any, names: dict[str, str]) -> Any:
    return {names.get(name, name): value for name, value in record.items()} if isinstance(record, dict) else record


def _message(record: Any) -> bytes:
    """Encodes a record as JSON. The bytes of a record that could not be parsed are passed on as they are."""
    if isinstance(record, bytes):
        return record
    try:
        return msgspec.json.encode(json_value(record))
    except UnicodeEncodeError:
        return json.dumps(json_value(record)).encode()
