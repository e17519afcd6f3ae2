"""A run as its output folder records it, and what a replay needs of it to hand it the events."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._events.batch import EventBatch, Rejection
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.evaluation import saved_sketch
from sketchfit._snapshots.layout import MODEL_AVRO, RUN, SKETCH, SNAPSHOT_FILE
from sketchfit._snapshots.run_record import RunRecord
from sketchfit._snapshots.staging import Staging
from sketchfit._snapshots.store import SnapshotStore


@dataclass(frozen=True)
class StoredRun:
    files: Folder
    record: RunRecord
    spec: EventSpec
    store: SnapshotStore
    """The run's snapshots. The store saves sketches and Avro if the run did."""

    @staticmethod
    def of(files: Folder) -> StoredRun:
        if (record := RunRecord.read(files)) is None or record.spec is None:
            raise InputError(f"{files.path(RUN)} does not tell how events were read")
        leaves = {name.rpartition("/")[2] for name in files.names() if SNAPSHOT_FILE.fullmatch(name)}
        store = SnapshotStore(files.root, save_sketch=SKETCH in leaves or not leaves, avro=MODEL_AVRO in leaves)
        return StoredRun(files, record, record.spec, store)

    def saved_sketch(self, folder: str) -> WindowSum | None:
        """The sketch of the snapshot in a folder, if it was saved."""
        return None if (document := self.store.read(folder)) is None else saved_sketch(self.files.root, document)


class Target(ABC):
    done = "Replayed {:,} events."
    forgot_ids = False
    """Whether it has taken events into windows whose event ids it no longer knows."""

    def has_passed(self, name: str, source: str) -> bool:
        """Whether a file of rejections will stay. A stream deletes those from after its checkpoint when it resumes."""
        return True

    def can_take(self, batch: EventBatch, name: str) -> NDArray[np.bool_]:
        """Marks the rows that the run can take, among those from the file of this name."""
        return np.ones(len(batch), np.bool_)

    @abstractmethod
    def take(self, batch: EventBatch, before: Sequence[Rejection], after: Sequence[Rejection]) -> None:
        """The good events of a file, with what the file held and what it will hold. Nothing is visible yet."""

    @abstractmethod
    def commit(self, staging: Staging, deletions: Sequence[str]) -> None:
        """Makes its own changes and the staged ones, as one."""

    def close(self) -> None:  # noqa: B027 - most have nothing to close
        pass
