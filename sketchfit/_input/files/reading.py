"""Settles how terms are read, by the columns that the files have."""

from __future__ import annotations

from collections.abc import Sequence

from sketchfit._events.inspection import has_open_reading, with_columns
from sketchfit._events.names import match_names, row_name
from sketchfit._events.spec import EventSpec
from sketchfit._formats.files.first_records import Sample, first_records, further_samples, sample_of
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import Reader
from sketchfit._input.files.items import names_in
from sketchfit._values.short_floats import is_widened

_FILES_SAMPLED = 8


def with_reading(spec: EventSpec, readers: Sequence[Reader]) -> EventSpec:
    """Where events are sparse, it reads on until each term has its fields in one way or the other."""
    if not has_open_reading(spec):
        return spec
    encoding, columns, floats = spec.feature_encoding, set[str](), dict[str, int]()

    def look_at(reader: Reader | None, sample: Sample) -> None:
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
        look_at(reader, sample_of(first_records(reader)) if is_sampled else {})
    untold = [reader for reader in readers if reader.names is None]
    samples = further_samples(untold, whole=spec.missing != "reject" or bool(spec.table))
    while not columns.issuperset([*encoding.needs(columns), *encoding.label_factor.needs(columns)]):
        if (sample := next(samples, None)) is None:
            break
        look_at(None, sample)
    return with_columns(spec, columns, floats)
