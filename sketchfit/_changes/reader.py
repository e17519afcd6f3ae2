"""Reads a table's changes from envelopes, the messages of tools such as Debezium, as inserts, updates and deletes.

## Debezium messages

Envelopes may be JSON, with or without the `schema`/`payload` wrapper, or [Avro](docs/reference/input.md#avro) with
`--schema_registry`. Files may also be Parquet, CSV with columns such as `after.price`, or the output of `kcat -J`.

- `c` (create) and `r` (read by a snapshot) are inserts, `u` is an update, and `d` is a delete. Rows that
  `ExtractNewRecordState` has flattened have no old values, so their updates need `--upsert`.
- `t` (truncate), with `--upsert`, deletes the table's rows that came before it in the log. Otherwise it is rejected as
  `truncate`, with a warning, and the rows stay.
- A delete's tombstone (`null` in a file), `m` (a logical message), heartbeats, transaction markers and schema changes
  are skipped, and counted in `events_skipped`.
- Anything else is rejected as `bad_change`.

With `--cumulative` and no `--time_field`, an event's time is that of its commit, or else its `ts_ms`. For MongoDB, the
id is `_id`, the collection is the table, and a delete needs its message's key or a pre-image.

A row is in the model only while it has all its values, and `--delete_when` does not mark it. A row with a null label is
skipped, and an update that fills in the label inserts it. An update that sets a value to null deletes the row, with a
warning. `--default_value` supplies an absent column, but does not replace a null.

A redelivered change counts once. It is recognised by its table, position, operation and row, and
[remembered as event ids are](docs/reference/streams.md#duplicates).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._changes.envelopes import Change, Envelope, read_change
from sketchfit._changes.keys import message_keys
from sketchfit._changes.placeholders import PLACEHOLDERS
from sketchfit._changes.redeliveries import EventIds
from sketchfit._changes.row_events import OldRowReader, RowEvent, UpsertReader
from sketchfit._changes.row_values import NUMBERS, Row, RowReader
from sketchfit._changes.tables import about_tables, is_chosen
from sketchfit._changes.unread_marks import unread_marks_in_record
from sketchfit._changes.watches import SnapshotWatch, TombstoneWatch, TypeWatch, about_statement
from sketchfit._events.origins import EventOrigin
from sketchfit._events.parsed import EnvelopeMetadata, InputSource, MessageMetadata, Parsed
from sketchfit._events.spec import EventSpec
from sketchfit._values.columns import from_records
from sketchfit._values.faults import Fault, Faults
from sketchfit._values.paths import NOT_AN_OBJECT, lookup

_NO_ENVELOPE, _NO_CHANGE = Envelope(None), Change("m")
_IN_ORDER = InputSource()
_MOST_TABLES = 100  # how many names of tables are remembered for warnings


class ChangeReader:
    """Reads batches of messages in envelopes.

    It remembers little between batches, and only for three purposes: to give warnings, to give different event ids to
    equal changes in one commit, and to tell whether a tombstone (a message without a value) merely follows a delete.
    """

    def __init__(
        self, spec: EventSpec, constants: Mapping[str, str] | None = None, remembered: dict[str, str] | None = None
    ) -> None:
        """Sets up a reader.

        `constants` are fields that all rows have, such as those in their file's path. The reader keeps what its
        warnings and event ids depend on in `remembered`, so that a stream can store it.
        """
        self._spec, self._rows = spec, RowReader(spec, constants or {})
        self.tables: set[str] = set()
        self._tombstones = TombstoneWatch(expects_deletes=True)
        self._last_deleted: dict[str, bytes | None] = {}
        remembered = {} if remembered is None else remembered
        self.ids = EventIds(spec, self._rows, remembered)
        self._events = (
            UpsertReader(spec, self._rows, remembered) if spec.upsert else OldRowReader(spec, self._rows, self.ids)
        )
        self._types, self._snapshots = TypeWatch(spec.row_fields, remembered), SnapshotWatch(remembered)

    def parse(
        self,
        messages: Iterable[Any],
        unwrap: Callable[[Any], Envelope],
        origin: EventOrigin,
        faults: Faults,
        keys: Sequence[bytes | None] | None = None,
        source: InputSource = _IN_ORDER,
    ) -> Parsed:
        """Parses a batch of messages into columns. `unwrap` turns each message into its `Envelope`."""
        spec, events, envelopes, changes, tombstones, follows_delete = self._spec, [], [], [], [], []
        self._rows.warnings = faults.warnings
        advice: dict[int, str] = {}
        self.ids.begin(origin.source, source.disorder)
        for number, message in enumerate(messages):
            envelope, change, self._rows.advice = _NO_ENVELOPE, _NO_CHANGE, None
            try:
                envelope = envelope if message is None else unwrap(message)
                envelope = envelope._replace(key=keys[number]) if keys else envelope
                if envelope.payload is not None:
                    change, envelope = self._change(envelope)
                events.append(self._event(change, envelope, origin.source))
            except Fault as fault:
                faults.add(number, fault.code, fault.reason)
                # The rejection is counted under the new row's key and time, as the old row may have only placeholders.
                events.append(RowEvent(fields=self._rows.whole(change.after, envelope) or {}))
            if self._rows.advice:
                advice[number] = self._rows.advice
            tombstones.append(envelope.payload is None and events[-1].fields is None)
            # A tombstone that follows a delete is ignored: it names no table, and the row is deleted already.
            follows_delete.append(self._last_deleted.get(origin.source) == envelope.key)
            self._last_deleted[origin.source] = envelope.key if change.letter == "d" else None
            envelopes.append(envelope)
            changes.append(change)
        self.ids.save()
        is_tombstone = np.array(tombstones, np.bool_)
        if not spec.upsert:
            deletes = np.array([each.letter == "d" for each in changes], np.bool_)
            faults.warnings |= self._tombstones.warnings(origin.source, is_tombstone, deletes)
        faults.warnings |= unread_marks_in_record(next(filter(None, map(self.whole_row, envelopes)), {}), spec)
        faults.warnings |= about_tables(self.tables, spec.table)
        own_keys, commits = [each.key for each in envelopes], np.array([each.time for each in changes], np.int64)
        return Parsed(
            from_records([event.fields or {} for event in events], spec.event_fields, faults),
            origin,
            source=source,
            messages=MessageMetadata(
                skipped=np.array([event.fields is None for event in events], np.bool_),
                tombstones=is_tombstone & ~np.array(follows_delete, np.bool_),
                times=commits if spec.cumulative else None,
                sent=np.array([each.sent for each in changes], np.int64),
                keys=message_keys(own_keys, spec) if any(own_keys) else None,
                awaiting=np.array([event.awaits_label for event in events], np.bool_),
            ),
            envelopes=EnvelopeMetadata(
                payloads=[each.payload for each in envelopes],
                ops=np.array([event.op for event in events], dtype=np.int8),
                event_ids=np.array([event.event_id for event in events], dtype=np.uint64),
                tables=pa.array([each.table.encode(errors="replace") for each in changes], pa.string()),
                commit_times=commits,
                left_out={number: event.left_out for number, event in enumerate(events) if event.left_out},
                advice=advice,
            ),
        )

    def whole_row(self, envelope: Envelope) -> Row | None:
        """All the columns of a change's row, as far as they can be read, and by the names that the options use."""
        with suppress(Fault):
            change, envelope = self._change(envelope)
            if is_chosen(change.table, self._spec.table):
                return self._rows.whole(change.after or change.before, envelope)
        return None

    def _change(self, envelope: Envelope) -> tuple[Change, Envelope]:
        """Reads the change in an envelope, and renames its columns to the names in the options."""
        if not isinstance(envelope.payload, dict):
            raise Fault(*NOT_AN_OBJECT)
        change = read_change(envelope.payload, self._spec)
        if change.letter != "m" and len(self.tables) < _MOST_TABLES:
            self.tables.add(change.table)
        return self._rows.respelt(change, envelope)

    def _event(self, change: Change, envelope: Envelope, stream: str) -> RowEvent:
        """Turns a change into its effect on the models, and collects the warnings about it.

        The change's `letter` is Debezium's name for its operation, and "m" stands for any message that changes no row.
        """
        if change.letter == "m" and envelope.payload:
            self._rows.warnings |= about_statement(envelope.payload, change.table, self._spec)
        if change.letter == "m" or not is_chosen(change.table, self._spec.table):
            return RowEvent()
        if envelope.types:
            self._rows.warnings |= self._types.warnings(change.table, envelope.types)
        if not self._spec.upsert:
            mark = (is_read := change.letter == "r") and lookup(envelope.payload, "source.snapshot")
            self._rows.warnings |= self._snapshots.warnings(f"{change.table!a} in {stream}", is_read, mark)
        if change.letter not in "dt" and not isinstance(change.after, dict):
            raise Fault("bad_change", "the change has no new row")
        if change.letter == "u" and isinstance(change.before, dict):
            # Debezium sends a placeholder for a long value that did not change. The old row may have the real value.
            unchanged = (name for name, own in change.after.items() if type(own) not in NUMBERS and own in PLACEHOLDERS)
            known = {name: change.before[name] for name in unchanged if change.before.get(name) is not None}
            change = change._replace(after=change.after | known) if known else change
        return self._events.event(change, envelope)
