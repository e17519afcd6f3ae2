"""A table's changes, from whichever envelope, as inserts, updates and deletes that each count once."""

from __future__ import annotations

import datetime as dt
import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import parts_of
from sketchfit._events.columns import from_records
from sketchfit._events.dialects import ENVELOPES
from sketchfit._events.faults import Fault, Faults
from sketchfit._events.formats.connect_types import (
    Converters,
    decimal_of,
    from_struct,
    is_date,
    list_with_placeholder,
    without_zone,
)
from sketchfit._events.formats.envelopes import Change, Envelope, about, identity_of, read_change
from sketchfit._events.formats.keys import read_key
from sketchfit._events.formats.schema_changes import TypeWatch, about_left_out, about_statement
from sketchfit._events.formats.snapshot_watch import SnapshotWatch
from sketchfit._events.lookout import look_at
from sketchfit._events.names import match_names
from sketchfit._events.operations import AMEND, SNAPSHOT, TRUNCATE, UPDATE, marks_deletion
from sketchfit._events.origins import Events
from sketchfit._events.parsed import Parsed
from sketchfit._events.partial import LOG_ALL, ValueLayout
from sketchfit._events.paths import NOT_AN_OBJECT, cuts, lookup, place_of
from sketchfit._events.placeholders import PLACEHOLDERS, UNAVAILABLE, lies_in_placeholder
from sketchfit._events.spec import DEFAULT_ID, EventSpec, reads_as_0_3, sequence_names
from sketchfit._events.tables import about_tables, is_chosen
from sketchfit._events.tombstones import TombstoneWatch
from sketchfit._events.values.spelling import text_of
from sketchfit._sketch.rows import DELETE, INSERT

_EPOCH = re.compile(r"1970-01-01(?:[T ]00:00(?::00(?:\.0+)?)?)?(?:Z|\+00:?00)?")
_ZERO = re.compile(rf"|AA==|\{{}}|0+(?:\.0*)?|[0-]{{36}}|00:00:00Z?|{_EPOCH.pattern}")
_CURE = f"pass --upsert, or {LOG_ALL}"
_NO_ENVELOPE, _NO_CHANGE = Envelope(None), Change("m")
_PUTS = {"c": INSERT, "r": SNAPSHOT, "u": AMEND}
_NUMBERS = (float, int, bool)  # which need no closer look
_MOST_TABLES = 100  # that are remembered

Row = dict[str, Any]


@dataclass(slots=True)
class _Event:
    op: int = INSERT
    fields: Row | None = None
    """None for a message that changes nothing."""
    event_id: int = 0
    awaits_label: bool = False
    left_out: Sequence[str] = ()


