"""What a replay needs of the run that takes the events."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sketchfit._events.batch import EventBatch, Rejection
from sketchfit._snapshots.staging import Staging


class Target(ABC):
    done = "Replayed {:,} events."
    forgot_ids = False
    """Whether it has taken events into windows whose event ids it no longer knows."""

    def has_passed(self, name: str, source: str) -> bool:
        """Whether a file of rejections will stay. A stream deletes those from after its checkpoint when it resumes."""
        return True

    def can_take(self, batch: EventBatch, name: str) -> NDArray[np.bool_]:
        """For each row from the file of this name."""
        return np.ones(len(batch), np.bool_)

    @abstractmethod
    def take(self, batch: EventBatch, before: Sequence[Rejection], after: Sequence[Rejection]) -> None:
        """The good events of a file, with what the file held and what it will hold. Nothing is visible yet."""

    @abstractmethod
    def commit(self, staging: Staging, deletions: Sequence[str]) -> None:
        """Makes its own changes and the staged ones, as one."""

    def close(self) -> None:  # noqa: B027 - most have nothing to close
        pass
