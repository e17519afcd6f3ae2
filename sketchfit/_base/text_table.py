"""Formats tables for a terminal or as CSV, escaping any text in them that could do harm there."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any


def for_terminal(text: str) -> str:
    """Escapes control characters, which would move the cursor or break the line."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def aligned(columns: Mapping[str, Sequence[Any]], left: Container[str]) -> str:
    """Formats columns as a text table. The columns named in `left` are aligned left, and the others right."""
    padded = []
    for name, values in columns.items():
        cells = [_cell(value) for value in (name, *values)]
        width = max(map(len, cells))
        padded.append([cell.ljust(width) if name in left else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _cell(value: Any) -> str:
    """Formats one value of a text table."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return format(value, "," if isinstance(value, int) else ".5g")
    return "-" if value is None else for_terminal(value)


_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def for_spreadsheet(value: Any) -> Any:
    """A value for a CSV cell. Text that starts like a formula gets an apostrophe, or a spreadsheet would run it."""
    if isinstance(value, bool):
        return str(value).lower()
    risky = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Formats rows as CSV that is safe to open in a spreadsheet."""
    csv.writer(text := io.StringIO()).writerows(map(for_spreadsheet, row) for row in rows)
    return text.getvalue()
