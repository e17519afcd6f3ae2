"""Debezium's change events, as inserts, updates and deletes that each count once."""

from __future__ import annotations

import datetime as dt
import hashlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import msgspec
import numpy as np

from sketchfit._events.assemble import UPDATE, Parsed
from sketchfit._events.columns import NOT_AN_OBJECT, from_records, lookup
from sketchfit._events.faults import Fault, Faults, quote
from sketchfit._events.formats.connect_types import Converters, converters_of, decimal_of, from_struct
from sketchfit._events.formats.json_events import parse_json
from sketchfit._events.limits import MAX_EVENT_BYTES
from sketchfit._events.origins import Events
from sketchfit._events.spec import DEFAULT_ID, EventSpec
from sketchfit._events.values.times import LATEST
from sketchfit._sketch.rows import DELETE, INSERT

_OPS = {"c": INSERT, "r": INSERT, "u": UPDATE, "d": DELETE}
_SIDES = {INSERT: {"after": ""}, DELETE: {"before": ""}, UPDATE: {"before": "before.", "after": "after."}}
_TABLE = ("name", "db", "schema", "table")
# PostgreSQL; MySQL and MariaDB; SQL Server and Db2; Oracle.
_POSITION = ("lsn", "file", "pos", "row", "commit_lsn", "change_lsn", "event_serial_no", "scn", "rs_id", "ssn")
_UNAVAILABLE = (
    "__debezium_unavailable_value",
    b"__debezium_unavailable_value",
    "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==",
)
_EPOCH = re.compile(r"1970-01-01(?:[T ]00:00(?::00(?:\.0+)?)?)?(?:Z|\+00:?00)?")
_ZERO = re.compile(rf"|AA==|\{{}}|0+(?:\.0*)?|[0-]{{36}}|00:00:00Z?|{_EPOCH.pattern}")
_CURE = "run ALTER TABLE ... REPLICA IDENTITY FULL (MySQL: binlog_row_image=FULL), and start from a new snapshot"
_WRAPPER = msgspec.json.Decoder(dict[str, msgspec.Raw])

Envelope = tuple[Any, Converters]


def json_envelope(message: bytes) -> Envelope:
    """A message without its schema/payload wrapper. The schema is most of it, and is parsed only when it is new."""
    if b'"payload"' in message and len(message) <= MAX_EVENT_BYTES:
        try:
            parts = _WRAPPER.decode(message)
        except (ValueError, RecursionError):
            parts = {}  # `parse_json` says why
        if "payload" in parts:
            return parse_json(bytes(parts["payload"])), _json_converters(bytes(parts.get("schema", b"null")))
    return (parse_json(message) if message else None), {}


@lru_cache(maxsize=16)
def _json_converters(schema: bytes) -> Converters:
    return converters_of(parse_json(schema))


def is_change(record: Any) -> bool:
    """Whether a message can only be Debezium's."""
    payload = record.get("payload", record) if isinstance(record, dict) else None
    if not isinstance(payload, dict) or payload.get("op") not in tuple(_OPS):
        return False
    return isinstance(payload.get("source"), dict) and ("before" in payload or "after" in payload)


@dataclass
class _Change:
    op: int = INSERT
    fields: Any = None
    """None for a message that changes nothing."""
    event_id: int = 0
    time: int = -1


