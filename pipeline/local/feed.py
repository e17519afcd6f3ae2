"""What the local loop needs of a source."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from sketchfit._events.batch import EventBatch


class Feed(Protocol):
    """A source on one machine. It resumes from the bytes of `position`, and hears by `commit` that they are stored."""

    @property
    def received(self) -> int:
        """How many messages it has had since it was opened, the rejected and the repeated ones too."""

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
        """Whether the source has heard of a later commit than the one of that time. None while it does not answer."""

    def poll(self, timeout: float) -> Iterable[EventBatch]: ...

    def position(self) -> bytes: ...

    def commit(self, position: bytes, saved_at: int = 0) -> None: ...

    def erase(self) -> None:
        """The next position must need no file that holds a deleted row."""

    def close(self) -> None: ...
