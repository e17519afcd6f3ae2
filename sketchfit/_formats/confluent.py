"""Confluent's wire format, which puts a schema's id in front of a message, and the registry of those schemas.

## Schema registries

`--schema_registry URL` needs the extra `kafka`. The schema's id may precede the record, in Confluent's wire format, or
be in the Kafka header `__value_schema_id` or `apicurio.value.contentId`. Apicurio's URL ends in `/apis/ccompat/v7`.
Schemas may refer to others. Messages of Confluent's JSON Schema serializer need no option.

A message whose schema is unknown, or neither Avro nor JSON, is rejected, and that answer is cached for up to 30
seconds. If the registry is unreachable after retries, or refuses the credentials, the run ends with status 1 and
rejects nothing. A restart resumes from that message.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.properties import read_properties
from sketchfit._values.faults import Fault

ID_BYTES = {b"\0": 4, b"\1": 16}
"""The length of a schema id, by the byte before it. The id is an integer or a GUID."""

_BRACKETS = (b"{}", b"[]", b'""')  # the first and last bytes of a JSON object, array or string

_UNKNOWN_SCHEMA = 40403  # the registry's error code
_DEFAULTS = {"timeout": 15, "max.retries": 5}
_INTEGER_SETTINGS = (
    "timeout",
    "cache.capacity",
    "cache.latest.ttl.sec",
    "max.retries",
    "retries.wait.ms",
    "retries.max.wait.ms",
)


def without_schema_id(message: bytes) -> bytes:
    """Removes the schema id from a message of the JSON Schema serializer. Any other message is returned as it is."""
    if (length := ID_BYTES.get(message[:1])) is None:
        return message
    text = message[1 + length :].strip()
    return text if len(text) > 1 and text[:1] + text[-1:] in _BRACKETS else message


def with_header_schema_id(
    message: bytes | None, headers: Sequence[tuple[str, bytes | None]] | None, part: str
) -> bytes | None:
    """Moves a schema id from the Kafka headers to the front of a message, so that it can be saved and read alone.

    `part` is `key` or `value`.
    """
    for name, value in reversed(headers or ()) if message is not None else ():
        if value and name == f"__{part}_schema_id":
            return value + (message or b"")
        if value and name == f"apicurio.{part}.contentId":
            return b"\0" + value[-4:] + (message or b"")
    return message


class Registry:
    """A client of a Confluent schema registry."""

    def __init__(self, url: str, config_file: str | None) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise InputError("--schema_registry needs an extra: pip install 'sketchfit[kafka]'") from None
        self._url = url
        settings = _DEFAULTS | (_settings(config_file) if config_file else {}) | {"url": url}
        try:
            self._client = SchemaRegistryClient(settings)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"--schema_registry_config {config_file}: {error}") from None

    def schema(self, schema_id: int | str) -> tuple[str, list[str]] | None:
        """Fetches an Avro schema's text, and those of the schemas that it refers to, in dependency order.

        Returns None for a JSON schema. An unknown or unsupported schema raises `Fault`, which rejects the message. Any
        other failure stops the run, because it would otherwise reject good messages.
        """
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        try:
            client = self._client
            schema = (
                client.get_schema(schema_id) if isinstance(schema_id, int) else client.get_schema_by_guid(schema_id)
            )
            if schema.schema_type == "JSON":
                return None
            if schema.schema_type not in (None, "AVRO"):
                raise Fault("bad_avro", f"the schema {schema_id} is {schema.schema_type}, not Avro or JSON")
            texts: dict[tuple[str, int], str] = {}
            self._add_references(schema, texts, set())
        except SchemaRegistryError as error:
            if error.error_code == _UNKNOWN_SCHEMA:
                raise Fault("bad_avro", f"the registry has no schema {schema_id}") from None
            hint = ": check --schema_registry_config" if error.http_status_code in (401, 403) else ""
            raise SketchfitError(
                f"the schema registry at {self._url} answered {error.http_status_code}{hint}"
            ) from None
        except Fault:
            raise
        except Exception as error:  # its class depends on the HTTP library that this release of the client uses
            raise SketchfitError(f"cannot reach the schema registry at {self._url}: {error}") from error
        return str(schema.schema_str), list(texts.values())

    def _add_references(self, schema: Any, texts: dict[tuple[str, int], str], asked: set[tuple[str, int]]) -> None:
        """Adds a schema's references to `texts`, by subject and version, each after those that it needs."""
        for reference in schema.references or ():
            if (version := (reference.subject, reference.version)) not in asked:
                asked.add(version)
                referred = self._client.get_version(*version, deleted=True).schema
                self._add_references(referred, texts, asked)
                texts[version] = str(referred.schema_str)


def _settings(path: str) -> dict[str, Any]:
    """Reads the registry client's settings from a properties file."""
    given = read_properties(path, "--schema_registry_config")
    settings = {
        name: int(value) if name in _INTEGER_SETTINGS and value.isdigit() else value for name, value in given.items()
    }
    if settings.get("basic.auth.credentials.source") == "USER_INFO":  # Java's clients need it, and this one refuses it
        del settings["basic.auth.credentials.source"]
    return settings
