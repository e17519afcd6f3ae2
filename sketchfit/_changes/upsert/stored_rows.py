"""What a rejection shows of a row whose event is no longer at hand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sketchfit._base.times import format_instant
from sketchfit._events.batch import EventBatch
from sketchfit._events.origins import EventOrigin, EventPosition
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.rows import DELETE


@dataclass
class StoredRows(EventOrigin):
    """Each row of the batch is an event."""

    batch: EventBatch
    spec: EventSpec
    source = "upsert"

    def position(self, event: int) -> EventPosition:
        return {"id_hash": f"{self.batch.rows.ids[event]:016x}"}

    def fetch(self, events: list[int]) -> Sequence[Any]:
        return [self._event(event) for event in events]

    def _event(self, event: int) -> dict[str, Any]:
        (key, time), rows, spec = self.batch.place_of(event), self.batch.rows, self.spec
        row: dict[str, Any] = {"op": "delete" if rows.signs[event] == DELETE else "insert"}
        row |= {} if time is None else {spec.time_field or "time": format_instant(time)}
        row |= {spec.label: float(rows.targets[event])} | ({spec.key_field: key} if spec.key_field else {})
        return row | dict(zip(spec.feature_names, rows[event : event + 1].features[0].tolist(), strict=True))
