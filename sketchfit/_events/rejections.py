"""Writes and reads rejections as the JSON lines of the files under `rejected/`.

## The files of rejected events

Each line in `rejected/` has the event's `source`, a `code` and a `reason`, and:

- `position`: where the event was, as a `line`, `row`, `offset` or `message_id`. A message's `key` is there too, and for
  a message of several events, `event` is the event's number in it, left out for the first. If `--upsert` could not
  delete a stored row, the position is `id_hash`, the hash of that row's id.
- `event`: its text, its fields, or `{"base64": ...}`.
- `message_time`: the message's timestamp, if any.
- `counted_at`: its key and time, if readable.

If the key and time could be read, that window's snapshot counts the event in its field `rejected`. That raises the
snapshot's `revision`, even if the model can no longer change. A window that has only rejected events gets no snapshot.
A cumulative stream counts a rejection in its oldest open window and all later ones.

A stream writes a file for each batch. After a checkpoint it joins a partition's files into one, until that has 16 MB or
spans 10 minutes. So **files can be renamed while you read them**. Pub/Sub on Dataflow, and your own Beam job, do not
join them.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sketchfit._base.times import format_instant, parse_instant
from sketchfit._events.batch import Messages, Place, Rejection

_REQUIRED_FIELDS = ("source", "position", "code", "reason", "event")


def to_lines(rejections: Iterable[Rejection]) -> bytes:
    """Encodes rejections as the lines of a file under `rejected/`."""
    return "".join(f"{json.dumps(_fields(each), default=str)}\n" for each in rejections).encode()


def describe(rejection: Rejection) -> str:
    """A rejection's reason, followed by where the event is."""
    place = ", ".join([rejection.source, *(f"{name} {value}" for name, value in rejection.position.items())])
    return f"{rejection.reason} ({place})"


def from_line(line: bytes) -> Rejection:
    """Parses one line of a file under `rejected/`. Raises `ValueError` if the line is not a rejection."""
    try:
        fields = json.loads(line)
        place, sent = fields.get("counted_at"), fields.get("message_time")
        return Rejection(
            **{name: fields[name] for name in _REQUIRED_FIELDS},
            message_time=sent and parse_instant(sent),
            counted_at=place and Place(place["key"], place["time"] and parse_instant(place["time"])),
        )
    except (TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"it lacks {error}") from None


def _fields(rejection: Rejection) -> dict[str, Any]:
    fields = {name: getattr(rejection, name) for name in _REQUIRED_FIELDS}
    if rejection.message_time is not None:
        fields["message_time"] = format_instant(rejection.message_time)
    if place := rejection.counted_at:
        fields["counted_at"] = {"key": place.key, "time": None if place.time is None else format_instant(place.time)}
    return fields


def as_bytes(event: Any) -> bytes:
    """A rejection's `event` as it was sent, or as JSON if it has only fields."""
    if isinstance(event, dict) and event.keys() == {"base64"}:
        return base64.b64decode(event["base64"])
    return (event if isinstance(event, str) else json.dumps(event)).encode(errors="surrogatepass")


def as_messages(rejections: Sequence[Rejection]) -> Messages:
    """Turns the rejected events of one partition or subscription back into messages, for a replay."""
    positions: Any = [next(iter(each.position.values())) for each in rejections]
    times = np.array([-1 if each.message_time is None else each.message_time for each in rejections], np.int64)
    numbers = np.array([each.position.get("event", 0) for each in rejections], np.int64)
    return Messages(rejections[0].source, [as_bytes(each.event) for each in rejections], positions, times, numbers)
