"""Reads envelopes, which are the messages in which tools such as Debezium wrap a table's changes.

Each envelope becomes a `Change`, by the rules of its tool in `_events/dialects.py`.

## Envelopes

Some tools wrap each row in a message, called an envelope. In files their format is detected. For a topic, pass it as
`--format`. Most envelopes have the change's position in the database's log, by which sketchfit orders changes and
recognises one that was delivered twice.

| `--format` | Row | Old values | Position |
| --- | --- | --- | --- |
| `debezium` | `after` | `before` | In `source` |
| `maxwell` | `data` | `old` | `position`, with `output_binlog_position=true` |
| `canal` | Each in `data` | `old` | Only TiCDC's `_tidb.commitTs`, with `enable-tidb-extension=true` |
| `goldengate` (JSON) | `after` | `before` | `pos` |
| `dms` (Kafka, Kinesis) | `data` | Only the id | `metadata.stream-position`, for redeliveries but not for order |

Canal itself sends no position, so prefer `--upsert` with it. DMS needs `--upsert`.

Options name the row's own columns, as in `--label returned`, which also finds `RETURNED`. Except with Debezium, a name
that the row lacks is looked up in the envelope, so `table` and `data.returned` work too. Schema and control messages
are skipped. Null labels, soft deletes and new columns are treated [as for
Debezium](docs/reference/changes.md#debezium-messages).

With Maxwell, Canal and DMS, a dropped table counts as truncated. Maxwell sends no truncates, and reports dropped tables
only with `output_ddl`. A statement that moves rows without events, such as `DROP PARTITION`, `DROP DATABASE` or
`RENAME TABLE`, or that renames a column of the model, gets a warning only if the input has its SQL.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import msgspec

from sketchfit._changes.connect_types import Converters, converters_of, types_of
from sketchfit._changes.tables import name_fields
from sketchfit._events.dialects import DEBEZIUM_POSITION, ENVELOPES, FLATTENED, ChangeDialect, EnvelopeDialect
from sketchfit._events.spec import EventSpec, change_rules
from sketchfit._formats.json_events import parse_json
from sketchfit._values.faults import Fault, quote
from sketchfit._values.limits import MAX_EVENT_BYTES
from sketchfit._values.paths import lookup
from sketchfit._values.spelling import TRUTHS
from sketchfit._values.time_text import LATEST
from sketchfit._values.times import TimeReader

_WRAPPER = msgspec.json.Decoder(dict[str, msgspec.Raw])
_NON_WRAPPER_FIELDS = {"__op", "__deleted", "data"}  # beside these, `payload` is an ordinary field
_TRANSACTION_FIELDS = {"status", "id", "ts_ms", "event_count", "data_collections"}


class Envelope(NamedTuple):
    """A change message, without any wrapper of Kafka Connect or kcat.

    Its `converters` decode the columns that its schema encodes specially, such as decimals and times.
    """

    payload: Any
    """The change itself, or None for a tombstone, which is a message without a value."""
    converters: Converters = MappingProxyType({})
    key: bytes | None = None
    """The message's key, if the topic or its export to a file has one."""
    types: Mapping[str, str] = MappingProxyType({})
    """A description of each column's type, if the message has a schema."""

    @staticmethod
    def of(schema: Any) -> Envelope:
        """An envelope with this schema's converters and no payload. `around` copies it for each message."""
        return Envelope(None, converters_of(schema), None, types_of(schema))

    def around(self, payload: Any) -> Envelope:
        """A copy of the envelope with this payload."""
        return Envelope(payload, self.converters, self.key, self.types)


class Change(NamedTuple):
    """One change to a table's row, in the same form for every tool."""

    letter: str
    """The operation: c(reate), r(ead by a table's snapshot), u(pdate), d(elete), t(runcate), or m for no change."""
    before: Any = None
    after: Any = None
    table: str = ""
    time: int = -1
    """The time of the commit in microseconds, or -1 if it is not known."""
    sent: int = -1
    """The time at which the tool sent the change, or -1 if it is not known."""


def json_envelope(message: bytes) -> Envelope:
    """Parses a JSON message, and removes any wrapper of Kafka Connect or kcat.

    Connect's wrapper is mostly its schema, which is parsed only when it is new.
    """
    if b'"payload"' in message and len(message) <= MAX_EVENT_BYTES:
        try:
            parts = _WRAPPER.decode(message)
        except (ValueError, RecursionError):
            parts = {}  # `parse_json` says why
        if "payload" in parts and not parts.keys() & _NON_WRAPPER_FIELDS:
            payload = parse_json(bytes(parts["payload"]))
            if "offset" not in parts:
                return _of_json_schema(bytes(parts.get("schema", b"null"))).around(payload)
            key = parse_json(bytes(parts.get("key", b"null")))
            inner = json_envelope(_as_bytes(payload)) if isinstance(payload, str) else Envelope(payload)
            return inner._replace(key=None if key is None else _as_bytes(key))
    return Envelope(parse_json(message) if message else None)


