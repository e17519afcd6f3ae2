"""Replays into a run on files: adds the rows to the sketches that it saved, and fits those again."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from pipeline.commands.replay.stored import StoredRun
from pipeline.commands.replay.target import Target
from sketchfit import SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.windows import Window
from sketchfit._events.batch import EventBatch, Rejection, count_rejected
from sketchfit._regression.model import fit_sketch
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import snapshot_document, window_of
from sketchfit._snapshots.layout import MODEL, folder_of
from sketchfit._snapshots.staging import Staging
from transforms.sketch import SketchFn
from transforms.windowing.duplicates import drop_all_duplicates
from transforms.windowing.panes import split_panes
from transforms.windowing.parts import Part, rejected_in

_AGAIN = "run it again, with the options that the events need and --overwrite"


class FileRun(Target):
    forgot_ids = True

    def __init__(self, run: StoredRun) -> None:
        if not run.store.save_sketch:
            raise InputError(f"the run read files and saved no sketches (--save_sketch): {_AGAIN}")
        self._run = run
        self._batches: list[EventBatch] = []

    def take(self, batch: EventBatch, before: Sequence[Rejection], after: Sequence[Rejection]) -> None:
        """Every file comes by, so the rejections are counted afresh."""
        self._batches.append(replace(batch, rejected=count_rejected(after)))

    def commit(self, staging: Staging, deletions: Sequence[str]) -> None:
        windows, panes = self._run.windows, defaultdict[str | None, list[Part]](list)
        for batch in drop_all_duplicates(self._batches):
            for key, part in split_panes(batch, windows):
                panes[key].append(part)
        stored = defaultdict[str | None, list[Window | None]](list)
        for snapshot in SnapshotFolder(self._run.files.root):
            stored[snapshot.key].append(window_of(snapshot.fields))
        for key, parts in panes.items():
            for window, own in self._by_window(parts, stored[key]).items():
                self._amend(key, window, own, stored[key], staging)
        staging.commit(deletions)

    def _by_window(self, parts: list[Part], stored: list[Window | None]) -> dict[Window | None, list[Part]]:
        if (windows := self._run.windows) is None:
            return {None: parts}
        found: dict[Window | None, list[Part]] = defaultdict(list)
        every = {window.start for window in stored if window} | {part.pane_start for part in parts if part.changes}
        for part in parts:
            later = (start for start in every if start >= part.pane_start)
            for start in later if windows.cumulative else windows.starts_around(part.pane_start):
                found[windows.starting_at(start)].append(part)
        return found

    def _amend(
        self, key: str | None, window: Window | None, parts: list[Part], stored: list[Window | None], staging: Staging
    ) -> None:
        run, folder, rejected = self._run, folder_of(key, window), rejected_in(parts)
        has_rows, old = any(part.changes for part in parts), run.store.read(folder)
        if not has_rows and (old is None or old.get("rejected", {}) == rejected):
            return
        # A cumulative window that is new begins as the one before it.
        earlier = [each for each in stored if each and window and window.cumulative and each.start < window.start]
        base: Sketch | None = Sketch(run.shape)
        if old or earlier:
            base = run.saved_sketch(origin := folder if old else folder_of(key, earlier[-1]))
        if base is None:
            raise InputError(f"{run.files.path(origin)} has no sketch that matches its model: {_AGAIN}")
        if old:  # so that its revision rises
            staging.files.write(f"{folder}/{MODEL}", run.files.read(f"{folder}/{MODEL}") or b"")
        sketch = SketchFn(run.shape).add_inputs(base, (part.data for part in parts))
        amended = True if old and has_rows else old and old.get("amended")
        document = snapshot_document(fit_sketch(sketch, run.fit), run.shape, key, window, rejected=rejected)
        replace(run.store, root=staging.files.root).write(document | {"amended": amended or None}, sketch)