class ChangeReader:
    """What it remembers between batches only ever leads to warnings, so no row depends on how input is split."""

    def __init__(self, spec: EventSpec) -> None:
        self._spec = spec
        self._scaled = {name: partial(decimal_of, scale=scale) for name, scale in dict(spec.decimal_scale).items()}
        self._key = {*(spec.id_field or (DEFAULT_ID,)), spec.key_field, spec.time_field}
        self._table: tuple[Any, ...] | None = None
        self._past_snapshot: set[str] = set()
        self._warnings: dict[str, str] = {}

    def parse(
        self, messages: Iterable[Any], unwrap: Callable[[Any], Envelope], origin: Events, faults: Faults
    ) -> Parsed:
        changes = []
        self._warnings = faults.warnings
        for event, message in enumerate(messages):
            envelope: Envelope = None, {}
            try:
                envelope = envelope if message is None else unwrap(message)
                changes.append(self._change(*envelope, origin.source))
            except Fault as fault:
                faults.add(event, fault.code, fault.reason)
                changes.append(self._refused(*envelope))
        columns = from_records([change.fields or {} for change in changes], self._spec.event_fields, faults)
        return Parsed(
            columns,
            origin,
            mirrors_table=True,
            ops=np.array([change.op for change in changes], dtype=np.int8),
            skipped=np.array([change.fields is None for change in changes], dtype=np.bool_),
            times=np.array([change.time for change in changes], dtype=np.int64) if self._spec.cumulative else None,
            event_ids=np.array([change.event_id for change in changes], dtype=np.uint64),
        )

    def whole_row(self, payload: Any, converters: Converters) -> dict[str, Any] | None:
        """All the columns of a change's row, as far as they can be read."""
        row = isinstance(payload, dict) and (payload.get("after") or payload.get("before"))
        if not isinstance(row, dict):
            return None
        values = {}
        for name, value in row.items():
            try:
                values[name] = self._converted(name, value, converters)
            except Fault:
                values[name] = None
        return values

    def _refused(self, payload: Any, converters: Converters) -> _Change:
        """What tells where a refused change belongs. An old row that is not whole has a made-up key and time."""
        if not isinstance(payload, dict):
            return _Change(fields={})
        source = payload.get("source")
        row = self.whole_row({"after": payload.get("after")}, converters)
        return _Change(fields=row or {}, time=_commit_time(source) if isinstance(source, dict) else -1)

    def _change(self, payload: Any, converters: Converters, stream: str) -> _Change:
        if payload is None:
            return _Change()
        if not isinstance(payload, dict):
            raise Fault(*NOT_AN_OBJECT)
        letter, source = payload.get("op"), payload.get("source")
        source = source if isinstance(source, dict) else {}
        if letter == "m":
            return _Change()
        if letter == "t":
            raise self._warn("truncate", "the table was truncated, but its rows stay in the models: start a new output")
        if not isinstance(letter, str) or letter not in _OPS:
            hint = "send whole envelopes, without ExtractNewRecordState" if letter is None else "see --format"
            raise Fault("bad_change", f"'op' is {quote(letter)}, not Debezium's c, r, u or d: {hint}")

        op, table = _OPS[letter], tuple(map(source.get, _TABLE))
        self._watch(letter, table, source.get("snapshot"), stream)
        fields: dict[str, Any] = {}
        for side, prefix in _SIDES[op].items():
            row = self._row(payload.get(side), side, converters)
            fields |= {prefix + name: value for name, value in row.items()}
        return _Change(op, fields, self._event_id(letter, table, source, fields), _commit_time(source))

    def _row(self, row: Any, side: str, converters: Converters) -> dict[str, Any]:
        if not isinstance(row, dict):
            if side == "before":
                raise self._warn("replica_identity", f"the change does not hold the old row: {_CURE}")
            raise Fault("bad_change", "the change has no row in 'after'")
        values = {}
        for name in self._spec.row_fields:
            value = lookup(row, name)
            if value in _UNAVAILABLE:
                raise self._warn("replica_identity", f"{name!r} is the placeholder for an unavailable value: {_CURE}")
            values[name] = self._converted(name, value, converters)
        if side == "before":
            self._check_whole(row, values)
        return values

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

    def _watch(self, letter: str, table: tuple[Any, ...], snapshot: Any, stream: str) -> None:
        if self._table is not None and table != self._table:
            self._warn("several_tables", "changes of several tables are mixed, so their ids must differ")
        self._table = table
        if letter == "r" and (stream in self._past_snapshot or snapshot == "incremental"):
            self._warn(
                "second_snapshot",
                "the table is being read again: a row counts twice unless this run has just read it, with the same "
                "values, in another snapshot. Start a new output from this snapshot on",
            )
        if letter != "r" or snapshot in ("last", "last_in_data_collection"):
            self._past_snapshot.add(stream)

    def _event_id(self, letter: str, table: tuple[Any, ...], source: dict[str, Any], fields: dict[str, Any]) -> int:
        """A snapshot that is begun again has another position, so its rows are known by their values alone."""
        position = () if letter == "r" else tuple(map(source.get, _POSITION))
        if position and position.count(None) == len(position):
            self._warn("missing_event_id", "some changes have no source position, so their redeliveries would count")
            return 0
        digest = hashlib.blake2b(ascii((letter, table, position, fields)).encode(), digest_size=8).digest()
        return int.from_bytes(digest, "little") or 1

    def _warn(self, code: str, message: str) -> Fault:
        self._warnings[code] = message
        return Fault(code, message)


def _commit_time(source: Mapping[str, Any]) -> int:
    milliseconds = source.get("commit_ts_ms") or source.get("ts_ms")
    return milliseconds * 1000 if isinstance(milliseconds, int) and 0 < milliseconds < LATEST // 1000 else -1


def _is_zero(value: Any) -> bool:
    if isinstance(value, dt.date):
        value = value.isoformat()
    if isinstance(value, dict):
        return all(_is_zero(part) for name, part in value.items() if name != "scale" and not isinstance(part, dict))
    return bool(_ZERO.fullmatch(value)) if isinstance(value, str) else not value or value == b"\0"
