"""Checks files against the options before any worker starts, fills in the defaults, and cuts the work into splits."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from transforms.errors import InputError
from transforms.events.faults import listing
from transforms.events.files.avro_file import AvroFile
from transforms.events.files.change_file import ChangeFile
from transforms.events.files.csv_file import CsvFile
from transforms.events.files.detect import open_reader
from transforms.events.files.json_file import JsonFile
from transforms.events.files.names import is_unicode, match_names, missing_columns, plain_name, row_name
from transforms.events.files.reader import SPLIT_BYTES, Reader
from transforms.events.files.splits import Split
from transforms.events.files.storage import find_files
from transforms.events.files.survey import Sample, decimal_mark, first_records, is_numeric, sample_of
from transforms.events.formats.debezium import is_change
from transforms.events.spec import DEFAULT_ID, SIDES, EventSpec

_ROW_NUMBERS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas and R write them


@dataclass(frozen=True)
class FilePlan:
    spec: EventSpec
    """With its defaults filled in."""
    splits: Sequence[Split]
    notes: Sequence[str]
    """What was decided for the user, in sentences."""


def plan_files(pattern: str, spec: EventSpec, exclude: str | None = None, split_bytes: int = SPLIT_BYTES) -> FilePlan:
    """Plans the reading of a file, glob or folder, without the files under `exclude`."""
    files, notes = find_files(pattern, exclude)
    readers = [reader for file in files if (reader := open_reader(file, spec, spec.row_fields))]
    if not readers:
        raise InputError(f"no usable event in {pattern}: it is empty")
    if spec.format == "auto" and any(map(is_change, first_records(readers[0], 20) if readers[0].names is None else ())):
        spec = replace(spec, format="debezium")
        notes.append("Reading the events as Debezium's.")
    if not spec.features:
        spec = _with_default_features(spec, [_unwrapped(reader, spec) for reader in readers], notes)
    readers = [_unwrapped(reader, spec) for reader in readers]

    splits: list[Split] = []
    unseen = _required(spec)
    seen: dict[str, None] = {}
    for reader in readers:
        sample = sample_of(first_records(reader)) if reader.names is None or isinstance(reader, CsvFile) else {}
        names = list(sample if reader.names is None else reader.names)
        matched = match_names(spec.event_fields, names, reader.file.path)
        if isinstance(reader, ChangeFile):  # as on a topic, names are the database's own
            matched = {field: name for field, name in matched.items() if field == name}
        missing = set(_required(spec)) - {*matched, *map(row_name, matched)}
        if reader.names is not None and (needed := [name for name in _required(spec, each=True) if name in missing]):
            raise missing_columns(needed, names, reader.file.path)
        unseen, seen = [name for name in unseen if name in missing], seen | dict.fromkeys(map(row_name, names))
        aliases = {field: name for field, name in matched.items() if name != field}
        decimal = _decimal(reader, spec, [sample.get(matched.get(name, name), []) for name in _numeric(spec)])
        notes += _notes_on(reader, aliases, decimal != spec.decimal and decimal == "comma")
        identity = f"{reader.file.name}:{hashlib.sha256(reader.file.head(4096)).hexdigest()}"
        splits += [Split(reader, part, identity, aliases, decimal) for part in reader.parts(split_bytes)]
    if unseen := _never_named(unseen, readers, spec):
        raise _nothing_to_read(readers[0]) if not seen else missing_columns(unseen, list(seen), pattern)
    return FilePlan(spec, splits, list(dict.fromkeys(notes)))


def _unwrapped(reader: Reader, spec: EventSpec) -> Reader:
    if spec.format != "debezium":
        return reader
    if not isinstance(reader, JsonFile | AvroFile):
        raise InputError(f"{reader.file.path} does not hold Debezium's messages, as the other files do")
    return ChangeFile(reader, spec)


def _required(spec: EventSpec, each: bool = False) -> list[str]:
    """The fields that the input must have, or that `each` of its tables must."""
    optional = set(spec.feature_encoding.columns) if each and spec.missing == "zero" else set()
    optional |= set() if spec.id_field else {DEFAULT_ID} - {spec.label, spec.key_field, *spec.features}
    return [name for name in (*spec.row_fields, spec.event_id_field) if name and name not in optional]


def _numeric(spec: EventSpec) -> list[str]:
    categories = {*dict(spec.categorical), *dict(spec.hashed)}
    return [name for name in (*spec.features, spec.label, spec.weight_field) if name and name not in categories]


def _decimal(reader: Reader, spec: EventSpec, columns: list[list]) -> str:
    return decimal_mark(columns) if spec.decimal == "auto" and isinstance(reader, CsvFile) else spec.decimal


def _notes_on(reader: Reader, aliases: dict[str, str], found_commas: bool) -> Iterator[str]:
    if isinstance(reader, CsvFile) and reader.titles:
        yield f"The header of {reader.file.name} is on line {reader.body.before}; the lines above it are not read."
    if own := [f"{name!r} as {field!r}" for field, name in aliases.items() if field == row_name(field)]:
        yield f"Reading {', '.join(own[:12])}{', and so on' * (len(own) > 12)}."
    if found_commas:
        yield "Reading commas in numbers as decimal marks (--decimal point says otherwise)."


def _all_records(readers: Sequence[Reader]) -> Iterator[list]:
    return chain.from_iterable(reader.records(2000) for reader in readers if reader.names is None)


def _never_named(unseen: list[str], readers: Sequence[Reader], spec: EventSpec) -> list[str]:
    """A rare feature of sparse events may first appear anywhere, so only the whole input shows it to be misspelt."""
    if unseen and spec.missing == "zero" and set(unseen) <= set(spec.feature_encoding.columns):
        for records in _all_records(readers):
            named = set(map(row_name, sample_of(records)))
            if not (unseen := [name for name in unseen if name not in named]):
                break
    return unseen


def _nothing_to_read(reader: Reader) -> InputError:
    return InputError(f"no usable event in {reader.file.path}: it does not start with JSON objects (see --format)")


def _with_default_features(spec: EventSpec, readers: Sequence[Reader], notes: list[str]) -> EventSpec:
    """The other numeric columns, in the order in which the input first names them."""
    sparse = spec.missing == "zero"
    samples = [sample_of(first_records(reader)) for reader in readers[: None if sparse else 8]]
    if sparse:
        samples.append(sample_of(chain.from_iterable(_all_records(readers))))
    columns: Sample = {}
    for sample in samples:
        spellings = {plain_name(name): name for name in columns}
        for name, values in sample.items():
            name = row_name(name).strip()
            columns.setdefault(name if name in columns else spellings.get(plain_name(name), name), []).extend(values)

    roles = [name for name in dict.fromkeys((*spec.event_fields, DEFAULT_ID, *SIDES)) if name == row_name(name)]
    taken = set(match_names(roles, columns, readers[0].file.path).values())
    features: list[str] = []
    others: list[str] = []
    for name, values in columns.items():
        if name not in taken:
            numeric = is_numeric(values)
            usable = (sparse if numeric is None else numeric) and not _ROW_NUMBERS.fullmatch(name)
            (features if usable else others).append(name)
    if unreadable := [name for name in features if not is_unicode(name)]:
        raise InputError(f"the column name {listing(unreadable)} is not UTF-8: pass --charset, such as cp1252")
    spec = replace(spec, features=features)
    if not columns:
        raise InputError(f"no usable event in {readers[0].file.path}")
    if not spec.feature_encoding.columns:
        if spec.label not in match_names([spec.label], columns, readers[0].file.path):
            raise missing_columns([spec.label], list(columns), readers[0].file.path)
        raise InputError(f"no other column is numeric (there are {listing(columns)}): see --features and --categorical")
    left_out = f" Left out, as not numeric: {listing(others)}." if others else ""
    notes.append(f"Features: {listing(spec.feature_encoding.columns)}.{left_out}")
    return spec
