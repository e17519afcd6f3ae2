"""Inspects the start of an input to settle how terms are read. A term is a feature's text, such as `km/h` or `x>0.1`.

Two things depend on the input: whether a text like `km/h` is a column's name or arithmetic, and whether a column that
is compared with a threshold holds short (32- or 16-bit) floats, which cannot hold 0.1 exactly. The answers go into the
spec (the options for reading events), as the `reading` of its recipe for the features, which is called its encoding.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import pyarrow as pa

from sketchfit._events.spec import EventSpec
from sketchfit._terms.arithmetic import computed_in
from sketchfit._terms.parse import ORDINARY_NAME
from sketchfit._values.columns import Columns
from sketchfit._values.short_floats import is_widened

SAMPLE_RECORDS = 500


def has_open_reading(spec: EventSpec) -> bool:
    """Whether inspecting the input could still change how the spec's terms are read."""
    encoding = spec.feature_encoding
    is_open = not (encoding.reading.is_earlier or encoding.reading.has_seen_columns)
    return is_open and bool(encoding.thresholds or not all(map(ORDINARY_NAME.fullmatch, encoding.all_fields)))


def with_avro_floats(spec: EventSpec) -> EventSpec:
    """Adapts the spec of an Avro stream, by assuming that any field with a threshold may be a 32-bit float.

    A stream cannot be inspected beforehand. A spec that does not use Avro is returned as it is.
    """
    encoding = spec.feature_encoding
    if not (spec.avro_schema or spec.schema_registry) or encoding.reading.floats:
        return spec
    return replace(
        spec, _reading=replace(encoding.reading, floats=tuple((name, 32) for name in sorted(encoding.thresholds)))
    )


def with_first_rows(spec: EventSpec, columns: Columns, names: Collection[str]) -> EventSpec:
    """Adapts a spec to a sample of rows. `names` lists all of their columns, even those that the spec does not use."""
    floats = {
        name: 16 if columns.has_float16(name) else 32
        for name in spec.feature_encoding.thresholds
        if columns.has_float16(name) or _is_short(columns[name])
    }
    return with_columns(spec, {*columns.arrays, *names}, floats)


def _is_short(column: pa.Array) -> bool:
    """Whether a column holds 32-bit floats, by its type or by its first values."""
    return column.type == pa.float32() or any(map(is_widened, column[:SAMPLE_RECORDS].to_pylist()))


def with_columns(spec: EventSpec, columns: Collection[str], floats: Mapping[str, int]) -> EventSpec:
    """Adapts a spec to an input with these columns. `floats` gives the bits of those that hold short floats."""
    encoding = spec.feature_encoding
    texts, fields = "\n".join(encoding.texts), set(encoding.all_fields)

    def is_one_name(column: str) -> bool:
        """Whether this column's name holds an operator, and occurs in a term where it must be read as one name.

        In `2*km/h`, the column `km/h` is one name, unless there are also columns `km` and `h`.
        """
        pieces = [piece.strip() for piece in re.split("[-+/]", column)]
        return len(pieces) > 1 and column in texts and not all(piece in columns for piece in pieces)

    odd = (column for column in columns if not ORDINARY_NAME.fullmatch(column))
    names = {*encoding.reading.names, *(column for column in odd if column in fields or is_one_name(column))}
    # Events may leave fields out, so those so far may not show whether `price-usd` is one field or a subtraction. The
    # question stays open until every field that the arithmetic needs has been seen.
    needs = (name for each in encoding.factors[:-1] if computed_in(each) for name in each.needs(columns))
    has_seen = encoding.reading.has_seen_columns or all(name in columns for name in needs)
    reading = replace(encoding.reading, has_seen_columns=has_seen, names=tuple(sorted(names)))
    spec = replace(spec, _reading=reading)
    short = sorted((name, floats[name]) for name in spec.feature_encoding.thresholds if name in floats)
    return replace(spec, _reading=replace(reading, floats=tuple(short)))
