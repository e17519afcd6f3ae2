"""Events that are already in memory, as another Beam job or a notebook has them."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from transforms.events.assemble import Parsed, assemble
from transforms.events.batch import Decoded
from transforms.events.columns import columns_of
from transforms.events.origins import RecordOrigin
from transforms.events.spec import EventSpec

__all__ = ["decode_records"]


def decode_records(records: Any, spec: EventSpec, source: str = "records") -> Decoded:
    """Decodes a list of dicts, an Arrow table or batch, or a DataFrame.

    Every record needs an id: a collection has no order, so there is no place that could stand in for one.
    """
    spec.require_features()
    if hasattr(records, "__arrow_c_stream__") and not hasattr(records, "iloc"):
        records = pa.table(records)
    return assemble(Parsed(columns_of(records, spec.event_fields), RecordOrigin(source, records)), spec)
