"""The key of a Kafka message, as the usual serializers write one."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sketchfit._changes.envelopes import json_envelope
from sketchfit._events.spec import EventSpec, change_rules
from sketchfit._formats.avro import AvroMessages
from sketchfit._formats.confluent import without_schema_id
from sketchfit._values.faults import Fault

_INTEGER_BYTES = (4, 8)  # from Java's IntegerSerializer and LongSerializer


class MessageKeys(Sequence[Any]):
    """The keys of some messages. Each is decoded only when it is asked for, since few are."""

    def __init__(self, keys: Sequence[bytes | None], spec: EventSpec, avro: AvroMessages | None = None) -> None:
        self._keys, self._spec, self._avro = keys, spec, avro

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, event: Any) -> Any:
        return _read_key(self._keys[event], self._spec, self._avro)


def _read_key(key: bytes | None, spec: EventSpec, avro: AvroMessages | None) -> Any:
    """A value or a dict of fields. Bytes that are nothing else come as their hexadecimal digits."""
    if not key:
        return None
    with suppress(Fault):
        if (text := without_schema_id(key) if change_rules(spec).unframes_keys else key)[:1] in b'{"':
            return json_envelope(text).payload
        if avro and key[0] <= 1:
            return avro.decode(key)[0]
    with suppress(UnicodeDecodeError):
        if (decoded := key.decode()).isprintable():
            return decoded
    return int.from_bytes(key, "big", signed=True) if len(key) in _INTEGER_BYTES else key.hex()
