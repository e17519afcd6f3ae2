"""A run as its output folder records it."""

from __future__ import annotations

from dataclasses import dataclass

from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.evaluation import saved_sketch
from sketchfit._snapshots.layout import MODEL_AVRO, RUN, SKETCH, SNAPSHOT_FILE
from sketchfit._snapshots.run_record import RunRecord
from sketchfit._snapshots.store import SnapshotStore


@dataclass(frozen=True)
class StoredRun:
    files: Folder
    record: RunRecord
    spec: EventSpec
    store: SnapshotStore
    """It saves sketches and Avro if the run did."""

    @staticmethod
    def of(files: Folder) -> StoredRun:
        if (record := RunRecord.read(files)) is None or record.spec is None:
            raise InputError(f"{files.path(RUN)} does not tell how events were read")
        leaves = {name.rpartition("/")[2] for name in files.names() if SNAPSHOT_FILE.fullmatch(name)}
        store = SnapshotStore(files.root, save_sketch=SKETCH in leaves or not leaves, avro=MODEL_AVRO in leaves)
        return StoredRun(files, record, record.spec, store)

    def saved_sketch(self, folder: str) -> WindowSum | None:
        """That of a snapshot, if it was saved with it."""
        return None if (document := self.store.read(folder)) is None else saved_sketch(self.files.root, document)
