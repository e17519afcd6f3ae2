"""Checks files against the options before any worker starts, fills in the defaults, and cuts the work into splits.

An envelope is the message in which a tool such as Debezium wraps a change. A mark of deletion is a column, such as
`is_deleted`, which says that its row is gone. The run warns of one that no option reads. A spec (`EventSpec`) is the
options that say how events are read.
"""

from __future__ import annotations

import hashlib
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse, islice
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._changes.envelopes import format_of, is_heartbeat
from sketchfit._changes.file import ChangeFile, nested
from sketchfit._changes.unread_marks import may_hold_marks, unread_marks_in_columns
from sketchfit._events.dialects import ENVELOPES
from sketchfit._events.inspection import with_columns
from sketchfit._events.names import match_names, missing_columns, row_name
from sketchfit._events.spec import DEFAULT_ID, ID_NOTE, EventSpec, weight_name
from sketchfit._formats.files.csv_file import CsvFile
from sketchfit._formats.files.detect import open_reader
from sketchfit._formats.files.first_records import (
    Sample,
    decimal_mark,
    first_records,
    further_samples,
    has_ambiguous_points,
    sample_of,
)
from sketchfit._formats.files.json_file import JsonFile
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import SPLIT_BYTES, Reader
from sketchfit._formats.files.storage import File, find_files
from sketchfit._input.files.features import names_in, require_charset, with_default_features, with_items, with_reading
from sketchfit._input.files.splits import Split
from sketchfit._values.faults import listing

_FORMAT_SAMPLE = 20  # how many records are inspected to detect envelopes


@dataclass(frozen=True)
class FilePlan:
    """How a run will read its files. A split is the range of one file that one worker reads."""

    spec: EventSpec
    """The spec, with its defaults filled in."""
    splits: Sequence[Split]
    notes: Sequence[str]
    """Messages for the user about what was detected or decided."""
    names: frozenset[str] = frozenset()
    """The names of the columns that were seen."""


def plan_files(pattern: str, spec: EventSpec, exclude: str | None = None, split_bytes: int = SPLIT_BYTES) -> FilePlan:
    """Plans the reading of a file, glob or folder, without the files under `exclude`."""
    files, notes = find_files(pattern, exclude)
    readers = [reader for file in files if (reader := open_reader(file, spec, spec.row_fields))]
    if not readers:
        raise InputError(f"no usable event in {pattern}: it is empty")
    if spec.format == "auto" and (found_format := _envelope_of(readers, spec)):
        spec = replace(spec, format=found_format)
        notes.append(f"Reading the events as {ENVELOPES[found_format].title}.")
    spec.require_envelope_for_defaults()
    asked = spec = with_reading(spec, [_unwrapped(reader, spec) for reader in readers])
    if not spec.features:
        by_path = sorted(readers, key=lambda reader: reader.file.path)  # the features' order is part of a digest
        spec, note = with_default_features(spec, [_unwrapped(reader, spec) for reader in by_path])
        notes.append(note)
    else:
        spec = with_items(spec, [_unwrapped(reader, spec) for reader in readers], notes)
    if spec.features != asked.features:  # a feature found in the files is a column, even if it looks like a formula
        spec = with_columns(
            spec, {*spec.features}.difference(asked.features), dict(spec.feature_encoding.reading.floats)
        )
    # The knots of a feature such as `bins(x,n=4)` are found from the data, unless a column has that very name.
    if unfound := [factor.text for factor in spec.feature_encoding.unfound]:
        first = _unwrapped(readers[0], spec)
        no_knots = {name: () for name in first.names or sample_of(first_records(first)) if name in unfound}
        spec = replace(spec, knots=dict(spec.knots) | no_knots)

    readers = [_unwrapped(reader, spec, len(readers) == 1) for reader in readers]
    per_file = []
    found: dict[str, None] = {}
    for reader in readers:
        sample = {} if isinstance(reader, ParquetFile) else sample_of(first_records(reader))
        names = names_in(reader, sample, spec.event_fields)
        aliases = _aliases(reader, names, spec, notes)
        decimal = _csv_decimal(reader, sample, aliases, spec, notes) if isinstance(reader, CsvFile) else spec.decimal
        unread = [name for name in reader.names or sample if name not in aliases.values()]
        unread = [name for name in unread if list not in map(type, sample.get(name, ()))]
        # These unread columns are judged as marks of deletion now, by name. The others are checked as the file is read.
        judged_by_name = [
            name
            for name in unread
            if not may_hold_marks(name, spec) and (not _checks_own_fields(reader) or name in spec.features)
        ]
        notes += [
            f"Warning: {text}." for text in unread_marks_in_columns(dict.fromkeys(judged_by_name, ()), asked).values()
        ]
        per_file.append(
            (
                reader,
                aliases,
                decimal,
                tuple(name for name in unread if may_hold_marks(name, spec) and not spec.enveloped),
            )
        )
        found |= dict.fromkeys(map(row_name, [*names, *aliases, *reader.file.columns_for(spec)]))
    _require_fields_in_some_file(list(found), readers, spec, pattern)
    if spec.upsert and not spec.enveloped and not (spec.id_names and spec.id_names[0] in found):
        raise InputError(f"--upsert needs each row's id: name it with --id_field ({pattern} has {listing(found)})")

    splits: list[Split] = []
    for reader, aliases, decimal, watched in per_file:
        # Rows without an id get one from this. The full path would change the digest when a file is moved, and the
        # name alone can recur in another input.
        identity = f"{reader.file.name}:{hashlib.sha256(reader.file.head(4096)).hexdigest()}"
        splits += [
            Split(reader, file_range, identity, aliases, decimal, watched) for file_range in reader.ranges(split_bytes)
        ]
    return FilePlan(spec, splits, list(dict.fromkeys([*notes, *_notes_on_roles(found, files, spec)])), frozenset(found))


