"""Decodes events that are already in memory, as another Beam job or a notebook has them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._changes.envelopes import record_envelope, split_canal_payload
from sketchfit._changes.file import nested
from sketchfit._changes.reader import ChangeReader
from sketchfit._changes.unread_marks import unread_marks_in_records
from sketchfit._events.batch import Decoded
from sketchfit._events.origins import RecordOrigin, arrow_records
from sketchfit._events.parsed import InputSource, Parsed
from sketchfit._events.spec import EventSpec
from sketchfit._input.assemble import assemble, with_date_zone
from sketchfit._values.columns import columns_of
from sketchfit._values.faults import Faults
from sketchfit._values.paths import is_named

_COLLECTION = InputSource(is_ordered=False, is_collection=True)


def decode_records(records: Any, spec: EventSpec) -> Decoded:
    """Decodes a list of dicts, an Arrow table or batch, or a DataFrame.

    Every record needs an id. In a file, a row's position can stand in for one, but a Beam collection has no order.
    """
    spec.require_features()
    if hasattr(records, "__arrow_c_stream__") and not hasattr(records, "iloc"):
        records = pa.table(records)
    parsed = _changes_in(records, spec) if spec.enveloped else _rows_in(records, spec)
    return with_date_zone(assemble(parsed, spec), parsed.columns, spec)


def _rows_in(records: Any, spec: EventSpec) -> Parsed:
    """Parses records that are plain rows."""
    columns, origin = columns_of(records, spec.event_fields), RecordOrigin("records", records)
    if columns.size:
        columns.faults.warnings |= unread_marks_in_records(
            records if isinstance(records, list) else origin.fetch([0]), spec
        )
    # An upsert keeps the stored value of a field that is left out. Only a dict can tell such a field from a null.
    can_leave_out = spec.upsert and isinstance(records, list)
    whole = [each if isinstance(each, Mapping) else {} for each in records] if can_leave_out else None
    return Parsed(columns, origin, records=whole, source=_COLLECTION)


def _changes_in(records: Any, spec: EventSpec) -> Parsed:
    """Parses records that are a database's changes in envelopes, such as Debezium's."""
    if hasattr(records, "iloc"):
        records = records.astype(object).where(records.notna(), None).to_dict("records")
    elif isinstance(records, pa.Table):
        records = arrow_records(records)
    records = [nested(dict(each) if isinstance(each, Mapping) else each) for each in records]
    if spec.format == "canal":
        records = [row for each in records for row in split_canal_payload(each)]
    origin = RecordOrigin("records", records)
    return ChangeReader(spec).parse(records, record_envelope, origin, Faults(), source=_COLLECTION)


def is_batch(element: Any) -> bool:
    """Whether an element holds several events, as a list, a DataFrame or an Arrow table does."""
    if isinstance(element, Sequence | np.ndarray):
        return not isinstance(element, str | bytes | bytearray) and not is_named(element)
    return element.ndim == 2 if hasattr(element, "iloc") else hasattr(element, "__arrow_c_stream__")
