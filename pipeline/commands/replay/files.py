"""Does the command `replay` for a run on files: adds rejected rows that are now valid to its sketches, and fits again.

A pane is a slice of time that belongs to one window, or to several sliding ones. Under `--shrink_keys`, the key None
holds all keys' rows together, and a window's prior is the distribution towards which its keys' models are drawn.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

from pipeline.commands.replay.target import StoredRun, Target
from sketchfit import SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.windows import Window
from sketchfit._events.batch import EventBatch, Rejection, count_rejected
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Part, WindowSum
from sketchfit._snapshots.all_keys import stored_prior
from sketchfit._snapshots.document import window_of
from sketchfit._snapshots.layout import MODEL, folder_of
from sketchfit._snapshots.staging import Staging
from sketchfit._snapshots.stored_sum import fitted
from transforms.elements import WindowSketch
from transforms.sketch import SketchFn
from transforms.windowing.duplicates import drop_all_duplicates
from transforms.windowing.panes import split_panes
from transforms.windowing.roll_up import groups_of, roll_up

_AGAIN = "run it again, with the options that the events need and --overwrite"


class FileRun(Target):
    """Adds events to the saved sketches of a run on files."""

    forgot_ids = True

    def __init__(self, run: StoredRun) -> None:
        if not run.store.save_sketch:
            raise InputError(f"the run read files and saved no sketches (--save_sketch): {_AGAIN}")
        self._run = run
        self._batches: list[EventBatch] = []
        self._windows_of_all_keys: list[int] = []
        """The starts of the stored windows that have the key None."""

    def take(self, batch: EventBatch, before: Sequence[Rejection], after: Sequence[Rejection]) -> None:
        """Keeps the valid events of one file in `rejected/` until `commit`, with counts of those still rejected.

        Those are in `after`. Every file comes through here, so the new counts can replace the snapshots' old ones.
        """
        self._batches.append(replace(batch, rejected=count_rejected(after)))

    def commit(self, staging: Staging, deletions: Sequence[str]) -> None:
        """Sums the replayed events by key and window, fits those windows again, and stores all changes at once."""
        windows, combiner = self._run.record.windows, SketchFn(self._run.record.shape)
        groups = defaultdict[tuple[str | None, int], list[tuple[int, Part]]](list)
        for batch in drop_all_duplicates(self._batches):
            for key, part in split_panes(batch.with_all_keys() if self._run.record.fit.shrink_keys else batch, windows):
                for start in groups_of(part.pane_start, windows):
                    groups[key, start].append((part.pane_start, part))
        stored = defaultdict[str | None, list[int]](list)
        for snapshot in SnapshotFolder(self._run.files.root):
            stored[snapshot.key].append(window.start if (window := window_of(snapshot.fields)) else 0)
        self._windows_of_all_keys = stored[None]
        for group, panes in groups.items():
            starts = stored[group[0]]
            if windows and windows.cumulative:  # the later windows hold these rows too
                panes += [(start, Part(Sketch(combiner.shape))) for start in starts]
            for added in roll_up(combiner, windows, group, sorted(panes, key=itemgetter(0)), existing=starts):
                self._amend(added, starts, staging)
        staging.commit(deletions)

    def _prior_of(self, window: Window | None) -> Prior | None:
        """The prior that `--shrink_keys` learnt for a window or, if it is new, for the nearest one. Otherwise None."""
        record = self._run.record
        if not record.fit.shrink_keys:
            return None
        if window and record.windows and self._windows_of_all_keys:
            distances = {abs(start - window.start): start for start in self._windows_of_all_keys}
            window = record.windows.starting_at(distances[min(distances)])
        return stored_prior(self._run.store, window, record.fit)

    def _amend(self, added: WindowSketch, starts: list[int], staging: Staging) -> None:
        """Adds the replayed rows to a window's saved sketch, fits it again, and stages the snapshot.

        `starts` are the starts of the key's stored windows.
        """
        run, windows, key, window, total = (
            self._run,
            self._run.record.windows,
            added.key,
            added.window,
            added.sketch,
        )
        assert isinstance(total, WindowSum)
        has_rows, old = bool(total.counts.changes), run.store.read(folder := folder_of(key, window))
        if not has_rows and (old is None or old.get("rejected", {}) == added.rejected):
            return
        # A cumulative window that is new begins as the one before it.
        earlier = [start for start in starts if window and window.cumulative and start < window.start]
        if old or earlier:
            origin = folder if old or not windows else folder_of(key, windows.starting_at(earlier[-1]))
            if (base := run.saved_sketch(origin)) is None:
                raise InputError(f"{run.files.path(origin)} has no sketch that matches its model: {_AGAIN}")
            total = base + total
        if old:  # the store numbers the new revision from the snapshot that it finds
            staging.files.write(f"{folder}/{MODEL}", run.files.read(f"{folder}/{MODEL}") or b"")
        amended = True if old and has_rows else old and old.get("amended")
        document = fitted(total, run.record.fit, key, window, self._prior_of(window), amended=amended or None)
        replace(run.store, root=staging.files.root).write(document, total)
