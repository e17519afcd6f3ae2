"""A local stream's steps with all of their state, as a checkpoint left it."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import apache_beam as beam

from pipeline.local import expired
from pipeline.local.archive import Archive
from pipeline.local.checkpoint import Checkpoint
from pipeline.local.engine import Engine
from pipeline.local.held import HeldSnapshots
from pipeline.local.index import ShelfIndex
from pipeline.local.shelf import Shelf
from sketchfit._base.integrity import GONE, BrokenState
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING, now
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.history import LastCommit
from sketchfit._snapshots.layout import CLOSED, RETAINED, window_in
from sketchfit._snapshots.store import SnapshotStore
from transforms.streaming.emit import FREED_CELLS
from transforms.windowing.settings import StreamSettings
from transforms.write import HELD

_LOG = logging.getLogger(__name__)


class Machine:
    def __init__(
        self,
        transform: beam.PTransform,
        settings: StreamSettings,
        last: Checkpoint,
        index: ShelfIndex,
        sweeps: bool = True,
    ) -> None:
        """Unless it `sweeps`, it leaves old files on the shelf alone."""
        self._output, self.last, self.index = settings.output, last, index
        self.archive = Archive(index, partial(expired.hash_of, settings.windows))
        self.shelf = Shelf(index, self.archive, last.states, settings.retain if sweeps else None)
        self.held = HeldSnapshots(index)
        self.engine = Engine(transform, last.states, self.shelf, {HELD: self.held.add})

    def require_no_closed_window(self, settings: StreamSettings) -> None:
        """A checkpoint of release 0.2 does not name its files, so only the snapshots can tell that all are gone."""
        store, closed = SnapshotStore(self._output), ClosedWindows(self._output)
        for folder in store.folders() if settings.keeps_windows else ():
            stored, window = store.read(folder), window_in(folder)
            if not (stored and window and window.end <= (self.last.watermark or BEGINNING)) or folder in closed:
                continue
            if stored["final"] and not self.engine.has_key(expired.STEP, (stored["key"], window.start)):
                raise BrokenState.at(Folder(self._output).path(RETAINED), GONE)

    def remember_closed_windows(self) -> None:
        """For a run that goes on without the state of the windows that it has closed for good."""
        self.archive.put({key: FREED_CELLS for key in expired.marked(self._output) if not self.shelf.has(*key)})

    def mend_closed_windows(self, settings: StreamSettings) -> None:
        """Writes again any file of `.closed/` that was lost, so that late events are still rejected."""
        closed, keeps = ClosedWindows(self._output), settings.keeps_windows
        if lost := [*expired.unmarked(self.archive, self.last, settings.windows, self._output)] if keeps else []:
            _LOG.warning("%s had lost %d of its files, and they are back", Folder(self._output).path(CLOSED), len(lost))
        for folder in lost:
            closed.close(folder, again=True)

    def state_at(self, position: bytes, watermark: int) -> Checkpoint:
        self.shelf.finish_clearing()
        saved_at, index = max(now(), self.last.saved_at + 1), self.index.encode()
        self.last = replace(self.last, position=position, watermark=watermark, index=index, saved_at=saved_at)
        return self.last

    def checkpoint(self, position: bytes, watermark: int) -> None:
        self.state_at(position, watermark).save(self._output)
        LastCommit(self.last.saved_at, self.last.generation).write(self._output, durable=False)
        self.index.release()
        self.shelf.start_clearing()

    def close(self) -> None:
        self.shelf.close()
        self.engine.close()
