"""Splits and joins composite names and keys, such as `shop,region`, and names the offset's column."""

from __future__ import annotations

import re
from collections.abc import Sequence

OFFSET = "(offset)"
"""The name of the last feature of a sketch with an offset: a value whose coefficient is fixed at 1, and not shown."""


def parts_of(name: str, mark: str) -> tuple[str, ...]:
    """Splits a name such as `shop,region` at the separator `mark`.

    The result is empty unless there are several parts and none is blank.
    """
    parts = tuple(part.strip() for part in name.split(mark))
    return parts if len(parts) > 1 and all(parts) else ()


def joined_key(values: Sequence[str]) -> str:
    """Joins the values of several key fields with commas. Commas and backslashes within a value are escaped."""
    return ",".join(value.replace("\\", "\\\\").replace(",", "\\,") for value in values)


def split_key(key: str, fields: int) -> list[str]:
    """Splits a key that `joined_key` made from this many fields back into its values."""
    if fields == 1:
        return [key]
    return [re.sub(r"\\(.)", r"\1", part) for part in re.findall(r"(?:\\.|[^\\,])+", key, re.DOTALL)]


def has_offset(features: Sequence[str]) -> bool:
    return features[-1] == OFFSET
