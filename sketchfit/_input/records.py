"""Events that are already in memory, as another Beam job or a notebook has them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._changes.unread_marks import look_at_records
from sketchfit._events.batch import Decoded
from sketchfit._events.origins import RecordOrigin
from sketchfit._events.parsed import Parsed
from sketchfit._events.rows import time_reader
from sketchfit._events.spec import EventSpec
from sketchfit._input.assemble import assemble
from sketchfit._values.columns import columns_of
from sketchfit._values.paths import is_named


def decode_records(records: Any, spec: EventSpec) -> Decoded:
    """Decodes a list of dicts, an Arrow table or batch, or a DataFrame.

    Every record needs an id: a collection has no order, so there is no place that could stand in for one.
    """
    spec.require_features()
    if hasattr(records, "__arrow_c_stream__") and not hasattr(records, "iloc"):
        records = pa.table(records)
    columns, origin = columns_of(records, spec.event_fields), RecordOrigin("records", records)
    if columns.size:
        columns.faults.warnings |= look_at_records(records if isinstance(records, list) else origin.fetch([0]), spec)
    decoded = assemble(Parsed(columns, origin), spec)
    times = (columns[side + spec.time_field] for side in ("", "after.")) if spec.time_field else ()
    if any(map(time_reader(spec).has_dates, times)):
        zone = spec.date_timezone or ("UTC" if spec.time_unit == "d" else spec.timezone)
        return replace(decoded, batch=replace(decoded.batch, dates_in=zone))
    return decoded


def is_batch(element: Any) -> bool:
    """Whether it holds several events, as a list, a DataFrame or an Arrow table does."""
    if isinstance(element, Sequence | np.ndarray):
        return not isinstance(element, str | bytes | bytearray) and not is_named(element)
    return element.ndim == 2 if hasattr(element, "iloc") else hasattr(element, "__arrow_c_stream__")
