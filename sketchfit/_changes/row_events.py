"""Turns a change from a tool such as Debezium into the rows that it removes from the models and adds to them.

Without `--upsert`, the change must carry the old row. With that option, a row's id and its new values are enough.

An envelope is the message in which the tool wraps a change, and a dialect is one tool's way of writing those. A
change's `letter` is its operation: c for create, r for a read of the whole table, u for update, d for delete, and t for
truncate.

## Debezium and incomplete old rows

Without `REPLICA IDENTITY FULL`, a change's `before` lacks the old values. Unless you pass `--upsert`, an update or
delete is rejected as `replica_identity` if its `before`:

- is null, or has only the primary key and nulls;
- has only the primary key, zeros, and a `--time_field` of 1970-01-01. Debezium fills NOT NULL columns with such values;
- has a [placeholder](docs/reference/changes.md#debezium-and-long-values) in a field that the run uses. If only `after`
  has the placeholder, the value in `before` is used for it.

An old row with only one of those two signs, either all zeros or the time 1970-01-01, is accepted with a warning,
because a real row can look like that.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sketchfit._changes.connect_types import (
    list_with_placeholder,
)
from sketchfit._changes.envelopes import Change, Envelope
from sketchfit._changes.full_rows import full_rows_advice
from sketchfit._changes.operations import AMEND, SNAPSHOT, TRUNCATE, UPDATE
from sketchfit._changes.redeliveries import EventIds
from sketchfit._changes.row_values import Row, RowReader, old_row_advice
from sketchfit._changes.upsert.partial import ValueLayout
from sketchfit._changes.watches import ColumnWatch
from sketchfit._events.dialects import BEFORE_IMAGE, ENVELOPES
from sketchfit._events.names import plain_name
from sketchfit._events.spec import EventSpec, fields_in, sequence_names
from sketchfit._sketch.rows import DELETE, INSERT
from sketchfit._values.paths import cuts, lookup

_EPOCH = re.compile(r"1970-01-01(?:[T ]00:00(?::00(?:\.0+)?)?)?(?:Z|\+00:?00)?")
# The texts that stand for a type's zero. `AA==` is a zero byte in base64, and 36 zeros and hyphens are a UUID.
_ZERO = re.compile(rf"|AA==|\{{}}|0+(?:\.0*)?|[0-]{{36}}|00:00:00Z?|{_EPOCH.pattern}")

_OPS_WITH_NEW_ROW = {"c": INSERT, "r": SNAPSHOT, "u": AMEND}


@dataclass(slots=True)
class RowEvent:
    """What one message does to the models."""

    op: int = INSERT
    fields: Row | None = None
    """The fields of its rows, or None for a message that changes nothing."""
    event_id: int = 0
    awaits_label: bool = False
    """Whether the row's label is still null, so that it is not in the model yet."""
    left_out: Sequence[str] = ()
    """The fields that an update has left out, whose stored values are kept."""


def _before_and_after(old: Row, new: Row) -> Row:
    """Merges two rows into one dict, with their names prefixed by `before.` and `after.`."""
    return {f"{side}.{name}": value for side, row in (("before", old), ("after", new)) for name, value in row.items()}


class OldRowReader:
    """Reads changes without `--upsert`, each as an insert, a delete or both, and checks that old rows are whole."""

    def __init__(self, spec: EventSpec, rows: RowReader, ids: EventIds) -> None:
        self._spec, self._rows, self._ids = spec, rows, ids
        self._key = {*spec.id_names, spec.key_field, *fields_in(spec.key_field), spec.time_field}
        self._label = spec.feature_encoding.label_factor

    def event(self, change: Change, envelope: Envelope) -> RowEvent:
        """What a change does to the models. A row that `--delete_when` marks as deleted counts as absent."""
        rows = self._rows
        if change.letter == "t":
            cure = "start a new output, or follow it with --upsert"
            raise rows.refusal(
                "truncate", f"the table was truncated or dropped, but its rows stay in the models: {cure}"
            )
        old = self._old_row(change.before, envelope) if change.letter in "ud" else None
        new = rows.values(change.after, envelope) if change.letter != "d" else None
        old, new = None if rows.is_deleted(change.before) else old, None if rows.is_deleted(change.after) else new
        leaving = None if old is None or rows.awaits_label(change.before) else old
        entering = None if new is None or rows.awaits_label(change.after) else new
        if leaving is None and entering is None:
            return RowEvent()
        op, fields = (UPDATE, _before_and_after(old, new)) if old and new else (INSERT, new) if new else (DELETE, old)
        return RowEvent(op, fields, self._ids.of(change, envelope, fields, leaving, entering))

    def _old_row(self, row: Any, envelope: Envelope) -> Row:
        """The values of a change's old row. Raises a `Fault` if the row is missing or incomplete."""
        if not isinstance(row, dict):
            cure = old_row_advice(envelope)
            raise self._rows.refusal("replica_identity", "the change does not hold the old row: " + cure)
        self._check_whole(row, values := self._rows.values(row, envelope), envelope)
        return values

    def _check_whole(self, row: Mapping[str, Any], values: Mapping[str, Any], envelope: Envelope) -> None:
        """Refuses an old row that holds only its primary key, and warns of one that looks as if it might.

        Without a full replica identity, an old row is its key, nulls, and zeros or defaults in the NOT NULL columns.
        """
        time = values.get(self._spec.time_field or "")
        at_epoch = time is not None and _is_zero(time)
        blank = all(_is_zero(value) for name, value in row.items() if name not in self._key)
        lacks_label = blank and any(values[name] is None for name in self._label.needs(row))
        if blank and (at_epoch or lacks_label or (self._spec.time_field and time is None)):
            raise self._rows.refusal("replica_identity", "the old row holds only its key: " + old_row_advice(envelope))
        if blank or at_epoch:
            sign = "is dated 1970-01-01" if at_epoch else "holds only zeros beside its key"
            self._rows.warn(
                "replica_identity", f"an old row {sign}; unless the row really was so, " + old_row_advice(envelope)
            )


