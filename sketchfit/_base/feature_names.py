"""What the features that a column becomes are called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence


def names_of(column: str, levels: Mapping[str, Sequence[str]], widths: Mapping[str, int]) -> list[str]:
    """`levels` are those of the categorical columns, the baseline first, and `widths` those of the hashed ones."""
    if column in levels:
        return [f"{column}={level}" for level in levels[column][1:]]
    if column in widths:
        return [f"{column}#{bucket}" for bucket in range(widths[column])]
    return [column]
