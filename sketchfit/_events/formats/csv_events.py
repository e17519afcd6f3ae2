"""From records of delimited text to columns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sketchfit._events.columns import Columns
from sketchfit._events.faults import Faults, Mask
from sketchfit._events.formats import csv_scan
from sketchfit._events.formats.spans import Spans
from sketchfit._events.limits import MAX_EVENT_BYTES, TOO_LARGE


def parse_csv(records: Spans, delimiter: str, width: int, wanted: Mapping[int, str]) -> tuple[Columns, Mask]:
    """The wanted columns as bytes, and which records have only empty fields."""
    cells, counts, filled = csv_scan.scan(records, delimiter, list(wanted))
    empty, faults = filled == 0, Faults()
    faults.add_where(records.ends - records.starts > MAX_EVENT_BYTES, *TOO_LARGE)
    faults.add_where(counts == csv_scan.BAD_QUOTE, "bad_csv", "a quoted field is not closed before the next delimiter")
    for record in np.flatnonzero(~empty & ((counts < width) | (filled > width))):
        hint = f": quote the values that hold {delimiter!r}" if counts[record] > width else ""
        faults.add(record, "bad_csv", f"the row has {counts[record]} fields, and the header has {width}{hint}")
    arrays = {name: csv_scan.gather(records.array, cells[place]) for place, name in enumerate(wanted.values())}
    return Columns(len(records), arrays, faults), empty


def split_fields(record: bytes, delimiter: str) -> list[str]:
    """One record's fields, without the empty ones at its end."""
    one = Spans.of([record])
    cells, _, filled = csv_scan.scan(one, delimiter, range(record.count(delimiter.encode()) + 1))
    fields = csv_scan.gather(one.array, cells[: max(filled[0], 0), 0].copy()).to_pylist()
    return [(field or b"").decode(errors="surrogateescape") for field in fields]
