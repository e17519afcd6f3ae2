"""Implements `--upsert` for a stream on one machine, by wrapping its source (its feed).

With `--upsert`, an event replaces the row with its id, so the old row must be looked up and deleted. Each id's last row
is stored on disk, in `.rows/`. The feed's position, which a checkpoint saves, names those files.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec

from pipeline.local.feed import Feed
from sketchfit._changes.upsert.disk import DiskStore
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._snapshots.layout import ROWS
from sketchfit._stream.settings import StreamSettings
from transforms import metrics
from transforms.io.upsert import Changes, Upserter


class _UpsertPosition(msgspec.Struct):
    """The wrapped feed's own position, and the files that hold the stored rows at that position."""

    source: bytes | None = None
    files: list[str] = []


def row_files(position: bytes) -> list[str]:
    """The files of stored rows that a position needs, as `DiskStore` names them."""
    return msgspec.msgpack.decode(position, type=_UpsertPosition).files


class UpsertFeed:
    """Wraps another `Feed`, and turns its upserts into deletes and inserts. `Feed` describes the methods."""

    def __init__(
        self,
        open_source: Callable[[bytes | None], Feed],
        spec: EventSpec,
        settings: StreamSettings,
        position: bytes | None,
    ) -> None:
        start = msgspec.msgpack.decode(position, type=_UpsertPosition) if position else _UpsertPosition()
        self._store = DiskStore(Path(settings.output, ROWS), start.files, durable=True)
        self._source, self._upsert = open_source(start.source), Upserter(spec, settings)

    @property
    def received(self) -> int:
        return self._source.received

    @property
    def watermark(self) -> int:
        return self._source.watermark

    @property
    def wants_commit(self) -> bool:
        """Whether the source holds messages back until the next commit."""
        return self._source.wants_commit

    @property
    def reads_again(self) -> bool:
        """Whether the source can deliver old events again."""
        return self._source.reads_again

    @property
    def has_caught_up(self) -> bool:
        return self._source.has_caught_up

    def has_gone_back(self, saved_at: int) -> bool | None:
        """Whether the source has seen a checkpoint later than `saved_at`, as it has if a backup was restored.

        It is None if the source does not answer.
        """
        return self._source.has_gone_back(saved_at)

    def erase(self) -> None:
        """Rewrites the stored rows without those that were deleted or replaced."""
        self._store.compact()

    def poll(self, timeout: float) -> Iterable[EventBatch]:
        """Polls the source. The batches are made lazily, since a truncate can delete more rows than memory holds."""
        if not (batches := self._source.poll(timeout)):
            return []
        return (resolved for batch in batches for resolved in self._upsert(Changes.of(batch), self._store))

    def position(self) -> bytes:
        return msgspec.msgpack.encode(_UpsertPosition(self._source.position(), self._store.save()))

    def commit(self, position: bytes, saved_at: int = 0) -> None:
        stored = msgspec.msgpack.decode(position, type=_UpsertPosition)
        self._store.release(stored.files)
        self._source.commit(stored.source or b"", saved_at)
        metrics.UPSERT_BYTES.set(self._store.size)

    def close(self) -> None:
        self._source.close()
