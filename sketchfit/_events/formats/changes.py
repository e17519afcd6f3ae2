"""A table's changes, from whichever envelope, as inserts, updates and deletes that each count once."""

from __future__ import annotations

import datetime as dt
import hashlib
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sketchfit._base.feature_names import parts_of
from sketchfit._events.columns import from_records
from sketchfit._events.faults import Fault, Faults
from sketchfit._events.formats.connect_types import Converters, decimal_of, from_struct
from sketchfit._events.formats.envelopes import READERS, Change, Envelope
from sketchfit._events.formats.keys import read_key
from sketchfit._events.lookout import look_at
from sketchfit._events.operations import TRUNCATE, UPDATE, marks_deletion
from sketchfit._events.origins import Events
from sketchfit._events.parsed import Parsed
from sketchfit._events.paths import NOT_AN_OBJECT, lookup
from sketchfit._events.spec import EventSpec
from sketchfit._events.values.spelling import text_of
from sketchfit._sketch.rows import DELETE, INSERT

_UNAVAILABLE = (
    "__debezium_unavailable_value",
    b"__debezium_unavailable_value",
    "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==",
)
_EPOCH = re.compile(r"1970-01-01(?:[T ]00:00(?::00(?:\.0+)?)?)?(?:Z|\+00:?00)?")
_ZERO = re.compile(rf"|AA==|\{{}}|0+(?:\.0*)?|[0-]{{36}}|00:00:00Z?|{_EPOCH.pattern}")
_LOG_ALL = "run ALTER TABLE ... REPLICA IDENTITY FULL (MySQL: binlog_row_image=FULL), and start from a new snapshot"
_CURE = f"pass --upsert, or {_LOG_ALL}"

Row = dict[str, Any]


@dataclass
class _Event:
    op: int = INSERT
    fields: Row | None = None
    """None for a message that changes nothing."""
    event_id: int = 0
    time: int = -1


