"""A rejection as a line of a file under `rejected/`."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from sketchfit._base.times import format_instant, parse_instant
from sketchfit._events.batch import Place, Rejection

_ALWAYS = ("source", "position", "code", "reason", "event")


def to_lines(rejections: Iterable[Rejection]) -> bytes:
    return "".join(f"{json.dumps(_fields(each), default=str)}\n" for each in rejections).encode()


def from_line(line: bytes) -> Rejection:
    """Raises ValueError for what is no rejection."""
    try:
        fields = json.loads(line)
        place, sent = fields.get("counted_at"), fields.get("message_time")
        return Rejection(
            **{name: fields[name] for name in _ALWAYS},
            message_time=sent and parse_instant(sent),
            counted_at=place and Place(place["key"], place["time"] and parse_instant(place["time"])),
        )
    except (TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"it lacks {error}") from None


def _fields(rejection: Rejection) -> dict[str, Any]:
    fields = {name: getattr(rejection, name) for name in _ALWAYS}
    if rejection.message_time is not None:
        fields["message_time"] = format_instant(rejection.message_time)
    if place := rejection.counted_at:
        fields["counted_at"] = {"key": place.key, "time": None if place.time is None else format_instant(place.time)}
    return fields