class ChangeReader:
    """No row depends on what it remembers between batches, but for a tombstone that follows another table's delete."""

    def __init__(
        self, spec: EventSpec, constants: Mapping[str, str] | None = None, remembered: dict[str, str] | None = None
    ) -> None:
        """`constants` are fields that all rows have, such as their file's partition.

        `remembered` is kept up to date with what its warnings depend on, so that a stream can store it.
        """
        self._spec, self._dialect, self._constants = spec, ENVELOPES[spec.format], constants or {}
        self._defaults, self._layout = dict(spec.default_value), ValueLayout(spec)
        self._scaled = {name: partial(decimal_of, scale=scale) for name, scale in dict(spec.decimal_scale).items()}
        self._key = {*spec.id_names, spec.key_field, *parts_of(spec.key_field or "", ","), spec.time_field}
        self._features = {
            name for term in spec.feature_encoding.terms for each in term.factors for name in each.sources
        }
        self._features.update(spec.feature_encoding.needs(()))
        self._needed = set(self._layout.fields(()))
        self._sequence, self._label = sequence_names(spec), spec.feature_encoding.label_factor
        self._named = tuple(filter(None, dict.fromkeys((*spec.row_fields, *self._sequence, spec.deletion[0]))))
        clocks = (name for factor in spec.feature_encoding.factors for name in factor.clocks)
        self._local_times = set() if reads_as_0_3(spec) else {spec.time_field, *clocks}
        self._items = {name: head for name in spec.row_fields for head, rest in cuts(name)[:1] if place_of(rest) >= 0}
        self.tables: set[str] = set()
        self._tombstones = TombstoneWatch(expects_deletes=True)
        self._last_deleted: dict[str, bytes | None] = {}
        remembered = {} if remembered is None else remembered
        self._types, self._snapshots = TypeWatch(spec.row_fields, remembered), SnapshotWatch(remembered)
        self._warnings: dict[str, str] = {}

    def parse(
        self,
        messages: Iterable[Any],
        unwrap: Callable[[Any], Envelope],
        origin: Events,
        faults: Faults,
        keys: Sequence[bytes | None] | None = None,
    ) -> Parsed:
        spec, events, envelopes, changes, tombstones, echoes = self._spec, [], [], [], [], []
        self._warnings = faults.warnings
        for number, message in enumerate(messages):
            envelope, change = _NO_ENVELOPE, _NO_CHANGE
            try:
                envelope = envelope if message is None else unwrap(message)
                envelope = envelope._replace(key=keys[number]) if keys else envelope
                if envelope.payload is not None:
                    change, envelope = self._change(envelope)
                events.append(self._event(change, envelope, origin.source))
            except Fault as fault:
                faults.add(number, fault.code, fault.reason)
                # An old row that is not whole has a made-up key and time, so only the new one tells where it belongs.
                events.append(_Event(fields=self._whole(change.after, envelope) or {}))
            tombstones.append(envelope.payload is None and events[-1].fields is None)
            # The tombstone that Debezium sends after a delete names no table, and the delete has done its work.
            echoes.append(self._last_deleted.get(origin.source) == envelope.key)
            self._last_deleted[origin.source] = envelope.key if change.letter == "d" else None
            envelopes.append(envelope)
            changes.append(change)
        is_tombstone = np.array(tombstones, np.bool_)
        if not spec.upsert:
            deletes = np.array([each.letter == "d" for each in changes], np.bool_)
            faults.warnings |= self._tombstones.warnings(origin.source, is_tombstone, deletes)
        faults.warnings |= look_at(next(filter(None, map(self.whole_row, envelopes)), {}), spec)
        faults.warnings |= about_tables(self.tables, spec.table)
        own_keys, commits = [each.key for each in envelopes], np.array([each.time for each in changes], np.int64)
        return Parsed(
            from_records([event.fields or {} for event in events], spec.event_fields, faults),
            origin,
            mirrors_table=True,
            ops=np.array([event.op for event in events], dtype=np.int8),
            skipped=np.array([event.fields is None for event in events], np.bool_),
            times=commits if spec.cumulative else None,
            event_ids=np.array([event.event_id for event in events], dtype=np.uint64),
            key_of=(lambda event: read_key(own_keys[event], spec)) if any(own_keys) else None,
            tombstones=is_tombstone & ~np.array(echoes, np.bool_),
            sent=np.array([each.sent for each in changes], np.int64),
            tables=pa.array([each.table.encode(errors="replace") for each in changes], pa.string()),
            commits=commits,
            about=partial(about, [each.payload for each in envelopes]),
            awaiting=np.array([event.awaits_label for event in events], np.bool_),
            left_out={number: event.left_out for number, event in enumerate(events) if event.left_out},
        )

    def whole_row(self, envelope: Envelope) -> Row | None:
        """All the columns of a change's row, as far as they can be read, and by the names that the options use."""
        with suppress(Fault):
            change, envelope = self._change(envelope)
            if is_chosen(change.table, self._spec.table):
                return self._whole(change.after or change.before, envelope)
        return None

    def _whole(self, row: Any, envelope: Envelope) -> Row | None:
        if not isinstance(row, dict):
            return None
        values: Row = {}
        for name in (*row, *self._defaults, *self._constants, *self._spec.row_fields, *self._sequence):
            if (value := self._found(name, row, envelope)) is not None or name in row:
                if name not in row:
                    values.pop(name.removeprefix("data."), None)
                try:
                    values[name] = self._converted(name, value, envelope.converters)
                except Fault:
                    values[name] = None
        return values

    def _change(self, envelope: Envelope) -> tuple[Change, Envelope]:
        """Both with the names that the options use, where the table's are only spelt otherwise, as Oracle's are."""
        if not isinstance(envelope.payload, dict):
            raise Fault(*NOT_AN_OBJECT)
        change, spec = read_change(envelope.payload, self._spec), self._spec
        if change.letter != "m" and len(self.tables) < _MOST_TABLES:
            self.tables.add(change.table)
        row = change.after or change.before
        if not isinstance(row, dict) or not (names := _respellings(self._named, tuple(row))):
            return change, envelope
        key_is_id = spec.upsert and envelope.key is not None and not spec.id_field
        names = {
            column: name
            for column, name in names.items()
            if not (name == DEFAULT_ID and key_is_id) and self._outside(name, {}, envelope) is None
        }
        before, after, converters = (
            {names.get(name, name): value for name, value in each.items()} if isinstance(each, Mapping) else each
            for each in (change.before, change.after, envelope.converters)
        )
        return change._replace(before=before, after=after), envelope._replace(converters=converters)

    def _event(self, change: Change, envelope: Envelope, stream: str) -> _Event:
        if change.letter == "m" and envelope.payload:
            self._warnings |= about_statement(envelope.payload, change.table, self._spec)
        if change.letter == "m" or not is_chosen(change.table, self._spec.table):
            return _Event()
        if envelope.types:
            self._warnings |= self._types.warnings(change.table, envelope.types)
        if not self._spec.upsert:
            mark = (is_read := change.letter == "r") and lookup(envelope.payload, "source.snapshot")
            self._warnings |= self._snapshots.warnings(f"{change.table!a} in {stream}", is_read, mark)
        if change.letter not in "dt" and not isinstance(change.after, dict):
            raise Fault("bad_change", "the change has no new row")
        if change.letter == "u" and isinstance(change.before, dict):
            unchanged = (
                name for name, own in change.after.items() if type(own) not in _NUMBERS and own in PLACEHOLDERS
            )
            known = {name: change.before[name] for name in unchanged if change.before.get(name) is not None}
            change = change._replace(after=change.after | known) if known else change
        if self._spec.upsert:
            return self._upsert(change, envelope)
        if change.letter == "t":
            cure = "start a new output, or follow it with --upsert"
            raise self._warn("truncate", f"the table was truncated or dropped, but its rows stay in the models: {cure}")

        old = self._old_row(change.before, envelope) if change.letter in "ud" else None
        new = self._row(change.after, envelope) if change.letter != "d" else None
        old, new = (
            None if self._is_deleted(whole) else row for whole, row in ((change.before, old), (change.after, new))
        )
        if (old is None or self._awaits_label(change.before)) and (new is None or self._awaits_label(change.after)):
            return _Event()
        op, fields = (UPDATE, _sided(old, new)) if old and new else (INSERT, new) if new else (DELETE, old)
        return _Event(op, fields, self._event_id(change, envelope, fields))

    def _upsert(self, change: Change, envelope: Envelope) -> _Event:
        row = change.before if change.letter == "d" else change.after
        row, is_update = row if isinstance(row, dict) else {}, change.letter == "u"
        may_lack = is_update and not self._dialect.sends_all_columns
        if change.letter in "dt" or self._is_deleted(row):
            event = _Event(TRUNCATE if change.letter == "t" else DELETE, fields := self._ids(row, envelope))
        else:
            event = _Event(_PUTS[change.letter], fields := self._row(row, envelope, may_lack))
            left_out = self._left_out(change, envelope) if may_lack else []
            event.awaits_label = self._awaits_label(row)
            event.left_out = left_out + self._null_arrays(change, envelope) if is_update else []
        if is_update and isinstance(change.before, dict):
            old = self._ids(change.before, envelope)
            if event.op == DELETE:  # of its old id and its new, only the old can be in the model
                fields |= {name: value for name, value in old.items() if value is not None}
            elif any(fields[name] != value for name, value in old.items()):
                event.op, event.fields = UPDATE, (fields := _sided(old, fields))
        for name in self._sequence:
            found = lookup(envelope.payload, name) if (found := lookup(row, name)) is None else found
            if found is not None:
                fields[name] = self._converted(name, found, envelope.converters)
        return event

    def _left_out(self, change: Change, envelope: Envelope) -> list[str]:
        """A column comes whole, so a path into one is left out only with it."""
        if (row := change.after).keys() >= self._needed:
            return []

        def is_sent(name: str) -> bool:
            paths = (name, name.removeprefix("data."), *(head for head, _ in cuts(name)))
            is_in_row = any(path in row for path in paths)
            return is_in_row or name in self._constants or self._outside(name, row, envelope) is not None

        names = self._layout.left_out([name for name in self._layout.fields(row) if not is_sent(name)], is_sent)
        self._warnings |= about_left_out(change, names, self._spec.id_names)
        return names

    def _null_arrays(self, change: Change, envelope: Envelope) -> list[str]:
        """The items of the arrays that may be null only because they have not changed: see `placeholders.py`."""
        names = [
            name
            for name, column in self._items.items()
            if change.after.get(column, ()) is None and envelope.converters.get(column) is not list_with_placeholder
        ]
        if not names or change.before is not None or lookup(envelope.payload, "source.connector") != "postgresql":
            return []
        doubt = "as Debezium also sends a long array that has not changed, so the stored values are kept"
        column = self._items[names[0]]
        self._warn("null_array", f"{column!r} is null in some updates, {doubt}: if it is ever set to null, {LOG_ALL}")
        return names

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

    def _row(self, row: Row, envelope: Envelope, may_lack: bool = False) -> Row:
        values, converts = {}, envelope.converters or self._scaled
        for name in self._spec.row_fields:
            if type(value := row.get(name)) in _NUMBERS and not converts:
                values[name] = value
                continue
            if value is None:
                value = self._found(name, row, envelope)
                if "." in name and lies_in_placeholder(row, name):
                    value = UNAVAILABLE
                if value is None and name in self._features and not may_lack:
                    self._lacks(name, row)
            if value not in PLACEHOLDERS:
                values[name] = self._converted(name, value, envelope.converters)
            elif self._spec.upsert:
                values[name] = UNAVAILABLE
            else:
                raise self._warn("replica_identity", f"{name!r} is the placeholder for an unavailable value: {_CURE}")
        return values

    def _lacks(self, name: str, row: Row) -> None:
        has_label = all(each in row for each in self._label.needs(row))
        is_sent = name in row or self._items.get(name) in row
        if not is_sent and has_label and name in self._spec.feature_encoding.needs(row):
            cure = f"if it was added later, with a default, pass --default_value {name}=VALUE"
            cure += "; if it was renamed or dropped, start a new output from a new snapshot"
            self._warn("absent_column", f"some rows have no column {name!r}: {cure}")

    def _found(self, name: str, row: Row, envelope: Envelope) -> Any:
        if (value := lookup(row, name)) is not None or name in row:
            return value
        value = self._outside(name, row, envelope)
        return self._defaults.get(name, self._constants.get(name)) if value is None else value

    def _outside(self, name: str, row: Row, envelope: Envelope) -> Any:
        """A name may also be a path in the message, as `data.price` is. Canal's has an `id` that is not the row's."""
        if self._spec.format == "debezium" and name not in self._sequence:
            return None
        outer = {} if self._spec.format == "canal" and name == "id" else envelope.payload
        return lookup(outer | {"data": row}, name)

    def _awaits_label(self, row: Row) -> bool:
        """A label that is absent, and not null, may be misspelt."""
        return any(row.get(name.removeprefix("data."), "") is None for name in self._label.needs(row))

    def _is_deleted(self, row: Any) -> bool:
        name, value = self._spec.deletion
        return bool(name) and isinstance(row, dict) and marks_deletion(text_of(lookup(row, name)) or "", value)

    def _converted(self, name: str, value: Any, converters: Converters) -> Any:
        try:
            convert = from_struct if isinstance(value, dict) else converters.get(name) or self._scaled.get(name)
            if convert is None or (convert is without_zone and name not in self._local_times):
                return value
            is_day = name == self._spec.time_field and self._spec.date_timezone and is_date(value, convert)
            return convert(value).date() if is_day else convert(value)
        except Fault as fault:
            raise Fault(fault.code, f"{name!r} {fault.reason}") from None

    def _check_whole(self, row: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        """Without a full identity, an old row is its key, nulls, and zeros or defaults in the NOT NULL columns."""
        time = values.get(self._spec.time_field or "")
        at_epoch = time is not None and _is_zero(time)
        blank = all(_is_zero(value) for name, value in row.items() if name not in self._key)
        lacks_label = blank and any(values[name] is None for name in self._label.needs(row))
        if blank and (at_epoch or lacks_label or (self._spec.time_field and time is None)):
            raise self._warn("replica_identity", f"the old row holds only its key: {_CURE}")
        if blank or at_epoch:
            sign = "is dated 1970-01-01" if at_epoch else "holds only zeros beside its key"
            self._warn("replica_identity", f"an old row {sign}; unless the row really was so, {_CURE}")

    def _event_id(self, change: Change, envelope: Envelope, fields: Row | None) -> int:
        """A snapshot that is begun again has another position, so its rows are known by their values alone."""
        table, position = identity_of(envelope.payload, self._dialect)
        position = () if change.letter == "r" else position
        if position and position.count(None) == len(position):
            self._warn(
                "missing_event_id", "some changes have no source position, so without --upsert a redelivery would count"
            )
            return 0
        digest = hashlib.blake2b(ascii((change.letter, table, position, fields)).encode(), digest_size=8).digest()
        return int.from_bytes(digest, "little") or 1

    def _warn(self, code: str, message: str) -> Fault:
        self._warnings[code] = message
        return Fault(code, message)


@lru_cache(maxsize=256)
def _respellings(named: tuple[str, ...], columns: tuple[str, ...]) -> dict[str, str]:
    """The options' name for each column that is spelt otherwise."""
    try:
        matched = match_names(named, dict.fromkeys(columns), "the row")
    except InputError:  # two could be meant, so only the very name counts
        return {}
    return {column: name for name, column in matched.items() if column != name}


def _sided(old: Row, new: Row) -> Row:
    return {f"{side}.{name}": value for side, row in (("before", old), ("after", new)) for name, value in row.items()}


def _is_zero(value: Any) -> bool:
    if isinstance(value, dt.date):
        value = value.isoformat()
    if isinstance(value, dict):
        return all(_is_zero(part) for name, part in value.items() if name != "scale" and not isinstance(part, dict))
    return bool(_ZERO.fullmatch(value)) if isinstance(value, str) else not value or value == b"\0"
