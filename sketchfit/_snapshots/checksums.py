"""Writes and checks the field `checksum` of a JSON file, and encodes and parses such files.

The checksum covers the values, so a tool may sort or indent the file without harm. It is the CRC-32 of the other fields
as MessagePack, with sorted keys and with every number as a 64-bit float.
"""

from __future__ import annotations

import json
import struct
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

try:
    import msgspec

    _HAS_MSGSPEC = True
except ImportError:  # a service that only predicts may have nothing but NumPy
    _HAS_MSGSPEC = False

Fields = TypeVar("Fields", bound=Mapping[str, Any])

CHECKSUM = "checksum"
_METHOD = "msgpack-crc32 "
_HEAD = 100  # a file's checksum begins within this many bytes of its start

_CONSTANTS = {None: b"\xc0", False: b"\xc2", True: b"\xc3"}  # in MessagePack
_DEPTH = 6  # how deeply the fields of sketchfit's files are nested, at most


def as_json(fields: Mapping[str, Any]) -> bytes:
    """Encodes fields as indented JSON. The text is ASCII, so that it can be read in any locale."""
    return msgspec.json.format(text, indent=2) + b"\n" if (text := _compact(fields)) else _indented_by_stdlib(fields)


def loaded(text: str | bytes) -> Any:
    """Parses JSON with msgspec, and falls back on `json` for what that refuses, such as a byte order mark."""
    if _HAS_MSGSPEC:
        with suppress(msgspec.DecodeError, UnicodeError):
            return msgspec.json.decode(text)
    return json.loads(text)


def with_checksum(fields: Fields) -> Fields:
    """Adds the checksum, at the top, where even a file that is cut short shows that it had one."""
    rest = without_checksum(fields)
    checksum = _checksum_of(_values_in(_compact(rest) or _indented_by_stdlib(rest)))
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
    if _HAS_MSGSPEC:
        with suppress(msgspec.DecodeError, UnicodeError):
            return _decoder().decode(text)
    return json.loads(text, parse_int=float)


@cache
def _decoder() -> msgspec.json.Decoder[Any]:
    """A msgspec decoder for JSON of up to `_DEPTH` levels, which reads every number as a float."""
    value = leaf = cast(Any, float | str | bool | None)
    for _ in range(_DEPTH):
        value = leaf | list[value] | dict[str, value]  # type: ignore[valid-type]
    return msgspec.json.Decoder(value)


def _compact(fields: Mapping[str, Any]) -> bytes | None:
    """Encodes fields as JSON with msgspec, or returns None if that fails or the result is not ASCII.

    msgspec is tried first because encoding a snapshot with `json` takes longer than fitting a small window.
    """
    with suppress(TypeError, UnicodeEncodeError):  # a number of NumPy's, or a name that is not Unicode
        if (text := msgspec.json.encode(fields)).isascii():
            return text
    return None


def _indented_by_stdlib(fields: Mapping[str, Any]) -> bytes:
    return json.dumps(fields, indent=2, allow_nan=False).encode() + b"\n"


def _checksum_of(values: dict[str, Any]) -> str:
    if _HAS_MSGSPEC:
        with suppress(UnicodeEncodeError):
            return f"{_METHOD}{zlib.crc32(msgspec.msgpack.encode(values, order='sorted'))}"
    return f"{_METHOD}{zlib.crc32(_packed(values))}"


def _packed(value: Any) -> bytes:
    """Encodes a value as MessagePack without msgspec. The bytes are the same, but it is many times slower."""
    if isinstance(value, str):
        return _header(len(text := value.encode(errors="surrogatepass")), 0xA0, 32, 0xD9, "BHI") + text
    if isinstance(value, list):
        return _header(len(value), 0x90, 16, 0xDC, "HI") + b"".join(map(_packed, value))
    if isinstance(value, dict):
        pairs = (_packed(name) + _packed(value[name]) for name in sorted(value))
        return _header(len(value), 0x80, 16, 0xDE, "HI") + b"".join(pairs)
    return struct.pack(">Bd", 0xCB, value) if isinstance(value, float) else _CONSTANTS[value]


def _header(length: int, short_mark: int, short: int, first_mark: int, sizes: str) -> bytes:
    """The MessagePack header of a string, a list or a map of this length.

    A length under `short` is added to the type byte `short_mark`. A longer one follows a type byte, in the first of the
    `struct` formats in `sizes` that can hold it. Those formats have consecutive type bytes from `first_mark`.
    """
    if length < short:
        return bytes([short_mark + length])
    at = next(at for at, size in enumerate(sizes) if length < 256 ** struct.calcsize(f">{size}"))
    return struct.pack(f">B{sizes[at]}", first_mark + at, length)
