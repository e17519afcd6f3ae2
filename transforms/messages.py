"""Reads raw messages, in the shapes that Beam's own sources give them.

## Raw messages

For Avro, give the spec a `schema_registry`, or an `avro_schema` with the schema's text, not its file's name.

| Source | Element | Read beside the value |
| --- | --- | --- |
| `ReadFromText`, `ReadFromPubSub` | Text or bytes | Nothing |
| `ReadFromPubSub(with_attributes=True)` | `PubsubMessage` | Its id and time, if the row has none |
| `ReadFromKafka` | Key and value | With `upsert=True`, the key |
| `ReadFromKafka(with_metadata=True)` | A row | Key, offset, time and headers, as in the command |
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from apache_beam.io.gcp.pubsub import PubsubMessage

from sketchfit._base.times import MILLISECOND, SECOND
from sketchfit._events.batch import Messages
from sketchfit._events.spec import EventSpec
from sketchfit._formats.confluent import with_header_schema_id
from sketchfit._values.paths import is_named

_KAFKA_FIELDS = ("topic", "partition", "offset", "timestamp", "key", "value", "headers")
_RAW = (bytes, bytearray, str)


class _Received(NamedTuple):
    """One message, whichever source gave it."""

    source: str
    value: bytes | None
    key: bytes | None = None
    position: int | str = ""
    """The Kafka offset or the Pub/Sub message id, or empty if the source told neither."""
    time: int = -1
    """The message's own time in microseconds, or -1 if it is unknown."""


def is_message(element: Any) -> bool:
    """Whether an element is a raw message, as opposed to a record or a batch."""
    if type(element) is dict:
        return False
    if type(element) is tuple:
        return len(element) == 2 and isinstance(element[0], (*_RAW, int, type(None))) and _is_value(element[1])
    if is_named(element):
        return all(hasattr(element, name) for name in _KAFKA_FIELDS) and _is_value(element.value)
    return isinstance(element, (*_RAW, PubsubMessage))


def bytes_of(element: Any) -> int:
    """The size of a message's value, or 0 for anything else."""
    return len(_read(element, with_headers=False).value or b"") if is_message(element) else 0


def by_source(elements: Iterable[Any], spec: EventSpec) -> Iterator[Messages]:
    """Groups messages by partition, in the order of their offsets, with their keys and times if the spec needs them."""
    groups = defaultdict[str, list[_Received]](list)
    for element in elements:
        groups[(message := _read(element, bool(spec.schema_registry))).source].append(message)
    for source, group in groups.items():
        if isinstance(group[0].position, int):
            group.sort(key=attrgetter("position"))
        _, values, keys, positions, times = map(list, zip(*group, strict=True))
        has_times = (spec.upsert or not spec.time_field) and max(times) >= 0
        has_keys = spec.upsert and (isinstance(positions[0], int) or any(keys))
        yield Messages(
            source, values, positions, np.array(times) if has_times else None, keys=keys if has_keys else None
        )


def _read(element: Any, with_headers: bool) -> _Received:
    """Takes a message apart. `with_headers` looks for a schema registry's id in its Kafka headers."""
    if isinstance(element, _RAW):
        return _Received("messages", _as_bytes(element))
    if type(element) is tuple:
        return _Received("messages", _as_bytes(element[1]), _as_bytes(element[0]))
    if isinstance(element, PubsubMessage):
        time = round(element.publish_time.timestamp() * SECOND) if element.publish_time else -1
        name = element.message_id or ""  # Dataflow may leave the id out
        return _Received("pubsub" if name else "messages", element.data or b"", None, name, time)
    headers = [(each.key, each.value) for each in element.headers or ()] if with_headers else ()
    value, key = (
        with_header_schema_id(_as_bytes(element.value), headers, "value"),
        with_header_schema_id(_as_bytes(element.key), headers, "key"),
    )
    source = f"{element.topic}/{element.partition}"
    return _Received(source, value, key, int(element.offset), int(element.timestamp) * MILLISECOND)


def _is_value(value: Any) -> bool:
    return value is None or isinstance(value, _RAW)


def _as_bytes(part: Any) -> bytes | None:
    if part is None or isinstance(part, bytes | bytearray):
        return None if part is None else bytes(part)
    return str(part).encode(errors="surrogatepass")
