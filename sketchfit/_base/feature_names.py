"""Names that are made of others."""

from __future__ import annotations

import re
from collections.abc import Sequence

OFFSET = "(offset)"
"""The last column of a sketch that has an offset. Its coefficient is 1, and is not shown."""


def parts_of(name: str, mark: str) -> tuple[str, ...]:
    """The fields that a name such as `shop,region` joins, or none."""
    parts = tuple(part.strip() for part in name.split(mark))
    return parts if len(parts) > 1 and all(parts) else ()


def joined_key(values: Sequence[str]) -> str:
    """The key of several fields. A backslash keeps a value's own commas apart."""
    return ",".join(value.replace("\\", "\\\\").replace(",", "\\,") for value in values)


def split_key(key: str, fields: int) -> list[str]:
    """The values that make the key of so many fields."""
    if fields == 1:
        return [key]
    return [re.sub(r"\\(.)", r"\1", part) for part in re.findall(r"(?:\\.|[^\\,])+", key, re.DOTALL)]


def has_offset(features: Sequence[str]) -> bool:
    return features[-1] == OFFSET