def envelope_in(pattern: str, spec: EventSpec, exclude: str | None = None) -> str | None:
    """The format of the envelopes that the files hold, or None if they hold plain events."""
    readers = [each for file in find_files(pattern, exclude)[0] if (each := open_reader(file, spec, spec.row_fields))]
    return _envelope_of(readers, spec) if readers else None


def _envelope_of(readers: Sequence[Reader], spec: EventSpec) -> str | None:
    """Detects the format of the envelopes in the files, or returns None for plain events.

    It also returns None if the options name the fields of a plain event, or of Kafka Connect's `payload` wrapper.
    """
    reader = readers[0]
    if reader.names is not None and not any(name.partition(".")[0] in ("after", "data") for name in reader.names):
        return None
    found = format_of(map(nested, next(filter(None, map(_format_sample, readers)), [])))
    if spec.label.startswith("payload.") or (reader.names and spec.label in reader.names and found == "debezium"):
        return None
    return found if found == "debezium" or spec.op_field else None


def _format_sample(reader: Reader) -> list[Any]:
    """A file's first records, without the heartbeat messages that a connector sends while its table is idle."""
    records = (record for some in reader.records(_FORMAT_SAMPLE) for record in some)
    return list(islice(filterfalse(is_heartbeat, records), _FORMAT_SAMPLE))


def _checks_own_fields(reader: Reader) -> bool:
    """Whether the file's fields are checked for marks of deletion while it is read, so that the plan need not."""
    return isinstance(reader, JsonFile | ChangeFile)


def _notes_on_roles(found: Container[str], files: Sequence[File], spec: EventSpec) -> Iterator[str]:
    """Yields notes on the columns that get a role by default: operations, ids and partitions."""
    if marks := [name for name in spec.op_fields[1:] if name in found and not spec.enveloped]:
        yield f"Reading each event's operation from {listing(marks)} (--op_field '' if it is data)."
    if not spec.id_field and DEFAULT_ID in found:
        yield ID_NOTE
    if spec.upsert and len(loads := {file.path.rpartition("/")[0] for file in files if file.is_full_load}) > 1:
        yield f"Warning: {listing(sorted(loads))} each hold a full load, and are read as one table: see --input."
    partitions = {name: None for file in files for name, _ in file.partitions if f"{name}=" in file.name}
    if unused := [name for name in partitions if name not in found and name not in spec.event_fields]:
        yield f"The partition folders give the columns {listing(unused)}, which count only if an option names them."


