"""The features of a run that names none."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._changes.change_file import ChangeFile
from sketchfit._events.dialects import MARKS
from sketchfit._events.names import is_unicode, match_names, missing_columns, plain_name, row_name
from sketchfit._events.spec import DEFAULT_ID, SIDES, EventSpec
from sketchfit._formats.files.first_records import Sample, first_records, further_samples, is_numeric, sample_of
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import Reader
from sketchfit._values.faults import listing, quote

_ROW_NUMBERS = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas and R write them
_ABOUT_CHANGE = re.compile(r"__.*|_commit_.*|_change_.*|_CHANGE_.*|METADATA\$.*")
_FILES_SAMPLED = 8
_NAMES_SHOWN = 12


def require_charset(reader: Reader) -> None:
    """For a file without usable events. In GBK and Shift JIS, a letter's second byte can be JSON's backslash."""
    records = first_records(reader.messages if isinstance(reader, ChangeFile) else reader, 20)
    if not all(is_unicode(each.decode(errors="surrogateescape")) for each in records if isinstance(each, bytes)):
        raise InputError(f"{reader.file.path} is not UTF-8: pass --charset, such as gbk, cp932 (Shift JIS) or cp1252")


def with_default_features(spec: EventSpec, readers: Sequence[Reader]) -> tuple[EventSpec, str]:
    """Takes the other numeric columns, in the order in which the input first names them. Also says which they are."""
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
    if spec.enveloped or matched.keys() & {*MARKS}:  # a delete would not cancel its row's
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
    if _ROW_NUMBERS.fullmatch(name):
        return f"{quote(name)} (row numbers)"
    if _ABOUT_CHANGE.fullmatch(name):
        return f"{quote(name)} (about the change)"
    examples = (f"{quote(value)} is no number" for value in values if not is_numeric([value]))
    return f"{quote(name)} ({next(examples, 'empty')})"


def _samples(readers: Sequence[Reader], sparse: bool) -> Iterator[Sample]:
    for reader in readers[: None if sparse else _FILES_SAMPLED]:
        sample = sample_of(first_records(reader))
        if isinstance(reader, ParquetFile):
            sample = {name: [0] if name in reader.numeric else sample.get(name, []) for name in reader.names}
        yield sample
    if sparse:  # a rare feature may first appear anywhere
        yield from further_samples([reader for reader in readers if reader.names is None], whole=True)


def _merge(columns: Sample, sample: Sample) -> None:
    spellings = {plain_name(name): name for name in columns}
    for spelt, values in sample.items():
        name = row_name(spelt).strip()
        kept = columns.setdefault(name if name in columns else spellings.get(plain_name(name), name), [])
        if is_numeric(kept) is None or len(kept) < 100:
            kept += [value for value in values if is_numeric([value]) is not None][:100]
