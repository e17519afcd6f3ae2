"""The index of the shelf, which is the folder `.retained/` with the state of closed windows.

It says which file holds which key. A checkpoint stores it, so a file that is lost or changed is noticed. A file is
never changed once it is written. The checkpoint holds only the recent entries, and names one more file that has the
others, so it stays small even with many closed windows.
"""

from __future__ import annotations

import math
import os
import uuid
import zlib
from typing import NamedTuple

import msgspec

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.releases import shelf_of_0_2
from sketchfit._base.integrity import CHANGED, GONE, BrokenState
from sketchfit._base.storage import Folder
from sketchfit._base.times import now
from sketchfit._snapshots.layout import RETAINED

Key = tuple[str, bytes]
"""The name of a stateful step of the stream, and one key of its state."""

FOREVER = 2**62
"""The `written` time of a file that is never to expire."""

_INLINE_ENTRIES = 32  # a checkpoint may always hold this many entries itself


class Entry(NamedTuple):
    """One file of the shelf."""

    name: str
    size: int
    checksum: int
    written: int
    """The time from which `--retain` is counted. When that has passed, the file's windows can no longer be amended."""


_Listed = list[tuple[Key, Entry | None]]
"""Entries as they are stored. None says that the key's file has been removed."""


class ShelfIndex:
    """The shelf's files by key, and the means to read, write and delete them."""

    def __init__(self, output: str, checkpoint: Checkpoint) -> None:
        """Loads a checkpoint's index. It changes nothing in the folder."""
        self._files, self._folder = Folder(output, durable=True, can_wait=True), f"{RETAINED}/{checkpoint.shelf}"
        stored = checkpoint.index or msgspec.msgpack.encode((None, []))
        self._base, recent = msgspec.msgpack.decode(stored, type=tuple[Entry | None, _Listed])
        if checkpoint.index is None:  # release 0.2 kept no index, so one is made from the files
            recent = [(key, Entry(*fields)) for key, fields in shelf_of_0_2(self._files, self._folder)]
        self._recent = dict(recent)
        older = dict(msgspec.msgpack.decode(self.read(self._base), type=_Listed)) if self._base else {}
        self.entries = {key: entry for key, entry in (older | self._recent).items() if entry}
        self._block = os.statvfs(output).f_frsize if os.path.isdir(output) and hasattr(os, "statvfs") else 1
        self._unwanted: set[str] = set()

    @property
    def files(self) -> list[Entry]:
        """Every file that the checkpoint needs, including the one that lists the older entries."""
        return [*self.entries.values(), *filter(None, [self._base])]

    @property
    def disk(self) -> int:
        """The bytes of disk that the files take, in whole blocks."""
        return self._block * sum(-(-entry.size // self._block) for entry in self.files)

    def require_whole(self) -> None:
        """Checks that every indexed file is there with its size. Any other file is deleted at the next `release`."""
        stamps = self._files.listing(RETAINED)
        for entry in self.files:
            if (stamp := stamps.pop(entry.name, None)) is None or stamp.size != entry.size:
                raise BrokenState.at(self._files.path(entry.name), CHANGED if stamp else GONE)
        self._unwanted.update(stamps)

    def read(self, entry: Entry) -> bytes:
        """Reads a file. Raises `BrokenState` if it is missing or does not match its checksum."""
        if (data := self._files.read(entry.name)) is None or zlib.crc32(data) != entry.checksum:
            raise BrokenState.at(self._files.path(entry.name), GONE if data is None else CHANGED)
        return data

    def write(self, kind: str, data: bytes) -> Entry:
        """Writes a new file whose name starts with `kind`. It is not in the index until its entry is `put` there."""
        self._files.write(name := f"{self._folder}/{kind}-{uuid.uuid4().hex[:16]}", data)
        return Entry(name, len(data), zlib.crc32(data), now())

    def put(self, key: Key, entry: Entry | None) -> None:
        """Sets or removes a key's file. Its old file is deleted at the next `release`."""
        if old := self.entries.pop(key, None):
            self._unwanted.add(old.name)
        if entry:
            self.entries[key] = entry
        if old or entry:
            self._recent[key] = entry

    def encode(self) -> bytes:
        """The index as bytes for a checkpoint. If there are many recent entries, it first writes all to a file."""
        if len(self._recent) > max(_INLINE_ENTRIES, 4 * math.isqrt(len(self.entries))):
            self._unwanted.update([self._base.name] if self._base else [])
            self._base, self._recent = self.write("index", msgspec.msgpack.encode([*self.entries.items()])), {}
        return msgspec.msgpack.encode((self._base, [*self._recent.items()]))

    def release(self) -> None:
        """Deletes the files that are no longer needed. Call it once a checkpoint holds what `encode` last gave."""
        self._files.delete(self._unwanted, keep_folders=True)
        self._unwanted = set()
