"""Checksums for the files of a stream's state, and the error for a file that is missing or damaged."""

from __future__ import annotations

import zlib
from typing import BinaryIO

from sketchfit._base.errors import SketchfitError

_AT_ONCE = 2**20  # bytes in one read


def checksum_of(file: BinaryIO) -> int:
    """The CRC-32 of the rest of a file."""
    checksum = 0
    while block := file.read(_AT_ONCE):
        checksum = zlib.crc32(block, checksum)
    return checksum


class ChecksumWriter:
    """Passes bytes on to a file, and keeps their CRC-32."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.checksum = file, 0
        self.flush, self.tell, self.seekable = file.flush, file.tell, file.seekable

    def write(self, data: bytes | memoryview) -> int:
        self.checksum = zlib.crc32(data, self.checksum)
        return self._file.write(data)


class BrokenState(SketchfitError):
    """A file of a stream's state is missing, damaged, or does not match the checkpoint."""

    @staticmethod
    def at(path: str, fault: str) -> BrokenState:
        """Builds the error for a path. `fault` continues the sentence, and is usually `GONE` or `CHANGED`."""
        return BrokenState(
            f"{path} {fault}: restore the whole folder from a backup, or delete its .checkpoint, "
            "and the run builds its state again if the source still has the events"
        )


GONE = "is gone, or .checkpoint is from another time"
CHANGED = "is damaged (it does not have its checksum)"
