"""Events from the messages of a topic."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from transforms.errors import InputError
from transforms.events.assemble import Parsed, assemble
from transforms.events.batch import Decoded, Messages
from transforms.events.columns import Columns, from_records
from transforms.events.faults import Fault, Faults
from transforms.events.formats.avro import AvroMessages, Schema
from transforms.events.formats.connect_types import Converters, converters_of
from transforms.events.formats.debezium import ChangeReader, Envelope, json_envelope
from transforms.events.formats.json_events import JsonParser
from transforms.events.formats.spans import Spans
from transforms.events.origins import MessageOrigin
from transforms.events.spec import EventSpec
from transforms.sketch.ids import hash_ids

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
        origin, values = MessageOrigin(messages.source, messages), messages.values
        if self._changes:
            return assemble(self._changes.parse(values, self._envelope, origin, Faults()), self._spec)
        tombstones = np.zeros(len(values), dtype=np.bool_)
        if None in values:
            tombstones = np.array([value is None for value in values])
        present: Any = [value or b"" for value in values] if tombstones.any() else values
        columns = self._from_avro(present, self._avro) if self._avro else self._json.parse(Spans.of(present))
        parsed = Parsed(columns, origin, hash_ids(pa.array(messages.positions)), messages.source)
        return assemble(replace(parsed, skipped=tombstones, times=messages.times), self._spec)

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


@lru_cache(maxsize=64)
def _avro_converters(schema: Schema) -> Converters:
    return converters_of(schema.definition)
