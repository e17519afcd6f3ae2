"""The interface through which a stream on one machine reads its source."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from sketchfit._events.batch import EventBatch


class Feed(Protocol):
    """A stream's source on one machine, such as a Kafka topic.

    The stream's main loop stores the feed's `position` in each checkpoint, and then calls `commit`. After a restart, a
    new feed resumes from that position.
    """

    @property
    def received(self) -> int:
        """How many messages the feed has had since it was opened, including rejected and repeated ones."""

    @property
    def watermark(self) -> int: ...

    @property
    def wants_commit(self) -> bool:
        """Whether the source holds messages back until the next commit."""

    @property
    def reads_again(self) -> bool:
        """Whether the source can deliver old events again, so that a stream can resume from any position or none."""

    @property
    def has_caught_up(self) -> bool:
        """Whether the feed has delivered everything that the source held when the feed was opened."""

    def has_gone_back(self, saved_at: int) -> bool | None:
        """Whether the stream is resuming from an outdated checkpoint, as after a backup was restored.

        It is if the source was told of a checkpoint later than `saved_at`. None if the source does not answer.
        """

    def poll(self, timeout: float) -> Iterable[EventBatch]:
        """The batches that have arrived, after waiting up to `timeout` seconds."""

    def position(self) -> bytes:
        """The bytes from which a new feed would resume after the batches given so far."""

    def commit(self, position: bytes, saved_at: int = 0) -> None:
        """Tells the source that a checkpoint, saved at this time, now holds the position."""

    def erase(self) -> None:
        """Purges deleted rows from any files that the feed keeps, such as the stored rows of `--upsert`.

        The next position then refers to no file that holds a deleted row.
        """

    def close(self) -> None: ...
