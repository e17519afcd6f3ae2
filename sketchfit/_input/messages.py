"""Decodes the messages of a topic into events.

An envelope is the message in which a tool such as Debezium wraps a change. A tombstone is a Kafka message without a
value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._base.errors import InputError
from sketchfit._changes.envelopes import Envelope, json_envelope, split_canal_message
from sketchfit._changes.keys import message_keys
from sketchfit._changes.reader import ChangeReader
from sketchfit._changes.unread_marks import unread_marks_in_json, unread_marks_in_records
from sketchfit._changes.watches import TombstoneWatch
from sketchfit._events.batch import Decoded, Messages
from sketchfit._events.origins import MessageOrigin
from sketchfit._events.parsed import InputSource, LazySequence, MessageMetadata, Parsed
from sketchfit._events.spec import EventSpec
from sketchfit._formats.avro import AvroMessages, Schema
from sketchfit._formats.confluent import without_schema_id
from sketchfit._formats.json_events import JsonParser, json_records
from sketchfit._formats.json_split import Unpacked, unpack
from sketchfit._formats.spans import Spans
from sketchfit._input.assemble import assemble, with_date_zone
from sketchfit._sketch.ids import combine_ids, hash_ids
from sketchfit._sketch.rows import DELETE
from sketchfit._values.columns import Columns, from_records
from sketchfit._values.faults import Fault, Faults


class MessageDecoder:
    """Decodes batches of messages. Each is read on its own, so no result depends on how they are batched."""

    def __init__(self, spec: EventSpec, remembered: dict[str, str] | None = None, of_collection: bool = False) -> None:
        """Sets up a decoder. `of_collection` says that the messages come from a Beam job's own source.

        `remembered` is the state that the reader of envelopes, `ChangeReader`, keeps between batches.
        """
        spec.require_features()
        if spec.format in ("csv", "parquet"):
            raise InputError(f"--format {spec.format} is for files: a topic carries JSON or Avro")
        has_schema = bool(spec.avro_schema or spec.schema_registry)
        if has_schema and spec.format == "json":
            raise InputError("--avro_schema and --schema_registry are for Avro, but --format is json")
        self._spec, self._of_collection = spec, of_collection
        self._json = JsonParser(spec.event_fields)
        self._avro = AvroMessages(spec) if has_schema or spec.format == "avro" else None
        self._avro_keys = (
            AvroMessages(replace(spec, avro_schema=None)) if spec.schema_registry and spec.upsert else None
        )
        self._changes = ChangeReader(spec, remembered=remembered) if spec.enveloped else None
        self._tombstones = TombstoneWatch(expects_deletes=False)

    def decode(self, messages: Messages) -> Decoded:
        """Decodes a batch of one partition's messages into rows, rejections and warnings."""
        values: Any = messages.values
        absent = np.array([value is None for value in values]) if None in values else np.zeros(len(values), np.bool_)
        values, skipped = [b"{}" if value is None else value for value in values] if absent.any() else values, absent
        spans = None if self._avro else Spans.of(values)
        # JSON never starts with a byte 0 or 1. Those start the schema id that Confluent's serialisers put before it.
        if spans and (spans.array[spans.starts[spans.starts < spans.ends]] <= 1).any():
            messages = replace(messages, values=[value and without_schema_id(value) for value in messages.values])
            spans = Spans.of([without_schema_id(value) for value in values])
        # The hash of each message's position is the id of a row that has none of its own.
        places = None if self._changes or "" in messages.positions[:1] else hash_ids(pa.array(messages.positions))
        if spans and messages.numbers is None and (unpacked := self._unpack(spans)):
            spans, absent = unpacked.events, absent[unpacked.messages]
            messages, skipped = _one_message_per_event(messages, unpacked), absent | (unpacked.numbers < 0)
            places = None if places is None else places[unpacked.messages]

        origin = MessageOrigin(messages.source, messages)
        is_ordered = not any(isinstance(position, str) for position in messages.positions[:1])
        source = InputSource(messages.source, is_ordered, is_collection=self._of_collection)
        if self._changes:
            changes = [None if skip else value for value, skip in zip(messages.values, skipped.tolist(), strict=True)]
            parsed = self._changes.parse(changes, self._envelope, origin, Faults(), messages.keys, source)
        else:
            if places is not None and messages.numbers is not None:
                places = np.where(messages.numbers > 0, combine_ids(places, messages.numbers.view(np.uint64)), places)
            columns, records = (
                self._from_avro(messages.values, self._avro) if self._avro else self._from_json(spans or Spans.of([]))
            )
            metadata = MessageMetadata(skipped=skipped, tombstones=absent, times=messages.times)
            parsed = Parsed(columns, origin, places, records, source, metadata)
        if messages.keys:
            parsed = replace(parsed, messages=self._with_keys(parsed.messages, messages, messages.keys, is_ordered))
        decoded = assemble(parsed, self._spec)
        if not (self._changes or self._spec.upsert):
            deletes = np.zeros(len(absent), np.bool_)
            deletes[decoded.batch.events[decoded.batch.rows.signs == DELETE]] = True
            decoded.warnings.update(self._tombstones.warnings(messages.source, absent, deletes))
        return with_date_zone(decoded, parsed.columns, self._spec) if self._of_collection else decoded

    def _unpack(self, spans: Spans) -> Unpacked | None:
        """Splits messages that hold several events, or returns None if none does.

        A message of Canal, a tool that publishes MySQL's changes, is split further into one event for each row.
        """
        unpacked = unpack(spans)
        if self._spec.format != "canal":
            return unpacked
        unpacked = unpacked or Unpacked(spans, np.arange(len(spans)), np.zeros(len(spans), np.int64))
        rows = list(map(split_canal_message, unpacked.events))
        owners, numbers = (np.repeat(each, [*map(len, rows)]) for each in (unpacked.messages, unpacked.numbers))
        first, after = owners.searchsorted(owners), owners.searchsorted(owners, "right")
        numbers = np.where(after - first > 1, np.arange(len(owners)) - first + 1, numbers)
        return Unpacked(Spans.of([row for each in rows for row in each]), owners, numbers)

    def _with_keys(
        self, known: MessageMetadata, messages: Messages, keys: Sequence[bytes | None], has_offsets: bool
    ) -> MessageMetadata:
        """Adds each Kafka message's key and offset to its events. The offset orders the events of one partition."""
        # The columns are the partition's hash, which is never 0, the offset, and the event's number in its message.
        offsets = np.zeros((len(keys), 3), np.int64) if has_offsets else None
        if offsets is not None:
            offsets[:, 0], offsets[:, 1] = hash_ids([messages.source]).view(np.int64) | 1, messages.positions
            offsets[:, 2] = 0 if messages.numbers is None else messages.numbers
        times, sent = known.times, known.sent
        if (own := messages.times) is not None:  # a tombstone has no time but the message's
            times = None if times is None else np.where(times < 0, own, times)
            sent = own if sent is None else np.where(sent < 0, own, sent)
        decoded = message_keys(keys, self._spec, self._avro_keys)
        return replace(known, times=times, sent=sent, keys=decoded, offsets=offsets)

    def _from_json(self, events: Spans) -> tuple[Columns, Sequence[Mapping[str, Any]]]:
        """Parses JSON events. Returns their columns, and the whole records, which are parsed only on demand."""
        (columns := self._json.parse(events)).faults.warnings |= unread_marks_in_json(events, self._spec)
        return columns, json_records(events)

    def _from_avro(
        self, values: Sequence[bytes | None], avro: AvroMessages
    ) -> tuple[Columns, Sequence[Mapping[str, Any]]]:
        """Decodes Avro messages. Returns their columns, and the whole records."""
        records, faults, in_json = list[Any](), Faults(), set[int]()
        for event, value in enumerate(values):
            try:
                record, schema = ({}, None) if value is None else avro.decode(value)
            except Fault as fault:
                faults.add(event, fault.code, fault.reason)
                record, schema = {}, None
            records.append(record)
            if schema is None:
                in_json.add(event)
        faults.warnings |= unread_marks_in_records(records, self._spec)
        fields = self._spec.event_fields

        def whole_record(event: int) -> Mapping[str, Any]:
            """An event's record, with null for each field that it lacks, unless the message is JSON."""
            record = records[event] if isinstance(records[event], dict) else {}
            return record if event in in_json else dict.fromkeys(fields) | record

        return from_records(records, fields, faults), LazySequence(len(records), whole_record)

    def _envelope(self, message: bytes) -> Envelope:
        if not self._avro:
            return json_envelope(message)
        record, schema = self._avro.decode(message)
        return _envelope_for_schema(schema).around(record) if schema else Envelope(record)


def _one_message_per_event(messages: Messages, unpacked: Unpacked) -> Messages:
    """Makes a message of each unpacked event, with the position and time of the message that held it.

    Events that were packed together get no Kafka key, since one key cannot identify several rows.
    """
    values: Any = unpacked.events
    positions: Any = np.array(messages.positions, object)[unpacked.messages]
    times = None if messages.times is None else messages.times[unpacked.messages]
    owners = zip(unpacked.messages.tolist(), unpacked.numbers.tolist(), strict=True)
    keys = messages.keys and [None if number else messages.keys[owner] for owner, number in owners]
    return Messages(messages.source, values, positions, times, unpacked.numbers, keys)


@lru_cache(maxsize=64)
def _envelope_for_schema(schema: Schema) -> Envelope:
    return Envelope.of(schema.definition)
