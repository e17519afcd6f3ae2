"""Users' text and numbers, for a terminal."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any


def for_terminal(text: str) -> str:
    """Spells out control characters, which would move the cursor or break the line."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def aligned(columns: Mapping[str, Sequence[Any]], left: Container[str]) -> str:
    """A table for the terminal."""
    padded = []
    for name, values in columns.items():
        cells = [_cell(value) for value in (name, *values)]
        width = max(map(len, cells))
        padded.append([cell.ljust(width) if name in left else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return format(value, "," if isinstance(value, int) else ".5g")
    return "-" if value is None else for_terminal(value)
