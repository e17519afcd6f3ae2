"""Reads a split, which is the range of one file that one worker reads."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sketchfit._changes.operations import soft_deletes
from sketchfit._changes.unread_marks import unread_marks_in_columns, unread_marks_in_json
from sketchfit._events.batch import Decoded
from sketchfit._events.parsed import InputSource, Parsed
from sketchfit._events.spec import SIDES, EventSpec
from sketchfit._formats.files.json_file import JsonFile
from sketchfit._formats.files.reader import FileRange, Reader
from sketchfit._formats.files.text import TextOrigin
from sketchfit._input.assemble import assemble
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.spelling import MISSING_MARKS, plain_spelling
from sketchfit._values.text import as_text, parse_distinct

BATCH_ROWS = 2**16
_BATCH_VALUES = 2**21  # wide rows come in smaller batches, of about this many values
_SPARK_JOB_ID = re.compile(r"(?<=^part-[0-9]{5}-)[0-9a-f-]{36}")  # shared by the files of one write


@dataclass(frozen=True)
class Split:
    """A range of one file, with what was found out before the run about how to read it."""

    reader: Reader
    file_range: FileRange
    identity: str
    """The file's name and a hash of its start. A row without an id gets one from this and its position."""
    aliases: Mapping[str, str]
    """The file's name for each field that it spells differently from the options."""
    decimal: str
    """The file's decimal mark: `point`, `comma` or `auto`."""
    watched: tuple[str, ...] = ()
    """Columns that no option names, but whose names suggest that they mark deletions. They are read only to warn."""
    gone_levels: Mapping[str, tuple[frozenset[str], str]] = field(default_factory=dict)
    """Maps a categorical column to the values whose rows are all deleted, and to its baseline (its first level).

    Those values are read as the baseline, where their inserts and deletes still cancel.
    """
    is_export: bool = False
    """Whether the file is an export of a table whose later changes come in envelopes, such as Debezium's."""
    time: int | None = None
    """The time of every row, if the options name no time field."""

    @property
    def nbytes(self) -> int:
        return self.file_range.nbytes

    def fields(self, spec: EventSpec) -> dict[str, str]:
        """Maps the file's name for each field to the name in the options."""
        return {self.aliases.get(name, name): name for name in spec.event_fields}

    def assemble(self, parsed: Parsed, spec: EventSpec) -> Decoded:
        """Decodes parsed events, after applying `aliases` and `gone_levels` and adding any columns in the file's path.

        A path such as `shop=north/part-0.csv` gives all of its rows the column `shop`.
        """
        columns, fields = parsed.columns, self.fields(spec)
        unread = {name: array for name, array in columns.arrays.items() if name not in fields}
        columns.faults.warnings |= unread_marks_in_columns(unread, spec)
        if isinstance(self.reader, JsonFile) and isinstance(parsed.origin, TextOrigin):
            found = unread_marks_in_json(parsed.origin.events, spec)
            columns.faults.warnings |= {name: text for name, text in found.items() if name not in fields}
        columns.arrays = {fields[name]: array for name, array in columns.arrays.items() if name in fields}
        columns.constants = self.reader.file.columns_for(spec)
        for column, (gone, baseline) in self.gone_levels.items():
            for name in (name for name in (column, *(f"{side}.{column}" for side in SIDES)) if name in columns.arrays):
                texts = as_text(columns[name], column, columns.faults)
                is_gone = parse_distinct(texts, partial(_is_among, gone), np.bool_, column, columns.faults)[0]
                columns.arrays[name] = pc.if_else(is_gone, baseline, texts)
        file = self.reader.file
        export = job[0] if (job := _SPARK_JOB_ID.search(file.path.rpartition("/")[2])) else self.identity
        source = InputSource(self.identity, is_snapshot=file.is_full_load, export=export)
        if self.is_export:
            parsed = _as_table_rows(parsed, spec)
        if self.time is not None:
            parsed = replace(parsed, messages=replace(parsed.messages, times=np.full(columns.size, self.time)))
        return assemble(replace(parsed, source=source), spec)


def _as_table_rows(parsed: Parsed, spec: EventSpec) -> Parsed:
    """Leaves out the exported rows that have no label yet or are soft-deleted, without rejecting them.

    That is how the same rows would be treated if they came as changes to the table.
    """
    columns, known = parsed.columns.with_own_faults(), parsed.messages
    labels = spec.feature_encoding.label_factor.needs(columns.given)
    awaiting = np.any([_is_blank(columns, name) for name in labels], axis=0) & ~parsed.columns.faults.mask(columns.size)
    if spec.upsert:
        return replace(parsed, messages=replace(known, awaiting=awaiting))
    skipped = awaiting if known.skipped is None else awaiting | known.skipped
    return replace(parsed, messages=replace(known, skipped=skipped | soft_deletes(columns, spec)))


def _is_blank(columns: Columns, name: str) -> Mask:
    """Marks the events in which a field is missing."""
    return parse_distinct(as_text(columns[name], name, columns.faults), _unless_missing, np.bool_, name, Faults())[1]


def _unless_missing(text: str) -> bool | None:
    """Returns True for a text that is a value, and None for one that marks a missing value, such as `NA`."""
    return None if plain_spelling(text) in MISSING_MARKS else True


def _is_among(levels: frozenset[str], text: str) -> bool:
    return plain_spelling(text) in levels


def read_splits(splits: Iterable[Split], spec: EventSpec) -> Iterator[Decoded]:
    return (decoded for split in splits for decoded in read_split(split, spec))


def read_split(split: Split, spec: EventSpec) -> Iterator[Decoded]:
    """Reads a split in batches, and yields the rows and rejections of each."""
    # Sparse rows allow larger batches, unless they become dense to be grouped by key or window, or stored for upserts.
    stays_sparse = spec.feature_encoding.is_sparse and not (spec.key_field or spec.time_field or spec.upsert)
    values = _BATCH_VALUES * (4 if stays_sparse else 1)
    rows = min(BATCH_ROWS, values // (len(spec.feature_names) + len(spec.row_fields)))
    spec = replace(spec, decimal=split.decimal)
    for parsed in split.reader.parse(split.file_range, [*split.fields(spec), *split.watched], rows):
        yield split.assemble(parsed, spec)
