"""What the features that a column becomes are called."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence


def names_of(column: str, levels: Mapping[str, Sequence[str]], widths: Mapping[str, int]) -> list[str]:
    """`levels` are those of the categorical columns, the baseline first, and `widths` those of the hashed ones."""
    if column in levels:
        return [f"{column}={level}" for level in levels[column][1:]]
    if column in widths:
        return [f"{column}#{bucket}" for bucket in range(widths[column])]
    return [column]


def parts_of(name: str, mark: str) -> tuple[str, ...]:
    """The fields that a name such as `price*items` or `shop,region` joins, or none."""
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
