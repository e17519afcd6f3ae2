"""Completes a run's features from its files.

It chooses the default features, expands lists and maps into their items, and settles whether a text such as `km/h` is a
column or a formula. The input counts as sparse if `--missing` lets events leave features out.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._changes.file import ChangeFile
from sketchfit._events.dialects import MARKS
from sketchfit._events.inspection import has_open_reading, with_columns
from sketchfit._events.names import is_unicode, match_names, missing_columns, plain_name, row_name
from sketchfit._events.spec import DEFAULT_ID, SIDES, EventSpec
from sketchfit._formats.files.first_records import Sample, first_records, further_samples, is_numeric, sample_of
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import Reader
from sketchfit._values.faults import listing, quote
from sketchfit._values.paths import WRAPPERS, cuts, leaves, place_of
from sketchfit._values.short_floats import is_widened

_ROW_NUMBERS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas and R write them
# The columns that change-capture tools add to describe a change, and not its row.
_ABOUT_CHANGE = re.compile(r"__.*|_commit_.*|_change_.*|_CHANGE_.*|METADATA\$.*")
_FILES_SAMPLED = 8
_NAMES_SHOWN = 12

_SPARK_VECTOR = ("type", "size", "indices", "values")


def require_charset(reader: Reader) -> None:
    """Raises an error if a file's unparsed records are not UTF-8. It is called when a file has no usable event.

    The charset can be the cause, because in GBK and Shift JIS a letter's second byte can be a backslash, which breaks
    JSON.
    """
    records = first_records(reader.messages if isinstance(reader, ChangeFile) else reader, 20)
    if not all(is_unicode(each.decode(errors="surrogateescape")) for each in records if isinstance(each, bytes)):
        raise InputError(f"{reader.file.path} is not UTF-8: pass --charset, such as gbk, cp932 (Shift JIS) or cp1252")


def with_default_features(spec: EventSpec, readers: Sequence[Reader]) -> tuple[EventSpec, str]:
    """Makes all other numeric columns the features, in the order in which the input first names them.

    Returns the new spec, and a note that lists the features and the columns that were left out.
    """
    path, sparse = readers[0].file.path, spec.missing != "reject"
    columns: Sample = {}
    for sample in _samples(readers, sparse):
        _merge(columns, sample)
    for sample in further_samples(readers):
        if all(is_numeric(values) is not None for values in columns.values()):
            break
        _merge(columns, sample)
    if not columns:
        require_charset(readers[0])
        raise InputError(f"no usable event in {path}")

    roles = [name for name in dict.fromkeys((*spec.event_fields, DEFAULT_ID)) if name == row_name(name)]
    matched = match_names(roles, columns, path)
    others = [name for name in columns if name not in matched.values() and (columns[name] or name not in SIDES)]
    features = [name for name in others if is_numeric(columns[name]) and not _ROW_NUMBERS.fullmatch(name)]
    if spec.enveloped or matched.keys() & {*MARKS}:  # a tool's own columns differ between an insert and its delete
        features = [name for name in features if not _ABOUT_CHANGE.fullmatch(name)]
    if unreadable := [name for name in features if not is_unicode(name)]:
        raise InputError(f"the column name {listing(unreadable)} is not UTF-8: pass --charset, such as cp1252")
    spec = replace(spec, features=features)
    if not spec.feature_encoding.columns:
        if spec.label not in matched and spec.label not in readers[0].file.columns_for(spec):
            raise missing_columns([spec.label], list(columns), path)
        raise InputError(f"no other column is numeric (there are {listing(columns)}): see --features and --categorical")
    note = f"Features: {listing(spec.feature_encoding.columns)}."
    if left_out := [_with_example(name, columns[name]) for name in others if name not in features]:
        note += f" Left out: {', '.join(left_out[:_NAMES_SHOWN])}{', and more' * (len(left_out) > _NAMES_SHOWN)}."
    return spec, note


def _with_example(name: str, values: list[Any]) -> str:
    """The name of a column that is not a default feature, with the reason in brackets."""
    if _ROW_NUMBERS.fullmatch(name):
        return f"{quote(name)} (row numbers)"
    if _ABOUT_CHANGE.fullmatch(name):
        return f"{quote(name)} (about the change)"
    examples = (f"{quote(value)} is not a number" for value in values if not is_numeric([value]))
    return f"{quote(name)} ({next(examples, 'empty')})"


def _samples(readers: Sequence[Reader], sparse: bool) -> Iterator[Sample]:
    """Yields samples of the first few files' columns, or of all the input if it is `sparse`."""
    for reader in readers[: None if sparse else _FILES_SAMPLED]:
        sample = sample_of(first_records(reader))
        if isinstance(reader, ParquetFile):
            sample = {name: [0] if name in reader.numeric else sample.get(name, []) for name in reader.names}
        yield sample
    if sparse:  # a rare feature may first appear anywhere
        yield from further_samples([reader for reader in readers if reader.names is None], whole=True)


