"""Decodes Avro records, plain or in Confluent's wire format.

## Avro

Fields are found by name, as in any other format, and [event.avsc](docs/reference/event.avsc) is a schema to start from.
A record with only a row's columns is an insert. A union with null is a value that may be missing. Decimals, UUIDs,
dates and timestamps follow their logical types.

- **Container files** need no option. The codec may be null, deflate, snappy, zstandard, bzip2 or xz. A damaged file
  ends the run with status 2.
- **Plain messages** hold one record each. Pass the schema that they were written with as `--avro_schema`. They do not
  name their schema, so it cannot change. Avro has no checksum, so any message whose bytes happen to form a record is
  read as one.
- **Registered messages** carry a schema's id, and need a [schema registry](docs/reference/input.md#schema-registries).

Files and registered messages are read with their writer's schema, so fields may be added, removed, reordered or
widened. To rename fields or give them defaults, also pass `--avro_schema`. It is then the reader's schema, to which
each record is converted by Avro's rules of resolution.

A message is rejected as `bad_avro` if it is cut short, has bytes left over or is not Avro. So is a record that does not
resolve to `--avro_schema`, or holds a date after the year 9999. Recursive schemas and arrays of empty items are
refused, because a few bytes could then exhaust the decoder.
"""

from __future__ import annotations

import io
import json
import time
import uuid
from collections.abc import Sequence
from typing import Any, BinaryIO

import fastavro
from fastavro.read import SchemaResolutionError
from fastavro.schema import SchemaParseException

from sketchfit._base.errors import OptionError
from sketchfit._events.spec import EventSpec
from sketchfit._formats.confluent import ID_BYTES, Registry
from sketchfit._formats.json_events import parse_json
from sketchfit._values.faults import Fault
from sketchfit._values.limits import MAX_EVENT_BYTES, TOO_LARGE

DAMAGED = (EOFError, IndexError, KeyError, ValueError, ArithmeticError, StopIteration, MemoryError, RecursionError)
"""The exceptions that fastavro raises on bytes that do not follow their schema."""

_REFUSAL_SECONDS = 30  # how long a schema id that could not be used is remembered


