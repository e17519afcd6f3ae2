"""The field `checksum` of a JSON file. It covers the values, so a tool may sort or indent the file without harm."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import msgspec

Fields = TypeVar("Fields", bound=Mapping[str, Any])

CHECKSUM = "checksum"
_METHOD = "msgpack-crc32 "
_HEAD = 100  # bytes, within which a file has the field

_DEPTH = 6  # of the deepest field of ours
_canonical = msgspec.msgpack.Encoder(order="sorted").encode


def as_json(fields: Mapping[str, Any]) -> bytes:
    """The text of a file. It is ASCII, so that it can be read in any locale."""
    return msgspec.json.format(text, indent=2) + b"\n" if (text := _compact(fields)) else _slowly(fields)


def with_checksum(fields: Fields) -> Fields:
    """Adds the checksum, at the top, where even a file that is cut short shows that it had one."""
    rest = without_checksum(fields)
    checksum = _checksum_of(_values_in(_compact(rest) or _slowly(rest)))
    return cast(Fields, {"format_version": rest["format_version"], CHECKSUM: checksum, **rest})


def without_checksum(fields: Fields) -> Fields:
    (rest := dict(fields)).pop(CHECKSUM, None)
    return cast(Fields, rest)


def has_changed(text: str | bytes) -> bool:
    """Whether a file has a checksum that it does not match. Releases before 0.4 wrote none."""
    try:
        values = _values_in(text)
        stored = values.pop(CHECKSUM, None)
    except (ValueError, AttributeError, TypeError, RecursionError):
        head = text[:_HEAD]
        return f'"{CHECKSUM}"' in (head if isinstance(head, str) else head.decode(errors="replace"))
    return isinstance(stored, str) and stored.startswith(_METHOD) and stored != _checksum_of(values)


def _values_in(text: str | bytes) -> Any:
    """Parses JSON with every number as a float, since many tools write 1.0 as 1."""
    try:
        return _decoder().decode(text)
    except (msgspec.DecodeError, UnicodeError):
        return json.loads(text, parse_int=float)


@cache
def _decoder() -> msgspec.json.Decoder[Any]:
    value = leaf = cast(Any, float | str | bool | None)
    for _ in range(_DEPTH):
        value = leaf | list[value] | dict[str, value]  # type: ignore[valid-type]
    return msgspec.json.Decoder(value)


def _compact(fields: Mapping[str, Any]) -> bytes | None:
    """Python's own encoder is slower than a small fit."""
    with suppress(TypeError, UnicodeEncodeError):  # a number of NumPy's, or a name that is not Unicode
        if (text := msgspec.json.encode(fields)).isascii():
            return text
    return None


def _slowly(fields: Mapping[str, Any]) -> bytes:
    return json.dumps(fields, indent=2, allow_nan=False).encode() + b"\n"


def _checksum_of(values: dict[str, Any]) -> str:
    try:
        canonical = _canonical(values)
    except UnicodeEncodeError:
        canonical = json.dumps(values, sort_keys=True).encode()
    return f"{_METHOD}{zlib.crc32(canonical)}"
