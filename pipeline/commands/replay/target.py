"""Describes an earlier run from its output folder, and defines the interface through which a replay hands it events.

A replay reads the run's rejected events again, and adds those that are now valid. It stages its files: it writes them
aside, and then moves all of them into place or none.
"""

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
    """A run's options and snapshots, as found in its output folder."""

    files: Folder
    record: RunRecord
    spec: EventSpec
    store: SnapshotStore
    """The run's snapshots. When it writes one, it also saves the sketch and `model.avro` if the run did."""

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
    """The run that takes the replayed events: one on files, a local stream, or a job on a cluster."""

    done = "Replayed {}."
    """The sentence that reports a replay, with a place for the count of events."""
    forgot_ids = False
    """Whether events went into windows whose event ids are no longer known, so that a duplicate would count twice."""

    def has_passed(self, name: str, source: str) -> bool:
        """Whether the run's checkpoint is past the events in the file `name` of `rejected/`, which came from `source`.

        If it is not, they must not be replayed: a stream deletes that file when it resumes, and reads them again.
        """
        return True

    def can_take(self, batch: EventBatch, name: str) -> NDArray[np.bool_]:
        """Marks the rows of a batch that can still be added to their windows. `name` is their file of rejections."""
        return np.ones(len(batch), np.bool_)

    @abstractmethod
    def take(self, batch: EventBatch, before: Sequence[Rejection], after: Sequence[Rejection]) -> None:
        """Takes the valid events of one file of rejections. Nothing changes in the folder until `commit`.

        `before` are all the file's rejections, and `after` are those that remain.
        """

    @abstractmethod
    def commit(self, staging: Staging, deletions: Sequence[str]) -> None:
        """Applies the events that were taken, moves the staged files in and deletes the `deletions`, all or none."""

    def close(self) -> None:  # noqa: B027 - most have nothing to close
        pass
