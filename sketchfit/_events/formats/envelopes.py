"""The messages in which Debezium, Maxwell, Canal and AWS DMS wrap a table's changes, each read as a `Change`."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import msgspec

from sketchfit._events.faults import Fault, quote
from sketchfit._events.formats.connect_types import Converters, converters_of
from sketchfit._events.formats.json_events import parse_json
from sketchfit._events.limits import MAX_EVENT_BYTES
from sketchfit._events.values.spelling import TRUTHS
from sketchfit._events.values.times import LATEST, TimeReader

TITLES = {"debezium": "Debezium's", "maxwell": "Maxwell's", "canal": "Canal's", "dms": "those of AWS DMS"}

_WRAPPER = msgspec.json.Decoder(dict[str, msgspec.Raw])
_TABLE = ("name", "db", "schema", "table")
# PostgreSQL; MySQL and MariaDB; SQL Server and Db2; Oracle.
_POSITION = ("lsn", "file", "pos", "row", "commit_lsn", "change_lsn", "event_serial_no", "scn", "rs_id", "ssn")
_LETTERS = {"insert": "c", "update": "u", "delete": "d"}
_MAXWELL = (
    _LETTERS | {"bootstrap-insert": "r"} | dict.fromkeys(("bootstrap-start", "bootstrap-complete", "heartbeat"), "m")
)
_MAXWELL |= {f"{what}-{how}": "m" for what in ("table", "database") for how in ("create", "alter", "drop")}


class Envelope(NamedTuple):
    """A message without what is around it."""

    payload: Any
    """None for a tombstone."""
    converters: Converters = MappingProxyType({})
    key: bytes | None = None
    """If a capture of the topic has kept it."""


class Change(NamedTuple):
    letter: str
    """As Debezium has them: c(reate), r(ead by a snapshot), u(pdate), d(elete), t(runcate), m (changes nothing)."""
    before: Any = None
    after: Any = None
    table: tuple[Any, ...] = ()
    position: tuple[Any, ...] = (None,)
    """In the database's log."""
    time: int = -1
    """Of the commit."""
    snapshot: Any = None


def json_envelope(message: bytes) -> Envelope:
    """Takes off Kafka Connect's wrapper, and kcat's. The schema is most of the first, and is parsed only when new."""
    if b'"payload"' in message and len(message) <= MAX_EVENT_BYTES:
        try:
            parts = _WRAPPER.decode(message)
        except (ValueError, RecursionError):
            parts = {}  # `parse_json` says why
        if "payload" in parts and not parts.keys() & {"__op", "__deleted", "data"}:
            payload = parse_json(bytes(parts["payload"]))
            if "offset" not in parts:
                return Envelope(payload, _json_converters(bytes(parts.get("schema", b"null"))))
            key = parse_json(bytes(parts.get("key", b"null")))
            inner = json_envelope(_as_bytes(payload)) if isinstance(payload, str) else Envelope(payload)
            return inner._replace(key=None if key is None else _as_bytes(key))
    return Envelope(parse_json(message) if message else None)


def _as_bytes(value: Any) -> bytes:
    return value.encode(errors="surrogateescape") if isinstance(value, str) else msgspec.json.encode(value)


@lru_cache(maxsize=16)
def _json_converters(schema: bytes) -> Converters:
    return converters_of(parse_json(schema))


def format_of(records: Iterable[Any]) -> str | None:
    """The envelope that some messages are in, if they can be nothing else."""
    formats = {_format_of(record) for record in records if isinstance(record, Mapping)}
    return "debezium" if "debezium" in formats else formats.pop() if len(formats) == 1 else None


def _format_of(message: Any) -> str | None:
    payload = message.get("payload", message)
    if isinstance(payload, str) and "offset" in message:
        with suppress(Fault):
            payload = json_envelope(_as_bytes(payload)).payload
    if not isinstance(payload, Mapping):
        return None
    if payload.get("op") in ("c", "r", "u", "d") and isinstance(payload.get("source"), dict):
        return "debezium" if "before" in payload or "after" in payload else None
    if payload is not message and ("__op" in payload or "__deleted" in payload):
        return "debezium"
    if "isDdl" in payload or (isinstance(payload.get("data"), list) and str(payload.get("type")).lower() in _LETTERS):
        return "canal"
    if isinstance(about := payload.get("metadata"), dict) and "record-type" in about:
        return "dms"
    return "maxwell" if str(payload.get("type")) in _MAXWELL and payload.keys() & {"data", "database"} else None