def record_envelope(record: Any) -> Envelope:
    """Removes any wrapper of Kafka Connect or kcat from a message that has been parsed already."""
    if isinstance(record, dict) and "payload" in record and not record.keys() & _NON_WRAPPER_FIELDS:
        return json_envelope(json.dumps(record, default=str).encode())
    return Envelope(record)


def _as_bytes(value: Any) -> bytes:
    return value.encode(errors="surrogateescape") if isinstance(value, str) else msgspec.json.encode(value)


@lru_cache(maxsize=16)
def _of_json_schema(schema: bytes) -> Envelope:
    return Envelope.of(parse_json(schema))


def format_of(records: Iterable[Any]) -> str | None:
    """The `--format` of the envelopes that these messages are in, or None if that is not clear."""
    formats = {_format_of(record) for record in records if isinstance(record, Mapping)}
    return "debezium" if "debezium" in formats else formats.pop() if len(formats) == 1 else None


def _payload_of(message: Mapping[str, Any]) -> Any:
    """A parsed message without its wrapper, if it has one."""
    payload = message.get("payload", message)
    if isinstance(payload, str) and "offset" in message:
        with suppress(Fault):
            payload = json_envelope(_as_bytes(payload)).payload
    return payload


def _format_of(message: Any) -> str | None:
    """The `--format` that one message's fields suggest, or None."""
    if not isinstance(payload := _payload_of(message), Mapping):
        return None
    if payload.get("op") in ("c", "r", "u", "d") and isinstance(payload.get("source"), dict):
        return "debezium" if "before" in payload or "after" in payload else None
    if _is_debezium_notice(payload) and len(payload) > 1:
        return "debezium"
    if payload is not message and ("__op" in payload or "__deleted" in payload):
        return "debezium"
    kind = str(payload.get("type"))
    if "isDdl" in payload or (isinstance(payload.get("data"), list) and kind.lower() in ("insert", "update", "delete")):
        return "canal"
    if isinstance(about := payload.get("metadata"), dict) and "record-type" in about:
        return "dms"
    if "op_type" in payload and any(isinstance(payload.get(side), dict) for side in ("before", "after")):
        return "goldengate"
    return "maxwell" if kind in ENVELOPES["maxwell"].words and payload.keys() & {"data", "database"} else None


def read_change(payload: dict[str, Any], spec: EventSpec) -> Change:
    """Reads the change in a message of one row. A message of several rows must go through `split_canal_message`."""
    if (dialect := ENVELOPES[spec.format]) is ENVELOPES["debezium"]:
        if _is_flattened(payload):
            if _is_debezium_notice(payload):
                return Change("m", table=_changed_table(payload))
            return _flattened(payload, spec)
        if isinstance(payload.get("source"), str):
            payload["source"] = _unpacked(payload["source"])
    kind = lookup(payload, dialect.mark)
    if (letter := dialect.words.get(str(kind).lower())) is None:
        if any(lookup(payload, name) == value for name, value in dialect.control.items()):
            return Change("m", table=_table(payload, dialect, spec))
        words = ", ".join(word for word, own in dialect.words.items() if own in "crud")
        raise Fault("bad_change", f"{dialect.mark!r} is {quote(kind)}, and not one of {words}: see --format")
    for flag in dialect.incomplete:
        if lookup(payload, flag):
            raise Fault("bad_change", f"{flag!r} is set, so the message has only the row's key: allow larger messages")
    time = _first_time(payload, dialect.times, dialect.time_unit)
    sent = _time_sent(payload, dialect) if spec.upsert else -1
    return Change(letter, *_rows(payload, letter, dialect), _table(payload, dialect, spec), time, sent)


def identity_of(payload: dict[str, Any], dialect: EnvelopeDialect) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The table and the log position of a change, by which a redelivery is recognised."""
    if dialect is ENVELOPES["debezium"] and _is_flattened(payload):
        names = DEBEZIUM_POSITION.split()
        return (payload.get("__table"),), tuple(payload.get(f"__{n}", payload.get(f"__source_{n}")) for n in names)
    return _fields(payload, dialect.identity[0]), _fields(payload, dialect.identity[1])


def _is_flattened(payload: dict[str, Any]) -> bool:
    """Whether a Debezium message is a bare row, as Debezium's transform `ExtractNewRecordState` makes it."""
    return "before" not in payload and "after" not in payload and not ("op" in payload and "source" in payload)


def is_heartbeat(message: Any) -> bool:
    """Whether a message could be Debezium's heartbeat or a tombstone, neither of which tells its format."""
    payload = _payload_of(message) if isinstance(message, Mapping) else message
    return payload is None or (isinstance(payload, Mapping) and payload.keys() == {"ts_ms"})


def _is_debezium_notice(payload: Mapping[str, Any]) -> bool:
    """Whether a message is a heartbeat, the beginning or end of a transaction, or a change of the schema."""
    if payload.get("status") in ("BEGIN", "END"):
        return "event_count" in payload and all(name in _TRANSACTION_FIELDS or "ts_" in name for name in payload)
    return payload.keys() == {"ts_ms"} or payload.keys() >= {"source", "databaseName", "ddl"}


