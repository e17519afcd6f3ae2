"""Reads text files as blocks of whole records in UTF-8, whatever their compression, encoding and line ends.

A range (`FileRange`) is the part of a file that one worker reads. Its field `before` counts the lines before it.
"""

from __future__ import annotations

import codecs
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._events.origins import EventOrigin, EventPosition
from sketchfit._formats.files.reader import FileRange
from sketchfit._formats.files.storage import File
from sketchfit._formats.json_split import value_ends
from sketchfit._formats.spans import Spans
from sketchfit._values.limits import MAX_EVENT_BYTES

BLOCK_BYTES = 4 * 2**20
HEAD_BYTES = 2**18
"""How much of a file's start is inspected to detect its format."""

Cutter = Callable[[bytes, bool], NDArray[np.int64]]
"""A function that finds the end of each whole record in some bytes, given whether those are the last bytes."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


_SHOWN_BYTES = 1024  # how much of a record that is over the size limit is saved with its rejection


@dataclass
class TextOrigin(EventOrigin):
    """A block of a text file's records, with the line on which each starts."""

    source: str
    events: Spans
    lines: NDArray[np.int64]

    def position(self, event: int) -> EventPosition:
        return {"line": int(self.lines[event])}

    def fetch(self, events: list[int]) -> Sequence[Any]:
        texts = [self.events[event] for event in events]
        return [text if len(text) <= MAX_EVENT_BYTES else text[:_SHOWN_BYTES] + b"..." for text in texts]


def newlines(data: bytes) -> NDArray[np.int64]:
    return np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))


def line_ends(data: bytes, final: bool) -> NDArray[np.int64]:
    """The `Cutter` for files with one record on each line."""
    return np.append(newlines(data), len(data)) if final and not data.endswith(b"\n") else newlines(data)


def last_line_end(data: bytes, final: bool) -> NDArray[np.int64]:
    """A `Cutter` that finds only the last of the `line_ends`, which is enough to divide a file, and much faster."""
    end = len(data) if final and not data.endswith(b"\n") else data.rfind(b"\n")
    return np.array([end] if end >= 0 else [], dtype=np.int64)


