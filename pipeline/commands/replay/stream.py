"""Replays events that were rejected earlier, and are now valid, into a local stream that is stopped.

The events go through the stream's own steps, and into its checkpoint.

A pane is the slice of time that is sketched as a unit, and belongs to one window or to several sliding ones. A part is
the form in which a sketch enters the stream's state. The machine is the stream's steps with that state. Its shelf keeps
the state of closed windows on disk, and is "clearing" while such state is still on its way there. `BEGINNING` is a time
before all others, so `-BEGINNING` is one after all others.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pipeline.commands.replay.target import StoredRun, Target
from pipeline.graph import EventsToSnapshots
from pipeline.job import pilots_of
from pipeline.local.checkpoint import Checkpoint
from pipeline.local.feeds import has_passed
from pipeline.local.index import ShelfIndex
from pipeline.local.machine import Machine
from pipeline.local.releases import watermark_of_0_1
from sketchfit._base.errors import InputError
from sketchfit._base.times import BEGINNING
from sketchfit._events.batch import EventBatch, Rejection, count_rejected
from sketchfit._sketch.window_sum import Counts, Part
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.history import LastCommit, LastJob
from sketchfit._snapshots.layout import folder_of
from sketchfit._snapshots.run_record import Timing
from sketchfit._snapshots.staging import Staging
from sketchfit._stream.parts import RESTORES
from sketchfit._stream.settings import StreamSettings
from transforms.io.publish import PublishFn
from transforms.lateness.screen import Screen
from transforms.rejections.files import sequence_of
from transforms.write import WriteSnapshots


class StreamRun(Target):
    """Runs events through the steps of a stopped local stream."""

    def __init__(self, run: StoredRun, publish: PublishFn | None) -> None:
        resumed = Checkpoint.load(output := run.files.root)
        assert resumed is not None and run.record.windows is not None
        self._run, self._windows, self._position = run, run.record.windows, resumed.position
        known = resumed.watermark  # release 0.1 did not store it, and it is then estimated
        self._watermark = watermark_of_0_1(resumed, output, self._windows) if known is None else known
        # Pilots, the earlier models that guide large sketches, are deleted after `retain`. A replay must delete none.
        for_ever = replace(run.record, timing=Timing(retain=-BEGINNING))
        pilots, history = pilots_of(for_ever, output, local=True, resumes=True), LastJob.read(output)
        if LastCommit.read_if_whole(output).is_after(resumed.saved_at):
            raise InputError(f"{output} is from a backup or an earlier time: run its stream first, then replay")
        (index := ShelfIndex(output, resumed)).require_whole()
        more = {"pilots": pilots, "history": history, "generation": resumed.generation}
        self._settings = settings = StreamSettings.of(run.record, output, local=True, **more)
        write = WriteSnapshots(output, save_sketch=run.store.save_sketch, avro=run.store.avro)
        graph = partial(EventsToSnapshots.of_stream, run.record, write=write, publish=publish)
        self._machine, self._screen = Machine(graph, settings, resumed, index, sweeps=False), Screen(settings)
        self._closed = ClosedWindows(output)
        self._saved: dict[str, Part | None] = {}
        """The saved sketch of each expired window that was looked up, by its folder, or None if it has none."""
        self._write_all()  # a saved sketch must hold all that the state does

    def has_passed(self, name: str, source: str) -> bool:
        """Whether the checkpoint lies beyond the events in the file of this name in `rejected/`."""
        sequence = sequence_of(name)
        return sequence is None or has_passed(str(self._run.record.input), self._position, source, sequence)

    def can_take(self, batch: EventBatch, name: str) -> NDArray[np.bool_]:
        """Marks the rows whose windows are all still in the state, or can be restored from saved sketches."""
        places = map(batch.place_of, range(len(batch)))
        panes = [(key, self._windows.pane_start(time or 0)) for key, time in places]
        answers = {
            (key, start): all(
                part for own in self._settings.keys_of(key) for part in self._closed_windows(own, start).values()
            )
            for key, start in set(panes)
        }
        return np.array([answers[pane] for pane in panes], np.bool_)

    def take(self, batch: EventBatch, before: Sequence[Rejection], after: Sequence[Rejection]) -> None:
        """Puts the valid events of one file of rejections into the state.

        `before` are all the file's rejections, and `after` are those that remain. The windows' counts of rejected
        events change by the difference. No timer fires, so nothing is written until `commit` has stored the state.
        """
        if len(batch) and batch.times is not None:
            starts = self._windows.pane_start(batch.times)
            for key, pane_start in {(batch.place_of(row).key, start) for row, start in enumerate(starts.tolist())}:
                for own in self._settings.keys_of(key):
                    self._restore(own, pane_start)
            if self._windows.cumulative:
                oldest = self._settings.cut(self._watermark)
                batch = replace(batch, times=np.maximum(batch.times, oldest), own_times=batch.times)
        counts = Counter(count_rejected(after))
        counts.subtract(count_rejected(before))
        batch = replace(batch, rejected=[each._replace(events=count) for each, count in counts.items() if count])
        if not batch.is_empty:
            self._machine.engine.step([self._screen.counted(batch, self._watermark)], BEGINNING, BEGINNING)

    def commit(self, staging: Staging, deletions: Sequence[str]) -> None:
        """Stores the new checkpoint together with the staged files, and then writes the changed snapshots."""
        self._machine.state_at(self._position, self._watermark).save(staging.files.root)
        staging.commit(deletions)
        self._write_all()

    def close(self) -> None:
        self._machine.close()

    def _write_all(self) -> None:
        """Writes every snapshot that is pending, by firing all wall-clock timers as if the stream had waited."""
        while self._machine.engine.step([], self._watermark, -BEGINNING) or self._machine.shelf.is_clearing:
            self._machine.checkpoint(self._position, self._watermark)

    def _closed_windows(self, key: str | None, pane_start: int) -> dict[int, Part | None]:
        """A pane's windows that are no longer in the state, by their start, each with any sketch that it saved."""
        windows, found = self._windows, {}
        for start in () if windows.cumulative else windows.starts_around(pane_start):
            folder = folder_of(key, window := windows.starting_at(start))
            if window.end <= self._settings.cut(self._watermark) and folder in self._closed:
                if folder not in self._saved:
                    sketch, stored = self._run.saved_sketch(folder), self._run.store.read(folder)
                    changes = stored["changes"] if stored else None
                    self._saved[folder] = Part(sketch, Counts(changes), start, RESTORES) if sketch and changes else None
                found[start] = self._saved[folder]
        return found

    def _restore(self, key: str | None, pane_start: int) -> None:
        """Loads the saved sketches of a pane's expired windows into the state. Their event ids were not saved."""
        for start, part in self._closed_windows(key, pane_start).items():
            if part and part.marks & RESTORES:
                self._closed.close(folder := folder_of(key, self._windows.starting_at(start)))
                self._machine.give([((key, start), part)])
                self._saved[folder], self.forgot_ids = replace(part, marks=0), True
