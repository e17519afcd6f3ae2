"""The `Reader` protocol, which each file format implements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sketchfit._events.parsed import Parsed
from sketchfit._formats.files.storage import File

SPLIT_BYTES = 32 * 2**20
"""The usual size of the range of a file that one worker reads."""
MOST_RECORDS = 10_000
"""How many records are held as Python objects at a time."""


@dataclass(frozen=True)
class FileRange:
    """A part of a file, from `start` to `stop` in the format's own unit: bytes or row groups."""

    nbytes: int
    start: int = 0
    stop: int | None = None
    before: int = 0
    """How many lines or rows of the file precede the range."""


class Reader(Protocol):
    """Reads one file, whose format has already been detected. It must be picklable."""

    @property
    def file(self) -> File: ...

    @property
    def names(self) -> Sequence[str] | None:
        """The columns, as dotted paths, if the file declares them."""

    def ranges(self, split_bytes: int) -> list[FileRange]:
        """Cuts the file into ranges of about `split_bytes`, which workers can read independently."""

    def records(self, rows: int) -> Iterator[list[Any]]:
        """Yields whole records as dicts, up to `rows` at a time. One that cannot be parsed comes as its bytes."""

    def parse(self, file_range: FileRange, fields: Sequence[str], rows: int) -> Iterator[Parsed]:
        """Yields the named fields of a range as columns, up to `rows` events at a time."""
