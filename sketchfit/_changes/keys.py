"""Decodes the keys of Kafka messages, as the usual serializers write them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sketchfit._changes.envelopes import json_envelope
from sketchfit._events.parsed import LazySequence
from sketchfit._events.spec import EventSpec, change_rules
from sketchfit._formats.avro import AvroMessages
from sketchfit._formats.confluent import without_schema_id
from sketchfit._values.faults import Fault

_INTEGER_BYTES = (4, 8)  # from Java's IntegerSerializer and LongSerializer


def message_keys(keys: Sequence[bytes | None], spec: EventSpec, avro: AvroMessages | None = None) -> Sequence[Any]:
    """The decoded keys of some messages. Each is decoded only when it is asked for."""
    return LazySequence(len(keys), lambda event: _read_key(keys[event], spec, avro))


def _read_key(key: bytes | None, spec: EventSpec, avro: AvroMessages | None) -> Any:
    """Decodes a key to a value or a dict of fields. Bytes in no known form become their hexadecimal digits."""
    if not key:
        return None
    with suppress(Fault):  # a key that is not valid JSON or Avro is tried as text below
        if (text := without_schema_id(key) if change_rules(spec).unframes_keys else key)[:1] in b'{"':
            return json_envelope(text).payload
        if avro and key[0] <= 1:  # a schema registry's framing begins with the byte 0 or 1
            return avro.decode(key)[0]
    with suppress(UnicodeDecodeError):
        if (decoded := key.decode()).isprintable():
            return decoded
    return int.from_bytes(key, "big", signed=True) if len(key) in _INTEGER_BYTES else key.hex()