def _count_lines(data: bytes, end: int) -> int:
    """Counts the newlines up to and including the index `end`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8)[: end + 1] == ord("\n")))


@dataclass(frozen=True)
class TextFile:
    """A text file with its compression and charset. The readers of CSV and JSON are built on it."""

    file: File
    codec: str | None
    """The compression, such as `gzip`, or None."""
    charset: str | None
    """The charset to convert from, or None for UTF-8 with newlines, which is read as it is."""

    @classmethod
    def detect(cls, file: File, codec: str | None, head: bytes, charset: str | None) -> TextFile:
        """Detects the charset from `head`, the file's first bytes. A byte-order mark overrides the given `charset`."""
        marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
        charset = marked or codecs.lookup(charset or _unmarked_charset(head)).name
        as_it_is = charset in ("utf-8", "utf-8-sig") and (
            b"\r" not in head or head.count(b"\n") * 2 > head.count(b"\r")
        )
        return cls(file, codec, None if as_it_is else charset)

    def head(self, size: int = HEAD_BYTES) -> bytes:
        """The file's first `size` bytes, decompressed and in UTF-8."""
        with self._open(0) as read:
            return read(size)

    def blocks(self, file_range: FileRange, cut: Cutter, rows: int, size: int | None = None) -> Iterator[TextOrigin]:
        """Yields the records of a range that are not blank, up to `rows` at a time."""
        before = file_range.before
        for data, ends, _ in self._cut(file_range, cut, size or BLOCK_BYTES):
            starts = np.append(0, ends[:-1] + 1)
            count = len(ends) if cut is line_ends else _count_lines(data, ends[-1])
            has_one_line_each = cut is not value_ends and count == len(ends) and ends[-1] < len(data)
            lines = (
                before + 1 + (np.arange(len(ends)) if has_one_line_each else np.searchsorted(newlines(data), starts))
            )
            before += count
            starts, ends, lines = _without_blanks(data, starts, ends, lines)
            for first in range(0, len(starts), rows):
                some = slice(first, first + rows)
                yield TextOrigin(self.file.path, Spans(data, starts[some], ends[some]), lines[some])

    def ranges(self, whole: FileRange, cut: Cutter, split_bytes: int) -> list[FileRange]:
        """Cuts the file into ranges of whole records. A compressed or converted file stays in one range.

        It reads the file once, since only that tells where records start and on which line.
        """
        if self.codec or self.charset or self.file.size <= split_bytes:
            return [whole]
        count = -(-self.file.size // split_bytes)
        target = self.file.size // (count + count % 2)  # an even number of equal ranges suits two workers
        ranges, start, before = [], whole.start, whole.before
        offset, lines = start, before
        for data, ends, consumed in self._cut(whole, cut, min(HEAD_BYTES, target)):
            offset += consumed
            lines += _count_lines(data, ends[-1])
            if offset - start >= target and offset < self.file.size:
                ranges.append(FileRange(offset - start, start, offset, before))
                start, before = offset, lines
        return [*ranges, FileRange(self.file.size - start, start, None, before)]

    def _cut(self, file_range: FileRange, cut: Cutter, size: int) -> Iterator[tuple[bytes, NDArray[np.int64], int]]:
        """Yields chunks of a range, each with the ends of its whole records and how many bytes of input those used."""
        left = float("inf") if file_range.stop is None else file_range.stop - file_range.start
        with self._open(file_range.start) as read:
            data, final = b"", False
            while not final:
                chunk = read(int(min(max(size, len(data)), left)))
                data, final, left = data + chunk, not chunk, left - len(chunk)
                if data and len(ends := cut(data, final)):
                    yield data, ends, int(ends[-1]) + 1
                    data = data[ends[-1] + 1 :]
                elif len(data) > MAX_EVENT_BYTES + 1:
                    if cut is value_ends:  # no newline tells where the next event starts
                        limit = f"{MAX_EVENT_BYTES // 2**20} MiB"
                        raise InputError(f"{self.file.path} has an object of over {limit}, or one that is not closed")
                    # Keep enough of an endless line to have it rejected, and pass over the rest.
                    kept, passed = data[: MAX_EVENT_BYTES + 1], 0
                    while data and b"\n" not in data:
                        passed, data = passed + len(data), read(int(min(size, left)))
                        left -= len(data)
                    rest, _, data = data.partition(b"\n")
                    yield kept + b"\n", np.array([len(kept)]), passed + len(rest) + 1

    @contextmanager
    def _open(self, start: int) -> Iterator[Callable[[int], bytes]]:
        """Opens the file at the byte `start`, and gives a function that reads decompressed UTF-8 from it."""
        with self.file.open(self.codec) as stream:
            read: Callable[[int], bytes] = stream.read
            if self.charset:
                read = _Recoder(read, self.charset).read
            if start and not (self.codec or self.charset):
                stream.seek(start)
            elif start:
                read(start)
            yield read


class _Recoder:
    """Converts a stream from another charset to UTF-8, with `\\n` as its line end.

    Bytes that the charset does not have stay as they are, so that only the values that hold them are rejected.
    """

    def __init__(self, read: Callable[[int], bytes], charset: str) -> None:
        self._read, self._ready = read, b""
        self._errors = "surrogatepass" if charset.startswith(("utf-16", "utf-32")) else "surrogateescape"
        self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(charset)(self._errors), True)

    def read(self, size: int) -> bytes:
        while len(self._ready) < size:
            chunk = self._read(size)
            self._ready += self._decoder.decode(chunk, not chunk).encode(errors=self._errors)
            if not chunk:
                break
        data, self._ready = self._ready[:size], self._ready[size:]
        return data


def _unmarked_charset(head: bytes) -> str:
    """Guesses the charset of a file without a byte-order mark.

    In UTF-16 and UTF-32, digits and delimiters contain zero bytes, whose positions tell which encoding it is.
    """
    zeros = tuple(head[place:4096:4].count(0) * 8 > len(head[:4096]) for place in range(4))
    wide = {"utf-16-le": (0, 1, 0, 1), "utf-16-be": (1, 0, 1, 0), "utf-32-le": (0, 1, 1, 1), "utf-32-be": (1, 1, 1, 0)}
    return next((name for name, pattern in wide.items() if zeros == pattern), "utf-8")


def _without_blanks(
    data: bytes, starts: NDArray[np.int64], ends: NDArray[np.int64], lines: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """Drops blank records, carriage returns, and the byte-order marks that concatenated files have in their middle.

    Returns the starts, ends and line numbers of the remaining records.
    """
    array = np.frombuffer(data, np.uint8)
    firsts, lasts = array[starts], array[ends - 1]
    ends = ends - ((ends > starts) & (lasts == ord("\r")))
    keep = ends > starts
    for record in np.flatnonzero(keep & (((firsts <= 32) & (lasts <= 32)) | (firsts == codecs.BOM_UTF8[0]))):
        while data.startswith(codecs.BOM_UTF8, starts[record]):
            starts[record] += len(codecs.BOM_UTF8)
        keep[record] = bool(data[starts[record] : ends[record]].strip(b" \t\r\n\x1a"))
    return starts[keep], ends[keep], lines[keep]
