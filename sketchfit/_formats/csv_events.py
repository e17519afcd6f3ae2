"""From records of delimited text to columns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sketchfit._formats import csv_scan
from sketchfit._formats.csv_scan import Dialect
from sketchfit._formats.spans import Spans
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.limits import MAX_EVENT_BYTES, TOO_LARGE

_QUOTINGS = {
    "double": "a backslash is an ordinary character",
    "backslash": "a backslash escapes quotes and delimiters",
    "single": "values stand in single quotes",
    "none": "quotes are ordinary characters",
}


def parse_csv(records: Spans, dialect: Dialect, width: int, wanted: Mapping[int, str]) -> tuple[Columns, Mask]:
    """The wanted columns as bytes, and which records have only empty fields."""
    cells, counts, filled = csv_scan.scan(records, dialect, list(wanted))
    empty, faults = filled == 0, Faults()
    faults.add_where(records.ends - records.starts > MAX_EVENT_BYTES, *TOO_LARGE)
    for record in np.flatnonzero(~empty & ((counts < width) | (filled > width))).tolist():
        count = counts[record]
        unclosed = "a quoted field is not closed before the next delimiter"
        reason = unclosed if count == csv_scan.BAD_QUOTE else f"the row has {count} fields, and the header has {width}"
        if other := _better_quoting(records[record], dialect, width):
            reason += f": if {_QUOTINGS[other]}, pass --quoting {other}"
        elif count > width:
            reason += f": quote the values that hold {dialect.delimiter!r}"
        faults.add(record, "bad_csv", reason)
    arrays = {name: csv_scan.gather(records.array, cells[place], dialect) for place, name in enumerate(wanted.values())}
    return Columns(len(records), arrays, faults), empty


def split_fields(record: bytes, dialect: Dialect) -> list[str]:
    """One record's fields, without the empty ones at its end."""
    one = Spans.of([record])
    cells, _, filled = csv_scan.scan(one, dialect, range(record.count(dialect.delimiter.encode()) + 1))
    fields = csv_scan.gather(one.array, cells[: max(filled[0], 0), 0].copy(), dialect).to_pylist()
    return [(field or b"").decode(errors="surrogateescape") for field in fields]


def _better_quoting(record: bytes, dialect: Dialect, width: int) -> str | None:
    if not any(mark in record for mark in b"\"'\\"):
        return None
    one = Spans.of([record])
    return next(
        (each for each in _QUOTINGS if csv_scan.scan(one, Dialect(dialect.delimiter, each), ())[1][0] == width), None
    )