def _unwrapped(reader: Reader, spec: EventSpec, is_alone: bool = True) -> Reader:
    """Wraps a reader so that it takes rows out of their envelopes, if the format has any.

    `is_alone` says that the file is the input's only one.
    """
    return ChangeFile(reader, spec, is_alone) if spec.enveloped else reader


def _aliases(reader: Reader, names: Sequence[str], spec: EventSpec, notes: list[str]) -> dict[str, str]:
    """Maps each field to the file's name for it, where that differs.

    Raises an error if a table lacks a needed column.
    """
    if isinstance(reader, ChangeFile):  # names in envelopes are not given aliases, just as on a topic
        return {}
    matched = match_names(spec.event_fields, names, reader.file.path)
    if reader.names is not None:
        excused = {*map(row_name, matched), *(spec.feature_encoding.fields if spec.missing != "reject" else ())}
        excused.update(reader.file.columns_for(spec))
        if missing := [name for name in (*spec.needs(matched), spec.deletion[0]) if name and name not in excused]:
            raise missing_columns(missing, reader.names, reader.file.path, spec.feature_encoding.doubts)
    aliases = {field: name for field, name in matched.items() if name != field}
    if own := {field: name for field, name in aliases.items() if field == row_name(field)}:
        notes.append(f"Reading {listing(own.values())} as {listing(own)}.")
    return aliases


def _csv_decimal(reader: CsvFile, sample: Sample, aliases: dict[str, str], spec: EventSpec, notes: list[str]) -> str:
    """Detects the decimal mark of a CSV file, and adds notes on that and on any lines above the header."""
    if reader.titles:
        notes.append(f"The header of {reader.file.name} is on line {reader.body.before}; what is above it is not read.")
    if spec.decimal != "auto":
        return spec.decimal
    categories = {*dict(spec.categorical), *dict(spec.hashed)}
    categories |= {name for factor in spec.feature_encoding.factors for name in factor.clocks}
    numeric = [
        name
        for name in (*spec.feature_encoding.fields, *spec.feature_encoding.label_factor.fields, weight_name(spec))
        if name and name not in categories
    ]
    columns = [sample.get(aliases.get(name, name), []) for name in numeric]
    mark = decimal_mark(columns)
    if mark == "comma":
        notes.append("Reading commas in numbers as decimal marks (pass --decimal point if they mark thousands).")
    elif mark == "auto" and reader.dialect.delimiter == ";" and has_ambiguous_points(columns):
        notes.append("Reading numbers such as 1.234 as fractions: if the point marks thousands, pass --decimal comma.")
    return mark


def _require_fields_in_some_file(found: list[str], readers: Sequence[Reader], spec: EventSpec, pattern: str) -> None:
    """Raises an error for a needed field that no file has.

    In files without a header or a schema, it reads beyond the first records, to tell a misspelt feature from a rare
    one.
    """
    unseen = set(spec.needs(seen := set(found))) - seen
    sparse = spec.missing != "reject" and unseen <= set(spec.feature_encoding.fields)
    schemaless = [each for each in readers if each.names is None] if unseen else []
    for sample in further_samples(schemaless, whole=sparse or bool(spec.table)):
        seen.update(map(row_name, names_in(None, sample, spec.event_fields)))
        if not (unseen := set(spec.needs(seen)) - seen):
            return
        found = found or list(sample)
    if unseen and not found and spec.table and isinstance(first := readers[0], ChangeFile):
        raise InputError(f"{pattern} has no change of --table {spec.table}: it has {listing(first.tables())}")
    if unseen and not found:
        require_charset(readers[0])
        raise InputError(f"no usable event in {pattern}: it holds no {spec.format.replace('auto', 'json')} events")
    if unseen:
        missing = [name for name in spec.needs(seen) if name in unseen]
        raise missing_columns(missing, found, pattern, spec.feature_encoding.doubts)