def _merge(columns: Sample, sample: Sample) -> None:
    """Adds a sample's values to `columns`. Names that differ only in spelling, as in their case, are one column."""
    spellings = {plain_name(name): name for name in columns}
    for spelt, values in sample.items():
        name = row_name(spelt).strip()
        kept = columns.setdefault(name if name in columns else spellings.get(plain_name(name), name), [])
        if is_numeric(kept) is None or len(kept) < 100:
            kept += [value for value in values if is_numeric([value]) is not None][:100]


def names_in(reader: Reader | None, sample: Sample, fields: Iterable[str]) -> list[str]:
    """A file's column names, and those `fields` that are paths into one of its lists, maps or MongoDB wrappers."""
    names = list((reader and reader.names) or sample)
    containers = reader.containers if isinstance(reader, ParquetFile) else frozenset()

    def is_inside(head: str, rest: str) -> bool:
        step, values = rest.partition(".")[0], sample.get(head)
        is_item = place_of(step) >= 0 and any(isinstance(value, list) for value in values or ())
        return head in containers or is_item or (values is not None and step in WRAPPERS)

    return names + [name for name in fields if any(is_inside(*cut) for cut in cuts(name)) and name not in names]


def with_items(spec: EventSpec, readers: Sequence[Reader], notes: list[str]) -> EventSpec:
    """Replaces each feature that names a list, a map or a struct by its items, and says so in `notes`."""
    first, own = readers[0], {*dict(spec.categorical), *dict(spec.hashed)}
    sample = {} if first.names else sample_of(first_records(first))
    _refuse_vectors(spec.features, names := list(first.names or sample))
    plain = first.names or [name for name, values in sample.items() if values]
    containers = {head for name in names for head, _ in cuts(name)}.difference(plain)
    containers |= {name for name, values in sample.items() if list in map(type, values)}
    containers |= first.containers if isinstance(first, ParquetFile) else set()
    items: dict[str, dict[str, None]] = {name: {} for name in spec.features if name in containers - own}
    for each in further_samples(readers, whole=spec.missing != "reject") if items else ():
        for name, values in each.items():
            for head in items.keys() & {name := row_name(name), *(head for head, _ in cuts(name))}:
                items[head] |= dict.fromkeys(path for value in values for path in _paths(name, value))
    if not (items := {name: found for name, found in items.items() if found}):
        return spec
    notes += [f"Reading {name!r} as {listing(found)}." for name, found in items.items()]
    return replace(spec, features=[each for name in spec.features for each in items.get(name, [name])])


def _paths(name: str, value: Any) -> list[str]:
    """The dotted paths of all single values inside a list or a map."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return [name]
    return [path for inner, item in leaves(value, f"{name}.") for path in _paths(inner, item)]


def _refuse_vectors(features: Sequence[str], names: Sequence[str]) -> None:
    """Raises an error if a feature is a vector of Spark ML.

    A sparse vector stores only the values that are not zero, so they would be read as the wrong features.
    """
    for head in (head for name in features for head in (name, *(head for head, _ in cuts(name)))):
        if all(f"{head}.{part}" in names for part in _SPARK_VECTOR):
            raise InputError(f"{head!r} is a vector of Spark's: save it as a list, with vector_to_array")


def with_reading(spec: EventSpec, readers: Sequence[Reader]) -> EventSpec:
    """Finds which texts in terms, such as `km/h`, are column names, and which columns hold 32- or 16-bit floats.

    In files without a header or a schema, it reads on until it has seen each term either as a column or as the fields
    that it is computed from.
    """
    if not has_open_reading(spec):
        return spec
    encoding, columns, floats = spec.feature_encoding, set[str](), dict[str, int]()

    def add_sample(reader: Reader | None, sample: Sample) -> None:
        names = [*dict.fromkeys(map(row_name, names_in(reader, sample, encoding.all_fields)))]
        matched = match_names(encoding.all_fields, names, (reader or readers[0]).file.path)
        columns.update(names, matched, reader.file.columns_for(spec) if reader else ())
        for field in encoding.thresholds:
            name = matched.get(field, field)
            if isinstance(reader, ParquetFile) and name in reader.short_floats:
                floats[field] = min(reader.short_floats[name], floats.get(field, 32))
            elif any(is_widened(value) for own in (name, f"after.{name}") for value in sample.get(own, ())):
                floats.setdefault(field, 32)

    for place, reader in enumerate(readers):
        is_sampled = place < _FILES_SAMPLED and (reader.names is None or encoding.thresholds)
        add_sample(reader, sample_of(first_records(reader)) if is_sampled else {})
    schemaless = [reader for reader in readers if reader.names is None]
    samples = further_samples(schemaless, whole=spec.missing != "reject" or bool(spec.table))
    while not columns.issuperset([*encoding.needs(columns), *encoding.label_factor.needs(columns)]):
        if (sample := next(samples, None)) is None:
            break
        add_sample(None, sample)
    return with_columns(spec, columns, floats)