def _changed_table(notice: dict[str, Any]) -> str:
    """The table that a change of the schema names, or ""."""
    return _name(_fields(notice, ENVELOPES["debezium"].table)) if lookup(notice, "source.table") else ""


def _flattened(row: dict[str, Any], spec: EventSpec) -> Change:
    """Reads a row that `ExtractNewRecordState` has flattened. Without `__op`, an insert looks like an update."""
    is_deleted = TRUTHS.get(str(row.get("__deleted")).lower())
    letter = "d" if is_deleted else row.get("__op", "c" if "__deleted" in row else None)
    if letter not in ("c", "r", "u", "d", None):
        raise Fault("bad_change", f"'__op' is {quote(letter)}, not Debezium's c, r, u or d")
    time, table = _first_time(row, ("__source_ts_ms", "__ts_ms"), 1000), _table(row, FLATTENED, spec)
    return Change(letter or "u", row if letter == "d" else None, row, table, time, _time_sent(row, FLATTENED))


def _table(payload: dict[str, Any], dialect: ChangeDialect, spec: EventSpec) -> str:
    """The dotted name of a change's table, or ""."""
    return _name(_fields(payload, name_fields(dialect.table, change_rules(spec).names_collections)))


def _time_sent(payload: dict[str, Any], dialect: ChangeDialect) -> int:
    """The time at which the tool sent a change, in microseconds, or -1."""
    name = next((name for name in dialect.sent if payload.get(name) is not None), None)
    return -1 if name is None else _first_time(payload, [name], 1 if name.endswith("_us") else 1000)


def _rows(payload: dict[str, Any], letter: str, dialect: EnvelopeDialect) -> tuple[Any, Any]:
    """The old and the new row of a change. Either may be None."""
    old, new = _unpacked(payload.get(dialect.old or "")), _unpacked(payload.get(dialect.new))
    has_both = letter == "u" and isinstance(old, dict) and isinstance(new, dict)
    if dialect.old_is_whole:
        return old, old | new if has_both and not dialect.new_is_whole else new
    if has_both:  # a column that has changed, and that the new row lacks, has become null
        return new | old, new if old.keys() <= new.keys() else dict.fromkeys(old) | new
    return (new, None) if letter == "d" else (None, new)


def _fields(payload: dict[str, Any], paths: tuple[str, ...]) -> tuple[Any, ...]:
    """The values at some dotted paths, all of which must lie in the same object."""
    head, names = _split(paths)
    inner = payload.get(head) if head else payload
    return tuple(map(inner.get, names)) if isinstance(inner, dict) else (None,) * len(names)


@lru_cache(maxsize=64)
def _split(paths: tuple[str, ...]) -> tuple[str, list[str]]:
    """Splits dotted paths into the object that they share and their names within it."""
    return paths[0].rpartition(".")[0], [path.rpartition(".")[2] for path in paths]


def _name(parts: tuple[Any, ...]) -> str:
    """Joins the non-empty parts of a table's name with dots."""
    return ".".join([part for part in parts if part and isinstance(part, str)])


def split_canal_message(message: bytes) -> list[bytes]:
    """Splits a Canal message, which holds all rows of one statement, into one message for each row."""
    try:
        payloads = split_canal_payload(json_envelope(message).payload)
    except Fault:
        return [message]
    return [message] if len(payloads) == 1 else [json.dumps(each).encode() for each in payloads]


def split_canal_payload(payload: Any) -> list[Any]:
    """Splits a parsed Canal message into one for each row, as `split_canal_message` does for its text."""
    if not isinstance(payload, dict) or not isinstance(rows := payload.get("data"), list) or len(rows) < 2:
        return [payload]
    olds = olds if isinstance(olds := payload.get("old"), list) and len(olds) == len(rows) else [None] * len(rows)
    return [payload | {"data": [row], "old": [old]} for row, old in zip(rows, olds, strict=True)]


def _unpacked(part: Any) -> Any:
    """One part of an envelope, such as its row, as an object.

    Some sinks store such a part as JSON text, and Canal puts it into a list.
    """
    if isinstance(part, list) and len(part) == 1:
        return part[0]
    return parse_json(_as_bytes(part)) if isinstance(part, str) and part.startswith("{") else part


def _first_time(payload: dict[str, Any], names: Iterable[str], unit: int) -> int:
    """The first valid time among these fields, in microseconds, or -1. A number counts `unit` microseconds."""
    for name in names:
        if (each := lookup(payload, name)) is None:
            continue
        each = int(each) if isinstance(each, str) and each.isdecimal() and len(each) < 20 else each
        if isinstance(each, int) and 0 < each < LATEST // unit:
            return each * unit
        if each and not isinstance(each, int | float) and (time := _parsed_time(str(each))):
            return time
    return -1


@lru_cache(maxsize=256)
def _parsed_time(text: str) -> int | None:
    with suppress(Fault):
        return TimeReader().parse(text)
    return None
