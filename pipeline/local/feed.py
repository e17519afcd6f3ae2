"""What the local loop needs of a source."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from sketchfit._events.batch import EventBatch


class Feed(Protocol):
    """A stream's source on one machine. It resumes from the bytes of `position`; `commit` says that they are stored."""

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
        """Whether it gives every event after the position that it was opened with, or all if it had none."""

    @property
    def has_caught_up(self) -> bool:
        """Whether it has given all that the source held when it was opened."""

    def has_gone_back(self, saved_at: int) -> bool | None:
        """Whether the source knows of a commit later than `saved_at`, so the state is old. None if it is away."""

    def poll(self, timeout: float) -> Iterable[EventBatch]:
        """The batches that have arrived, after waiting up to `timeout` seconds."""

    def position(self) -> bytes:
        """The bytes from which a new feed would resume after the batches given so far."""

    def commit(self, position: bytes, saved_at: int = 0) -> None:
        """Tells the source that a checkpoint, saved at this time, now holds the position."""

    def erase(self) -> None:
        """Removes deleted rows from the feed's own storage, so that the next position needs no file that holds one."""

    def close(self) -> None: ...
