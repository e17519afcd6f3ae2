"""Events from the messages of a topic."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._base.errors import InputError
from sketchfit._events.assemble import Parsed, assemble
from sketchfit._events.batch import Decoded, Messages
from sketchfit._events.columns import Columns, from_records
from sketchfit._events.faults import Fault, Faults
from sketchfit._events.formats.avro import AvroMessages, Schema
from sketchfit._events.formats.connect_types import Converters, converters_of
from sketchfit._events.formats.debezium import ChangeReader, Envelope, json_envelope
from sketchfit._events.formats.json_events import JsonParser
from sketchfit._events.formats.json_packs import Unpacked, unpack
from sketchfit._events.formats.spans import Spans
from sketchfit._events.origins import MessageOrigin
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.ids import combine_ids, hash_ids

__all__ = ["MessageDecoder"]


class MessageDecoder:
    """Decodes each message on its own evidence, so that no result depends on how messages are batched."""

    def __init__(self, spec: EventSpec) -> None:
        spec.require_features()
        if spec.format in ("csv", "parquet"):
            raise InputError(f"--format {spec.format} is for files: a topic carries json, avro or debezium")
        has_schema = bool(spec.avro_schema or spec.schema_registry)
        if has_schema and spec.format == "json":
            raise InputError("--avro_schema and --schema_registry are for Avro, but --format is json")
        self._spec = spec
        self._json = JsonParser(spec.event_fields)
        self._avro = AvroMessages(spec) if has_schema or spec.format == "avro" else None
        self._changes = ChangeReader(spec) if spec.format == "debezium" else None

    def decode(self, messages: Messages) -> Decoded:
        values: Any = messages.values
        skipped = np.array([value is None for value in values]) if None in values else np.zeros(len(values), np.bool_)
        values = [value or b"" for value in values] if skipped.any() else values
        spans = None if self._avro else Spans.of(values)
        places = None if self._changes else hash_ids(pa.array(messages.positions))
        if spans and messages.numbers is None and (unpacked := unpack(spans)):
            spans, skipped = unpacked.events, skipped[unpacked.messages] | (unpacked.numbers < 0)
            messages = _each_alone(messages, unpacked)
            places = None if places is None else places[unpacked.messages]

        origin = MessageOrigin(messages.source, messages)
        if self._changes:
            changes = messages.values
            if isinstance(changes, Spans):
                changes = [None if skip else value for value, skip in zip(changes, skipped.tolist(), strict=True)]
            return assemble(self._changes.parse(changes, self._envelope, origin, Faults()), self._spec)
        assert places is not None
        if messages.numbers is not None:
            places = np.where(messages.numbers > 0, combine_ids(places, messages.numbers.view(np.uint64)), places)
        columns = self._from_avro(values, self._avro) if self._avro else self._json.parse(spans or Spans.of([]))
        parsed = Parsed(columns, origin, places, messages.source, skipped, messages.times)
        return assemble(parsed, self._spec)

    def _from_avro(self, values: list[bytes], avro: AvroMessages) -> Columns:
        records, faults = [], Faults()
        for event, value in enumerate(values):
            try:
                records.append(avro.decode(value)[0])
            except Fault as fault:
                faults.add(event, fault.code, fault.reason)
                records.append({})
        return from_records(records, self._spec.event_fields, faults)

    def _envelope(self, message: bytes) -> Envelope:
        if not self._avro:
            return json_envelope(message)
        record, schema = self._avro.decode(message)
        return record, _avro_converters(schema)


def _each_alone(messages: Messages, unpacked: Unpacked) -> Messages:
    values: Any = unpacked.events
    positions: Any = np.array(messages.positions, object)[unpacked.messages]
    times = None if messages.times is None else messages.times[unpacked.messages]
    return Messages(messages.source, values, positions, times, unpacked.numbers)


@lru_cache(maxsize=64)
def _avro_converters(schema: Schema) -> Converters:
    return converters_of(schema.definition)