def _debezium(payload: dict[str, Any]) -> Change:
    if "before" not in payload and "after" not in payload and not ("op" in payload and "source" in payload):
        return _flattened(payload)
    if (letter := payload.get("op")) not in ("c", "r", "u", "d", "t", "m"):
        raise Fault("bad_change", f"'op' is {quote(letter)}, not Debezium's c, r, u or d: see --format")
    source = source if isinstance(source := _unpacked(payload.get("source")), dict) else {}
    # A snapshot of MySQL has no commit, and gives 0.
    time = _first_time(source.get("commit_ts_ms"), source.get("ts_ms"), payload.get("ts_ms"))
    rows = _unpacked(payload.get("before")), _unpacked(payload.get("after"))
    table, position = (tuple(map(source.get, names)) for names in (_TABLE, _POSITION))
    return Change(letter, *rows, table, position, time, source.get("snapshot"))


def _flattened(row: dict[str, Any]) -> Change:
    """What `ExtractNewRecordState` leaves. Unless it is told to add `__op`, an insert looks like an update."""
    is_deleted = TRUTHS.get(str(row.get("__deleted")).lower())
    letter = "d" if is_deleted else row.get("__op", "c" if "__deleted" in row else None)
    if letter not in ("c", "r", "u", "d", None):
        raise Fault("bad_change", f"'__op' is {quote(letter)}, not Debezium's c, r, u or d")
    position = tuple(row.get(f"__{name}", row.get(f"__source_{name}")) for name in _POSITION)
    time = _first_time(row.get("__source_ts_ms"), row.get("__ts_ms"))
    return Change(letter or "u", row if letter == "d" else None, row, (row.get("__table"),), position, time)


def _maxwell(payload: dict[str, Any]) -> Change:
    if (letter := _MAXWELL.get(str(kind := payload.get("type")))) is None:
        raise Fault("bad_change", f"'type' is {quote(kind)}, not Maxwell's insert, update or delete: see --format")
    seconds, table = payload.get("ts"), (payload.get("database"), payload.get("table"))
    time = _first_time(seconds * 1000 if isinstance(seconds, int) else None)
    return Change(
        letter, *_both(letter, payload.get("data"), payload.get("old")), table, (payload.get("position"),), time
    )


def _canal(payload: dict[str, Any]) -> Change:
    """Of a message of one row: see `rows_apart`."""
    kind = str(payload.get("type")).lower()
    if (
        letter := (_LETTERS | {"init": "r", "truncate": "t", "query": "m"}).get(kind, payload.get("isDdl") and "m")
    ) in (None, False):
        raise Fault("bad_change", f"'type' is {quote(payload.get('type'))}, not Canal's INSERT, UPDATE or DELETE")
    row, old = (
        each[0] if isinstance(each, list) and len(each) == 1 else None for each in map(payload.get, ("data", "old"))
    )
    table = payload.get("database"), payload.get("table")
    return Change(letter, *_both(letter, row, old), table, time=_first_time(payload.get("es"), payload.get("ts")))


def _dms(payload: dict[str, Any]) -> Change:
    about = about if isinstance(about := payload.get("metadata"), dict) else {}
    kind, is_control = str(about.get("operation")), about.get("record-type") == "control"
    if (letter := (_LETTERS | {"load": "r", "truncate-table": "t"}).get(kind, "m" if is_control else None)) is None:
        raise Fault("bad_change", f"'metadata.operation' is {quote(kind)}, not load, insert, update or delete")
    time = None
    with suppress(Fault):
        time = TimeReader().parse(str(about.get("commit-timestamp") or about.get("timestamp")))
    table = about.get("schema-name"), about.get("table-name")
    return Change(letter, *_both(letter, payload.get("data"), None), table, (about.get("stream-position"),), time or -1)


READERS: dict[str, Callable[[dict[str, Any]], Change]] = {
    "debezium": _debezium,
    "maxwell": _maxwell,
    "canal": _canal,
    "dms": _dms,
}


def rows_apart(message: bytes) -> list[bytes]:
    """Canal puts all the rows of a statement into one message. This gives each a message of its own."""
    try:
        payload = json_envelope(message).payload
    except Fault:
        return [message]
    if not isinstance(payload, dict) or not isinstance(rows := payload.get("data"), list) or len(rows) < 2:
        return [message]
    olds = olds if isinstance(olds := payload.get("old"), list) and len(olds) == len(rows) else [None] * len(rows)
    return [json.dumps(payload | {"data": [row], "old": [old]}).encode() for row, old in zip(rows, olds, strict=True)]


def _both(letter: str, row: Any, changed: Any) -> tuple[Any, Any]:
    """The old row and the new, from a row and the old values of the columns that have changed."""
    if letter == "u" and isinstance(row, dict) and isinstance(changed, dict):
        return row | changed, row
    return (row, None) if letter == "d" else (None, row)


def _unpacked(part: Any) -> Any:
    """Some sinks store an envelope's parts as JSON text."""
    return parse_json(_as_bytes(part)) if isinstance(part, str) and part.startswith("{") else part


def _first_time(*milliseconds: Any) -> int:
    for each in milliseconds:
        each = int(each) if isinstance(each, str) and each.isdecimal() and len(each) < 20 else each
        if isinstance(each, int) and 0 < each < LATEST // 1000:
            return each * 1000
    return -1
