"""Changes without `--upsert`, which must carry the old row that they take out of the models."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any

from sketchfit._base.feature_names import parts_of
from sketchfit._events.formats.change_rows import Row, RowEvent, RowReader, old_row_cure, sided
from sketchfit._events.formats.envelopes import Change, Envelope
from sketchfit._events.formats.redeliveries import EventIds
from sketchfit._events.operations import UPDATE
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.rows import DELETE, INSERT

_EPOCH = re.compile(r"1970-01-01(?:[T ]00:00(?::00(?:\.0+)?)?)?(?:Z|\+00:?00)?")
_ZERO = re.compile(rf"|AA==|\{{}}|0+(?:\.0*)?|[0-]{{36}}|00:00:00Z?|{_EPOCH.pattern}")


class OldRowReader:
    """Reads a change as an insert, a delete or both, and checks that its old row is whole."""

    def __init__(self, spec: EventSpec, rows: RowReader, ids: EventIds) -> None:
        self._spec, self._rows, self._ids = spec, rows, ids
        self._key = {*spec.id_names, spec.key_field, *parts_of(spec.key_field or "", ","), spec.time_field}
        self._label = spec.feature_encoding.label_factor

    def event(self, change: Change, envelope: Envelope) -> RowEvent:
        rows = self._rows
        if change.letter == "t":
            cure = "start a new output, or follow it with --upsert"
            raise rows.warn("truncate", f"the table was truncated or dropped, but its rows stay in the models: {cure}")
        old = self._old_row(change.before, envelope) if change.letter in "ud" else None
        new = rows.values(change.after, envelope) if change.letter != "d" else None
        old, new = None if rows.is_deleted(change.before) else old, None if rows.is_deleted(change.after) else new
        leaving = None if old is None or rows.awaits_label(change.before) else old
        entering = None if new is None or rows.awaits_label(change.after) else new
        if leaving is None and entering is None:
            return RowEvent()
        op, fields = (UPDATE, sided(old, new)) if old and new else (INSERT, new) if new else (DELETE, old)
        return RowEvent(op, fields, self._ids.of(change, envelope, fields, leaving, entering))

    def _old_row(self, row: Any, envelope: Envelope) -> Row:
        if not isinstance(row, dict):
            cure = old_row_cure(envelope)
            raise self._rows.warn("replica_identity", f"the change does not hold the old row: {cure}")
        self._check_whole(row, values := self._rows.values(row, envelope), envelope)
        return values

    def _check_whole(self, row: Mapping[str, Any], values: Mapping[str, Any], envelope: Envelope) -> None:
        """Without a full identity, an old row is its key, nulls, and zeros or defaults in the NOT NULL columns."""
        time = values.get(self._spec.time_field or "")
        at_epoch = time is not None and _is_zero(time)
        blank = all(_is_zero(value) for name, value in row.items() if name not in self._key)
        lacks_label = blank and any(values[name] is None for name in self._label.needs(row))
        if blank and (at_epoch or lacks_label or (self._spec.time_field and time is None)):
            raise self._rows.warn("replica_identity", f"the old row holds only its key: {old_row_cure(envelope)}")
        if blank or at_epoch:
            sign = "is dated 1970-01-01" if at_epoch else "holds only zeros beside its key"
            self._rows.warn(
                "replica_identity", f"an old row {sign}; unless the row really was so, {old_row_cure(envelope)}"
            )


def _is_zero(value: Any) -> bool:
    if isinstance(value, dt.date):
        value = value.isoformat()
    if isinstance(value, dict):
        return all(_is_zero(part) for name, part in value.items() if name != "scale" and not isinstance(part, dict))
    return bool(_ZERO.fullmatch(value)) if isinstance(value, str) else not value or value == b"\0"
