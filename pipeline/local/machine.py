"""Restores a local stream's steps and all of their state from a checkpoint, and saves them again.

A local stream runs its Beam steps in this process, on sketchfit's own small runner, the engine. The shelf holds the
state of closed windows on disk, and clearing is moving idle state there. The archive holds a marker for each expired
window, which is one that can no longer be amended. The output's folder `.closed/` lists the expired windows too.

A part is some of a window's events that have yet to be added to it. Small windows share the state of one Beam key,
called a shard, whose head lists them. An empty part with the flag `MOVES_OUT` tells a shard that a window has a Beam
key of its own instead.

## Checks and damage

When a run starts, it checks `.checkpoint` and `.rows/`, and that no file of `.retained/` is missing. It checks such a
file's contents when it reads it, and [`verify`](docs/reference/command.md#verify) checks them all. If a file that the
models depend on is damaged, the run stops and names it. Damage to these files is only logged, when the run next needs
them:

- **A damaged or lost `model.json`** is written again if its window gets another event, with a revision that is the time
  in milliseconds. Otherwise [restore or rebuild](docs/guides/recovery.md) it. Readers give a changed file the warning
  `damaged`, and skip an unreadable one with a warning. Reordering or indenting the JSON is not damage.
- **A damaged file in `.pilots/`** is replaced by another pilot, which can cost that window some precision. You may
  delete it.
- **A damaged or lost file in `.closed/`** is written again at the next start. If an event for that window comes before
  then, the run stops, and the next run rejects the event. On a cluster, that event is [saved in
  `rejected/overtaken-*.avro`](docs/reference/clusters.md#the-steps-of-a-streaming-job).
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
import msgspec

from pipeline.local import expired, releases
from pipeline.local.archive import Archive
from pipeline.local.checkpoint import Checkpoint
from pipeline.local.engine import Engine
from pipeline.local.held import HeldSnapshots
from pipeline.local.index import ShelfIndex
from pipeline.local.shelf import Shelf
from pipeline.local.state import OWN_WINDOWS, WINDOW_SHARDS
from sketchfit._base.messages import counted
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING, now
from sketchfit._sketch.window_sum import Part
from sketchfit._snapshots.closed import ClosedWindows
from sketchfit._snapshots.history import LastCommit
from sketchfit._snapshots.layout import CLOSED
from sketchfit._stream.cumulative import CumulativeTable
from sketchfit._stream.parts import MOVES_OUT
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.table import Key, Table
from sketchfit._stream.windows import WindowTable
from transforms.streaming.sharded import HEAD, shard_finder, to_shards
from transforms.streaming.single import FREED_CELLS
from transforms.write import HELD

Graph = Callable[[StreamSettings], beam.PTransform]

_LOG = logging.getLogger(__name__)
_MOVES_OUT = Part(b"", marks=MOVES_OUT)


class Machine:
    """The engine that runs a local stream's steps, together with their state in memory and on disk."""

    def __init__(
        self, graph: Graph, settings: StreamSettings, last: Checkpoint, index: ShelfIndex, sweeps: bool = True
    ) -> None:
        """Restores the steps from the `last` checkpoint. `sweeps` says whether windows expire after `--retain`."""
        assert settings.layout is not None
        closed_until = BEGINNING if last.watermark is None else last.watermark
        layout = last.layout or msgspec.structs.replace(settings.layout, moved_until=closed_until)
        self._output, self.last, self.index = settings.output, replace(last, layout=layout), index
        self._settings = settings = replace(settings, layout=layout)
        self.archive = Archive(index, partial(expired.hash_of, settings.windows))
        self.shelf = Shelf(index, self.archive, last.states, settings.retain if sweeps else None)
        self.held = HeldSnapshots(index)
        self.engine = Engine(graph(settings), last.states, self.shelf, {HELD: self.held.add})
        if not last.layout:  # any state is from a release without shards, so each window in it has a key of its own
            windows, totals = releases.unsharded_of_0_3(last, index.entries)
            self.give((key, _MOVES_OUT) for key in windows)
            self.give(((key, _MOVES_OUT) for key in totals), CumulativeTable)
        if last.index is None and not index.entries and settings.keeps_windows:
            releases.require_shelf_of_0_2(last, settings.output, self.has_window)

    def give(self, parts: Iterable[tuple[Key, Part]], kind: type[Table[Any]] = WindowTable) -> None:
        """Hands parts straight to their windows, or to their cumulative totals."""
        for element in to_shards(kind, parts, self._settings):
            self.engine.give(WINDOW_SHARDS if kind is WindowTable else "TotalShards", element)

    def has_window(self, key: Key) -> bool:
        """Whether the state knows this window, by its key and start, as open, closed or expired."""
        head = self.engine.read(WINDOW_SHARDS, shard_finder(WindowTable, self._settings)(key), HEAD)
        return bool(head and key in head.entries) or self.engine.has_key(OWN_WINDOWS, key)

    def waiting_panes(self) -> set[Key]:
        """The key and start of each pane (a slice of a window's time) whose events are not in its windows yet."""
        heads = (self.engine.read("PaneShards", shard, HEAD) for shard in self.engine.keys_of("PaneShards"))
        return {key[:2] for key in self.engine.keys_of("FoldPanes")}.union(*(head.entries for head in heads))

    def remember_closed_windows(self) -> None:
        """Puts the windows that `.closed/` lists into the state as expired, for a run that has lost its own record."""
        lost = [key for key in expired.marked(self._output) if not self.has_window(key)]
        self.archive.put({(OWN_WINDOWS, msgspec.json.encode(key)): FREED_CELLS for key in lost})
        self.give((key, _MOVES_OUT) for key in lost)

    def mend_closed_windows(self) -> None:
        """Writes again any file of `.closed/` that was lost, so that late events are still rejected."""
        if not self._settings.keeps_windows:
            return
        closed = ClosedWindows(self._output)
        if lost := [*expired.unmarked(self.archive, self.last, self._settings.windows, self._output)]:
            path = Folder(self._output).path(CLOSED)
            _LOG.warning("%s had lost %s, which the run writes again", path, counted(len(lost), "file"))
        for folder in lost:
            closed.close(folder, again=True)

    def state_at(self, position: bytes, watermark: int) -> Checkpoint:
        """A checkpoint of the present state, with the source's position and the watermark. The caller saves it."""
        self.shelf.finish_clearing()
        saved_at, index = max(now(), self.last.saved_at + 1), self.index.encode()
        self.last = replace(self.last, position=position, watermark=watermark, index=index, saved_at=saved_at)
        self.last = replace(self.last, states=self.engine.states)
        return self.last

    def checkpoint(self, position: bytes, watermark: int) -> None:
        """Saves a checkpoint, deletes the files that it no longer needs, and starts moving idle keys to disk."""
        self.state_at(position, watermark).save(self._output)
        LastCommit(self.last.saved_at, self.last.generation).write(self._output, durable=False)
        self.index.release()
        self.shelf.start_clearing()

    def close(self) -> None:
        self.shelf.close()
        self.engine.close()
