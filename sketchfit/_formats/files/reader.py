"""What the readers of all formats have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sketchfit._events.parsed import Parsed
from sketchfit._formats.files.storage import File

SPLIT_BYTES = 32 * 2**20
MOST_RECORDS = 10_000
"""How many records are held as Python objects at a time."""


@dataclass(frozen=True)
class FileRange:
    """A stretch of a file, in the format's own unit: bytes or row groups."""

    nbytes: int
    start: int = 0
    stop: int | None = None
    before: int = 0
    """How many lines or rows precede it."""


class Reader(Protocol):
    """One file, and what its head tells about how to read it. It pickles."""

    @property
    def file(self) -> File: ...

    @property
    def names(self) -> Sequence[str] | None:
        """The columns, as dotted paths, if the file declares them."""

    def ranges(self, split_bytes: int) -> list[FileRange]: ...

    def records(self, rows: int) -> Iterator[list[Any]]:
        """Whole records as dicts, up to `rows` at a time. One that cannot be parsed comes as its bytes."""

    def parse(self, file_range: FileRange, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        """The named fields, up to `rows` events at a time."""
