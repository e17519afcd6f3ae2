"""Holds back the snapshots of a stream that is reading its events again, after a rebuild or a restore.

Until the stream has caught up, its snapshots have fewer events than the stored ones, and must not replace them. They
wait as part of its state in the output's folder `.retained/`, whose files a `ShelfIndex` lists.
"""

from __future__ import annotations

import json
from collections.abc import Iterator

import msgspec

from pipeline.local.index import ShelfIndex
from sketchfit._snapshots.layout import snapshot_folder
from sketchfit._snapshots.store import PendingSnapshot

_KIND = "held"


class HeldSnapshots:
    """The snapshots that wait to be written, at most one for each key and window."""

    def __init__(self, index: ShelfIndex) -> None:
        self._index, self._keys = index, {key for key in index.entries if key[0] == _KIND}

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, waiting: PendingSnapshot) -> None:
        """Holds a snapshot, in place of any for the same key and window."""
        document, *rest = waiting
        self._keys.add(key := (_KIND, snapshot_folder(document).encode()))
        self._index.put(key, self._index.write(_KIND, msgspec.msgpack.encode((json.dumps(document), *rest))))

    def take(self) -> Iterator[PendingSnapshot]:
        """Removes and yields the snapshots. Each must be written before the next checkpoint."""
        while self._keys:
            text, *rest = msgspec.msgpack.decode(self._index.read(self._index.entries[key := self._keys.pop()]))
            self._index.put(key, None)
            yield PendingSnapshot(json.loads(text), *rest)
