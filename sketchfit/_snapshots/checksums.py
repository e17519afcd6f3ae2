"""The field `checksum` of a JSON file. It covers the values, so a tool may sort or indent the file without harm."""

from __future__ import annotations

import json
import zlib
from typing import Any

CHECKSUM = "checksum"
_METHOD = "crc32 "
_HEAD = 100  # bytes, within which a file has the field


def with_checksum(fields: dict[str, Any]) -> dict[str, Any]:
    """Adds the checksum, at the top, where even a file that is cut short shows that it had one."""
    rest = without_checksum(fields)
    return {"format_version": rest["format_version"], CHECKSUM: _checksum_of(_values_in(json.dumps(rest)))} | rest


def without_checksum(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name != CHECKSUM}


def has_changed(text: str | bytes) -> bool:
    """Whether a file has a checksum that it does not match. Releases before 0.4 wrote none."""
    try:
        stored = (values := _values_in(text)).get(CHECKSUM)
    except (ValueError, AttributeError, RecursionError):
        head = text[:_HEAD]
        return f'"{CHECKSUM}"' in (head if isinstance(head, str) else head.decode(errors="replace"))
    return isinstance(stored, str) and stored.startswith(_METHOD) and stored != _checksum_of(values)


def _values_in(text: str | bytes) -> Any:
    return json.loads(text, parse_int=float)  # many tools write 1.0 as 1


def _checksum_of(values: dict[str, Any]) -> str:
    return f"{_METHOD}{zlib.crc32(json.dumps(without_checksum(values), sort_keys=True).encode())}"
