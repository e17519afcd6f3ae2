"""Lets a local stream go on from a restored backup, or from no state, in a folder that holds later snapshots.

Of two snapshots of a window, the one that has taken in more events is normally newer. That fails after a restore, or a
rebuild (a start without state that reads the source again), so each of those begins a new generation. Until it has
caught up, those of its snapshots that have fewer events than the stored ones are held back, and `GenerationSwitch`
writes them afterwards. A `Machine` is the stream's steps with their state, and a `Feed` is its source.

## Generations

A [rebuild or a restore](docs/guides/recovery.md) begins a new **generation** of the stream, in which the snapshots'
`revision` numbers start at the current time in milliseconds.

A job on a cluster begins no generation. If it starts without a savepoint, it never replaces a snapshot by one with
fewer changes, and logs a warning instead. To rebuild such a job from a compacted topic, use another `--output`. Under
`--upsert`, a snapshot can also be held back in this way after a failure, if one row's changes lie in several partitions
and are read again in another order. The stored snapshot then stays until its window has had more changes. Keying the
topic by id avoids that.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from dataclasses import replace

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.feed import Feed
from pipeline.local.machine import Machine
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING, MILLISECOND, SECOND, now
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.document import window_of
from sketchfit._snapshots.history import LastCommit, TopicStart
from sketchfit._snapshots.layout import CHECKPOINT
from sketchfit._snapshots.news import ChangeNotifier
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.settings import StreamSettings
from transforms.elements import WindowSketch

_WAIT_AFTER_BACKLOG = 5 * SECOND  # time for the backlog's last amendments to be written
_LONGEST_TURN = 1.0  # the seconds after which `replace_some` returns to the main loop

_LOG = logging.getLogger(__name__)


def starting_point(
    settings: StreamSettings, last: Checkpoint, resumes: bool, is_behind: bool, feed: Feed
) -> Checkpoint:
    """The checkpoint to start from: the `last` one, in a new generation if the folder or the source is ahead of it.

    `resumes` says that `last` was loaded from the folder, and is not a new, empty checkpoint. `is_behind` says that the
    source knows of a later checkpoint.
    """
    output, history = settings.output, settings.history
    commit, files = LastCommit.read_if_whole(output), Folder(output)
    if resumes and not (is_behind or commit.is_after(last.saved_at)):
        return last
    if not (resumes or commit.saved_at or SnapshotStore(output).folders()):
        return last
    generation = max(now() // MILLISECOND, last.generation + 1, commit.generation + 1)
    what = "is from a backup or an earlier time" if resumes else "is gone"
    how = "reads the events since then again" if resumes else "is a rebuild, which reads all events again"
    how = how if feed.reads_again else "lacks events"
    _LOG.warning(f"{files.path(CHECKPOINT)} {what}, so this run {how}. Its revisions start at {generation}")
    if feed.reads_again:
        ClosedWindows(output).reopen(since=last.saved_at if resumes else None)
        history.closed_until = min(history.closed_until, last.watermark or BEGINNING)
        history.write(output)
    # A rebuild empties the stored windows for which it finds no events. That is right only if it reads the very topic
    # that the snapshots were made from.
    rebuilding = last.rebuilding if resumes else int(feed.reads_again and bool(TopicStart.read(output).offsets))
    return replace(last, generation=generation, rebuilding=rebuilding)


class GenerationSwitch:
    """Replaces the snapshots of earlier generations with those that a new one has held back."""

    def __init__(self, machine: Machine, settings: StreamSettings, shape: Shape) -> None:
        self._machine, self._settings, self._shape = machine, settings, shape
        self._store = SnapshotStore(settings.output, generation=settings.generation)
        self._work: Iterator[None] | None = None
        self._notifier, self._begins = ChangeNotifier(settings.output), 0

    def replace_some(self) -> bool:
        """Replaces snapshots for up to a second, and returns whether it did any. Call it while the run is caught up."""
        self._begins = self._begins or now() + _WAIT_AFTER_BACKLOG
        if now() < self._begins or not (self._work or self._machine.held or self._machine.last.rebuilding):
            return False
        self._work, deadline = self._work or self._replace_snapshots(), time.monotonic() + _LONGEST_TURN
        if not any(time.monotonic() >= deadline for _ in self._work):
            self._work = None
        self._notifier.flush()
        return True

    def _replace_snapshots(self) -> Iterator[None]:
        """Writes and publishes the snapshots that were held back. It yields after each, so the caller can pause."""
        machine = self._machine
        for waiting in machine.held.take():
            if (document := self._store.supersede(waiting, self._notifier)) and machine.engine.has_step("Publish"):
                machine.engine.give("Publish", document)
            yield None
        if machine.last.rebuilding:
            yield from () if self._settings.windows.cumulative else self._empty_vanished()
            machine.last = replace(machine.last, rebuilding=0)
            _LOG.warning("the rebuild has caught up")

    def _empty_vanished(self) -> Iterator[None]:
        """Writes an empty snapshot for each stored window of which the rebuild found no event.

        A compacted topic may have nothing left of a window, if its rows were deleted or have moved.
        """
        engine, settings = self._machine.engine, self._settings
        panes, amended = self._machine.waiting_panes(), False if settings.keeps_windows else None
        waiting = {(key, start) for key, pane in panes for start in settings.windows.starts_around(pane)}
        for stored in filter(None, map(self._store.read, self._store.folders())):
            key, window, is_ours = stored["key"], window_of(stored), stored.get("generation") == settings.generation
            place = key, window.start if window else 0
            if not (is_ours or place in waiting or self._machine.has_window(place)):
                engine.give("FitFn", WindowSketch(key, window, Sketch(self._shape), stored["final"], 0, amended))
            yield None