def _is_zero(value: Any) -> bool:
    """Whether a value is null, or the default that a database gives to its type, such as 0, "" or 1970-01-01."""
    if isinstance(value, dt.date):
        value = value.isoformat()
    if isinstance(value, dict):
        return all(_is_zero(part) for name, part in value.items() if name != "scale" and not isinstance(part, dict))
    return bool(_ZERO.fullmatch(value)) if isinstance(value, str) else not value or value == b"\0"


class UpsertReader:
    """Reads changes for `--upsert`, each as its row's new state, and notes the fields whose stored values stay."""

    def __init__(self, spec: EventSpec, rows: RowReader, remembered: dict[str, str]) -> None:
        self._spec, self._rows, self._dialect = spec, rows, ENVELOPES[spec.format]
        self._layout, self._sequence = ValueLayout(spec), sequence_names(spec)
        self._needed, self._columns = set(self._layout.fields(())), ColumnWatch(spec, remembered)

    def event(self, change: Change, envelope: Envelope) -> RowEvent:
        """What a change does to the stored row of its id. Its `op` is UPDATE only if the id itself has changed."""
        row = change.before if change.letter == "d" else change.after
        row, is_update = row if isinstance(row, dict) else {}, change.letter == "u"
        may_lack = is_update and not self._dialect.sends_all_columns
        if change.letter in "dt" or self._rows.is_deleted(row):
            event = RowEvent(TRUNCATE if change.letter == "t" else DELETE, fields := self._rows.ids(row, envelope))
        else:
            event = RowEvent(_OPS_WITH_NEW_ROW[change.letter], fields := self._rows.values(row, envelope, may_lack))
            left_out = self._left_out(change, envelope) if may_lack else []
            if not self._dialect.sends_all_columns:
                self._rows.warnings |= self._columns.warnings(change, left_out)
            event.awaits_label = self._rows.awaits_label(row)
            event.left_out = left_out + self._null_arrays(change, envelope) if is_update else []
        if is_update and isinstance(change.before, dict):
            old = self._rows.ids(change.before, envelope)
            if event.op == DELETE:  # the update marks the row as deleted, and the model knows it by its old id
                fields |= {name: value for name, value in old.items() if value is not None}
            elif any(fields[name] != value for name, value in old.items()):
                event.op, event.fields = UPDATE, (fields := _before_and_after(old, fields))
        if is_update and self._dialect.has_before_image:
            fields |= self._old_ids(row, envelope, fields)
        for name in self._sequence:
            found = lookup(envelope.payload, name) if (found := lookup(row, name)) is None else found
            if found is not None:
                fields[name] = self._rows.converted(name, found, envelope.converters)
        return event

    def _old_ids(self, row: Row, envelope: Envelope, new: Row) -> Row:
        """The id fields that AWS DMS gives for the row before an update. A field that it omits has not changed."""
        image = {name.removeprefix(BEFORE_IMAGE): own for name, own in row.items() if name.startswith(BEFORE_IMAGE)}
        for name, part in envelope.payload.items():
            if name not in (self._dialect.new, "metadata") and isinstance(part, dict):
                image |= part
        known = {plain_name(name): value for name, value in image.items() if value is not None}
        old = {name: known.get(plain_name(name.removeprefix("data.")), new[name]) for name in self._spec.id_names}
        return {BEFORE_IMAGE + name: value for name, value in old.items()} if known else {}

    def _left_out(self, change: Change, envelope: Envelope) -> list[str]:
        """The model's fields that an update leaves out.

        A column is always sent whole, so a path such as `order.total` is left out only if `order` is.
        """
        if (row := change.after).keys() >= self._needed:
            return []

        def is_sent(name: str) -> bool:
            paths = (name, name.removeprefix("data."), *(head for head, _ in cuts(name)))
            is_in_row = any(path in row for path in paths)
            return is_in_row or name in self._rows.constants or self._rows.outside(name, row, envelope) is not None

        return self._layout.left_out([name for name in self._layout.fields(row) if not is_sent(name)], is_sent)

    def _null_arrays(self, change: Change, envelope: Envelope) -> list[str]:
        """The model's fields that are items of a null array, if that null may only mean that the array is unchanged.

        Debezium sends a long, unchanged PostgreSQL array of some types as null (see `placeholders.py`).
        """
        names = [
            name
            for name, column in self._rows.arrays.items()
            if change.after.get(column, ()) is None and envelope.converters.get(column) is not list_with_placeholder
        ]
        if not names or change.before is not None or lookup(envelope.payload, "source.connector") != "postgresql":
            return []
        doubt = "which is also how Debezium sends an unchanged long array, so the stored values are kept"
        column = self._rows.arrays[names[0]]
        cure = f"if it is ever set to null, {full_rows_advice(envelope.payload)}"
        self._rows.warn("null_array", f"{column!r} is null in some updates, {doubt}: {cure}")
        return names
