"""Confluent's wire format, which puts a schema's id in front of a message."""

from __future__ import annotations

ID_BYTES = {b"\0": 4, b"\1": 16}
"""By the first byte: the length of an integer, or of a GUID."""

_BRACKETS = (b"{}", b"[]", b'""')


def without_schema_id(message: bytes) -> bytes:
    """The text of a message from the JSON Schema serializer, which needs no registry. Any other stays as it is."""
    if (length := ID_BYTES.get(message[:1])) is None:
        return message
    text = message[1 + length :].strip()
    return text if len(text) > 1 and text[:1] + text[-1:] in _BRACKETS else message
