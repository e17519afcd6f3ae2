"""The key of a Kafka message, as the usual serializers write one."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from sketchfit._events.faults import Fault
from sketchfit._events.formats.avro import AvroMessages
from sketchfit._events.formats.envelopes import json_envelope

_INTEGER_BYTES = (4, 8)  # from Java's IntegerSerializer and LongSerializer


def read_key(key: bytes | None, avro: AvroMessages | None = None) -> Any:
    """A value or a dict of fields. Bytes that are nothing else come as their hexadecimal digits."""
    if not key:
        return None
    with suppress(Fault):
        if key[:1] in b'{"':
            return json_envelope(key).payload
        if avro and key[0] <= 1:
            return avro.decode(key)[0]
    with suppress(UnicodeDecodeError):
        if (text := key.decode()).isprintable():
            return text
    return int.from_bytes(key, "big", signed=True) if len(key) in _INTEGER_BYTES else key.hex()