class Schema:
    """The schema with which Avro records were written.

    If a `reader` schema is given, records are resolved to it by Avro's rules of evolution.
    """

    def __init__(self, text: str, references: Sequence[str] = (), reader: Schema | None = None) -> None:
        """Parses a schema. Raises `ValueError` if the text is not a schema, or is one that cannot be read safely.

        `references` are the texts of the schemas whose types it uses.
        """
        try:
            self.definition = json.loads(text)
            self._typed = _parsed([*map(json.loads, references), self.definition])
            self._plain = _parsed([json.loads(each, object_hook=_without_logical_type) for each in (*references, text)])
            _refuse_unbounded(self._plain)
        except (SchemaParseException, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise ValueError(f"{type(error).__name__}: {error}") from None
        self._reader = None if reader is None else reader._typed

    def read(self, stream: BinaryIO) -> Any:
        """Reads the next record.

        After a `RecordFault` the stream is past the record. Damaged bytes raise one of `DAMAGED`.
        """
        start = stream.tell()
        try:
            return fastavro.schemaless_reader(stream, self._typed, self._reader)
        except (SchemaResolutionError, ValueError, ArithmeticError) as error:
            stream.seek(start)
            record = fastavro.schemaless_reader(stream, self._plain, handle_unicode_errors="replace")
            if isinstance(error, SchemaResolutionError):
                raise RecordFault(f"the record does not fit --avro_schema: {_brief(error)}", record) from None
            raise RecordFault(f"the record holds a value that its type cannot have: {_brief(error)}", record) from None


class RecordFault(Fault):
    """A record that could be decoded but not used. It keeps the record, for the rejection to show."""

    def __init__(self, reason: str, record: Any) -> None:
        super().__init__("bad_avro", reason)
        self.record = record


def given_schema(spec: EventSpec) -> Schema | None:
    """The schema of `--avro_schema`, or None if there is none."""
    try:
        return None if spec.avro_schema is None else Schema(spec.avro_schema)
    except ValueError as error:
        raise OptionError.of("{avro_schema} cannot be used as the text of a schema: {}", _brief(error)) from None


class AvroMessages:
    """Decodes a topic's Avro messages, with the schema of `--avro_schema` or those of a schema registry."""

    def __init__(self, spec: EventSpec) -> None:
        self._given = given_schema(spec)
        self._registry = Registry(spec.schema_registry, spec.schema_registry_config) if spec.schema_registry else None
        self._schemas: dict[int | str, Schema | None] = {}
        self._refusals: dict[int | str, str] = {}
        self._forget_at = 0.0
        if not (self._given or self._registry):
            raise OptionError.of("Avro messages do not carry their schema: pass {avro_schema} or {schema_registry}")

    def decode(self, message: bytes) -> tuple[Any, Schema | None]:
        """Returns a message's record and its schema.

        The schema is None if the registry says that the message is JSON.
        """
        if len(message) > MAX_EVENT_BYTES:
            raise Fault(*TOO_LARGE)
        stream = io.BytesIO(message)
        schema = self._registered(stream, self._registry) if self._registry else self._given
        if schema is None:
            return parse_json(stream.read()), None
        try:
            record = schema.read(stream)
            problem = "the message has bytes left over after its record" if stream.read(1) else None
        except RecordFault as fault:
            problem = fault.reason
        except DAMAGED:
            problem = "the message is cut short, or is not Avro of this schema"
        if problem:
            framed = not self._registry and message.startswith(b"\0\0")
            raise Fault("bad_avro", problem + ": for Confluent's wire format, pass --schema_registry" * framed)
        return record, schema

    def _registered(self, stream: BinaryIO, registry: Registry) -> Schema | None:
        """Reads the schema id at the start of a message, and returns that schema, or None if it is a JSON schema."""
        if (length := ID_BYTES.get(stream.read(1))) is None or len(name := stream.read(length)) < length:
            raise Fault(
                "bad_avro",
                "the message does not start with the zero byte and schema id of Confluent's format, and has no header "
                "with one (for Apicurio, set apicurio.registry.use-id=contentId)",
            )
        schema_id = int.from_bytes(name, "big") if length == 4 else str(uuid.UUID(bytes=name))
        if schema_id not in self._schemas:
            self._fetch(schema_id, registry)
        return self._schemas[schema_id]

    def _fetch(self, schema_id: int | str, registry: Registry) -> None:
        """Fetches a schema from the registry, and caches it.

        A failure is cached too, so that messages with an unknown id do not slow the topic. That lasts only briefly,
        because a registry may learn of a new schema late.
        """
        if time.monotonic() > self._forget_at:
            self._refusals, self._forget_at = {}, time.monotonic() + _REFUSAL_SECONDS
        if schema_id not in self._refusals:
            try:
                texts = registry.schema(schema_id)
                self._schemas[schema_id] = None if texts is None else Schema(*texts, reader=self._given)
                return
            except Fault as fault:
                self._refusals[schema_id] = fault.reason
            except ValueError as error:
                self._refusals[schema_id] = f"the schema {schema_id} cannot be used: {_brief(error)}"
        raise Fault("bad_avro", self._refusals[schema_id])


def _parsed(definitions: list[Any]) -> Any:
    """Parses some schemas and returns the last, which may use the types that the others name."""
    named: dict[str, Any] = {}
    return [fastavro.parse_schema(definition, named) for definition in definitions][-1]


def _without_logical_type(definition: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in definition.items() if name != "logicalType"}


def _refuse_unbounded(schema: Any) -> None:
    """Raises `ValueError` for a schema whose records have no limit in size.

    A few bytes could make fastavro overflow its stack on a recursive type, or loop almost for ever over an array whose
    items take no bytes.
    """
    named = schema.get("__named_schemas", {}) if isinstance(schema, dict) else {}
    takes_bytes: dict[str, bool | None] = {}

    def visit(node: Any) -> bool:
        """Checks a type and those inside it, and returns whether its values take any bytes."""
        if isinstance(node, list):
            return bool([visit(branch) for branch in node])
        if isinstance(node, str):
            return visit(named[node]) if node in named else node != "null"
        if node["type"] == "record":
            if node["name"] not in takes_bytes:
                takes_bytes[node["name"]] = None
                takes_bytes[node["name"]] = any([visit(field["type"]) for field in node["fields"]])
            if takes_bytes[node["name"]] is None:
                raise ValueError(f"the type {node['name']} is recursive, so its nesting has no limit")
            return bool(takes_bytes[node["name"]])
        if node["type"] == "array" and not visit(node["items"]):
            raise ValueError("it has an array of empty items, so its size has no limit")
        if node["type"] == "map":
            visit(node["values"])
        return node["type"] != "null" and node.get("size") != 0

    visit(schema)


def _brief(error: Exception) -> str:
    """An error's message on one line, cut to 200 characters."""
    return " ".join(str(error).split())[:200]