class ChangeReader:
    """What it remembers between batches only ever leads to warnings, so no row depends on how input is split."""

    def __init__(self, spec: EventSpec) -> None:
        self._spec, self._read, self._defaults = spec, READERS[spec.format], dict(spec.default_value)
        self._scaled = {name: partial(decimal_of, scale=scale) for name, scale in dict(spec.decimal_scale).items()}
        self._key = {*spec.id_names, spec.key_field, *parts_of(spec.key_field or "", ","), spec.time_field}
        self._features = set(spec.feature_encoding.needs(()))
        self._table: tuple[Any, ...] | None = None
        self._past_snapshot: set[str] = set()
        self._warnings: dict[str, str] = {}

    def parse(
        self, messages: Iterable[Any], unwrap: Callable[[Any], Envelope], origin: Events, faults: Faults
    ) -> Parsed:
        spec, events, envelopes = self._spec, [], []
        self._warnings = faults.warnings
        for number, message in enumerate(messages):
            envelope = Envelope(None)
            try:
                envelope = envelope if message is None else unwrap(message)
                events.append(_Event() if envelope.payload is None else self._event(envelope, origin.source))
            except Fault as fault:
                faults.add(number, fault.code, fault.reason)
                events.append(self._refused(envelope))
            envelopes.append(envelope)
        faults.warnings |= look_at(next(filter(None, map(self.whole_row, envelopes)), {}), spec)
        keys, skipped = [each.key for each in envelopes], np.array([event.fields is None for event in events], np.bool_)
        return Parsed(
            from_records([event.fields or {} for event in events], spec.event_fields, faults),
            origin,
            mirrors_table=True,
            ops=np.array([event.op for event in events], dtype=np.int8),
            skipped=skipped,
            times=np.array([event.time for event in events], dtype=np.int64) if spec.cumulative else None,
            event_ids=np.array([event.event_id for event in events], dtype=np.uint64),
            key_of=(lambda event: read_key(keys[event])) if any(keys) else None,
            tombstones=skipped & np.array([each.payload is None for each in envelopes], np.bool_),
        )

    def whole_row(self, envelope: Envelope) -> Row | None:
        """All the columns of a change's row, as far as they can be read, and by the names that the options use."""
        with suppress(Fault):
            change = self._change(envelope)
            return self._whole(change.after or change.before, envelope)
        return None

    def _whole(self, row: Any, envelope: Envelope) -> Row | None:
        if not isinstance(row, dict):
            return None
        values: Row = {}
        for name in (*row, *self._defaults, *self._spec.row_fields, self._spec.sequence_field):
            if name and ((value := self._found(name, row, envelope)) is not None or name in row):
                if name not in row:
                    values.pop(name.removeprefix("data."), None)
                try:
                    values[name] = self._converted(name, value, envelope.converters)
                except Fault:
                    values[name] = None
        return values

    def _change(self, envelope: Envelope) -> Change:
        if not isinstance(envelope.payload, dict):
            raise Fault(*NOT_AN_OBJECT)
        return self._read(envelope.payload)

    def _refused(self, envelope: Envelope) -> _Event:
        """What tells where a refused change belongs. An old row that is not whole has a made-up key and time."""
        try:
            change = self._change(envelope)
        except Fault:
            return _Event(fields={})
        return _Event(fields=self._whole(change.after, envelope) or {}, time=change.time)

    def _event(self, envelope: Envelope, stream: str) -> _Event:
        change = self._change(envelope)
        if change.letter == "m":
            return _Event()
        self._watch(change, stream)
        if change.letter not in "dt" and not isinstance(change.after, dict):
            raise Fault("bad_change", "the change has no new row")
        if self._spec.upsert:
            return self._upsert(change, envelope)
        if change.letter == "t":
            cure = "start a new output, or follow it with --upsert"
            raise self._warn("truncate", f"the table was truncated, but its rows stay in the models: {cure}")

        old = self._old_row(change.before, envelope) if change.letter in "ud" else None
        new = self._row(change.after, envelope) if change.letter != "d" else None
        old, new = (
            None if self._is_deleted(whole) else row for whole, row in ((change.before, old), (change.after, new))
        )
        if (old is None or self._awaits_label(change.before)) and (new is None or self._awaits_label(change.after)):
            return _Event()
        op, fields = (UPDATE, _sided(old, new)) if old and new else (INSERT, new) if new else (DELETE, old)
        return _Event(op, fields, self._event_id(change, fields), change.time)

    def _upsert(self, change: Change, envelope: Envelope) -> _Event:
        spec, gone = (
            self._spec,
            change.letter in "dt" or self._is_deleted(change.after) or self._awaits_label(change.after),
        )
        row = change.before if change.letter == "d" else change.after
        row = row if isinstance(row, dict) else {}
        op, fields = (DELETE, self._ids(row, envelope)) if gone else (INSERT, self._row(row, envelope))
        if change.letter == "u" and isinstance(change.before, dict):
            old = self._ids(change.before, envelope)
            if gone:  # of its old id and its new, only the old can be in the model
                fields |= {name: value for name, value in old.items() if value is not None}
            elif any(fields[name] != value for name, value in old.items()):
                op, fields = UPDATE, _sided(old, fields)
        if name := spec.sequence_field:
            found = lookup(row, name)
            fields[name] = self._converted(
                name, lookup(envelope.payload, name) if found is None else found, envelope.converters
            )
        return _Event(TRUNCATE if change.letter == "t" else op, fields, time=change.time)

    def _ids(self, row: Row, envelope: Envelope) -> Row:
        return {
            name: self._converted(name, self._found(name, row, envelope), envelope.converters)
            for name in self._spec.id_names
        }

    def _old_row(self, row: Any, envelope: Envelope) -> Row:
        if not isinstance(row, dict):
            cure = _CURE if "before" in envelope.payload else "pass --upsert"
            raise self._warn("replica_identity", f"the change does not hold the old row: {cure}")
        self._check_whole(row, values := self._row(row, envelope))
        return values

    def _row(self, row: Row, envelope: Envelope) -> Row:
        values = {}
        for name in self._spec.row_fields:
            if (value := row.get(name)) is None:
                value = self._found(name, row, envelope)
                if value is None and name not in row and self._spec.label in row and name in self._features:
                    cure = f"if it was added later, with a default, pass --default_value {name}=VALUE"
                    self._warn("absent_column", f"some rows have no column {name!r}: {cure}")
            if value in _UNAVAILABLE:
                raise self._warn(
                    "replica_identity", f"{name!r} is the placeholder for an unavailable value: {_LOG_ALL}"
                )
            values[name] = self._converted(name, value, envelope.converters)
        return values

    def _found(self, name: str, row: Row, envelope: Envelope) -> Any:
        """A name may also be a path in the message, as `data.price` is. Canal's has an `id` that is not the row's."""
        if (value := lookup(row, name)) is not None or name in row:
            return value
        outer = {} if self._spec.format == "canal" and name == "id" else envelope.payload
        if self._spec.format != "debezium" or name == self._spec.sequence_field:
            value = lookup(outer | {"data": row}, name)
        return self._defaults.get(name) if value is None else value

    def _awaits_label(self, row: Row) -> bool:
        """A label that is absent, and not null, may be misspelt."""
        return row.get(self._spec.label.removeprefix("data."), "") is None

    def _is_deleted(self, row: Any) -> bool:
        name, value = self._spec.deletion
        return bool(name) and isinstance(row, dict) and marks_deletion(text_of(lookup(row, name)) or "", value)

    def _converted(self, name: str, value: Any, converters: Converters) -> Any:
        try:
            if isinstance(value, dict):
                return from_struct(value)
            convert = converters.get(name) or self._scaled.get(name)
            return convert(value) if convert else value
        except Fault as fault:
            raise Fault(fault.code, f"{name!r} {fault.reason}") from None

    def _check_whole(self, row: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        """Without a full identity, an old row is its key, nulls, and zeros or defaults in the NOT NULL columns."""
        time = values.get(self._spec.time_field or "")
        at_epoch = time is not None and _is_zero(time)
        blank = all(_is_zero(value) for name, value in row.items() if name not in self._key)
        if blank and (at_epoch or values[self._spec.label] is None or (self._spec.time_field and time is None)):
            raise self._warn("replica_identity", f"the old row holds only its key: {_CURE}")
        if blank or at_epoch:
            sign = "is dated 1970-01-01" if at_epoch else "holds only zeros beside its key"
            self._warn("replica_identity", f"an old row {sign}; unless the row really was so, {_CURE}")

    def _watch(self, change: Change, stream: str) -> None:
        if self._table is not None and change.table != self._table:
            self._warn("several_tables", "changes of several tables are mixed, so their ids must differ")
        self._table, is_read = change.table, change.letter == "r"
        if is_read and not self._spec.upsert and (stream in self._past_snapshot or change.snapshot == "incremental"):
            self._warn(
                "second_snapshot",
                "the table is being read again: a row counts twice unless this run has just read it, with the same "
                "values, in another snapshot. Start a new output from this snapshot on, or one with --upsert",
            )
        if not is_read or change.snapshot in ("last", "last_in_data_collection"):
            self._past_snapshot.add(stream)

    def _event_id(self, change: Change, fields: Row | None) -> int:
        """A snapshot that is begun again has another position, so its rows are known by their values alone."""
        position = () if change.letter == "r" else change.position
        if position and position.count(None) == len(position):
            self._warn(
                "missing_event_id", "some changes have no source position, so without --upsert a redelivery would count"
            )
            return 0
        digest = hashlib.blake2b(
            ascii((change.letter, change.table, position, fields)).encode(), digest_size=8
        ).digest()
        return int.from_bytes(digest, "little") or 1

    def _warn(self, code: str, message: str) -> Fault:
        self._warnings[code] = message
        return Fault(code, message)


def _sided(old: Row, new: Row) -> Row:
    return {f"{side}.{name}": value for side, row in (("before", old), ("after", new)) for name, value in row.items()}


def _is_zero(value: Any) -> bool:
    if isinstance(value, dt.date):
        value = value.isoformat()
    if isinstance(value, dict):
        return all(_is_zero(part) for name, part in value.items() if name != "scale" and not isinstance(part, dict))
    return bool(_ZERO.fullmatch(value)) if isinstance(value, str) else not value or value == b"\0"
