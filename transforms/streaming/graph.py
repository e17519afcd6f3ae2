"""Wires the streaming steps together.

                      small parts +=> PaneShards -+                 +- small windows ---------------+
    read -> SplitPanes -----------+               +=> WindowShards -+                               +-> fit -> write
                      large parts +=> FoldPanes --+                 +=> large windows: EmitWindows -+

Each `=>` is a shuffle. A pane is a slice of event time. A part is some of a pane's events, as rows or as a sketch, and
a chunk is many parts with their keys. A shard is one key of the runner's state that holds many small panes or windows,
and the layout says which go together.

A savepoint of release 0.3 or earlier needs a graph without shards. The command assumes that a savepoint has shards if
the output folder has `.history/shards.json`, and submits the other graph if that turns out to be wrong.

A local checkpoint finds a step's state by the name given here. A Flink savepoint also goes by the labels around the
step, by that of the step before it, and by how many transforms precede it in the graph. So classes may be renamed or
moved, but labels must stay, no transform may be removed, and a new one must be added through `_added`.

## The steps of a streaming job

These steps hold a job's state, and appear in Flink's web UI in this order:

- `PaneShards` and `FoldPanes` hold the events of each [pane](docs/reference/streams.md#the-watermark) until it ends or
  a snapshot is due. A batch with 1,000 rows or more for one key's pane goes to `FoldPanes`, into one of `--fanout`
  partial sums, so that one busy key can use every slot.
- With `--cumulative`, `TotalShards` holds each key's running total while that is small, and `Accumulate` once it is
  large.
- `WindowShards` holds the windows of up to about 1 MB, and `EmitWindows` the larger ones.

`--upsert` and `--event_id_field` add shuffles before these.

The steps whose names end in `Shards` keep many small keys in one entry of state. Keys fall into 64 groups, so at most
64 slots (parallel workers) share the fits of small windows that close together. These steps also remember for ever
which windows were large, at about 20 bytes each. A job that resumes a savepoint of release 0.3 or earlier lacks these
steps, so its small windows close slowly.

**The runner never drops an event.** A batch that is still inside the runner when its window closes is added when it
arrives, and the window is written again. To allow for that, a window's sketch is deleted only `--grace` (20 s) of wall
time after the readers have begun to reject its events. A batch that comes later still is missing from the snapshot. It
is saved as a sketch in `rejected/overtaken-*.avro`, logged as an error, and counted in `changes_overtaken`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import Part
from sketchfit._snapshots.history import ShardLayout
from sketchfit._stream.cumulative import CumulativeTable
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.shard import Chunk
from sketchfit._stream.table import OVERTAKEN, RECOUNTED, Key
from sketchfit._stream.windows import WindowTable
from transforms.elements import WindowSketch
from transforms.streaming.event_ids import DropDuplicates, RecallIds, shard_by_pane
from transforms.streaming.outputs import keep_overtaken, recount
from transforms.streaming.sharded import MOVED_OUT, PaneShards, ShardKey, TotalShards, WindowShards, to_shards
from transforms.streaming.single import Accumulate, EmitWindows, FoldPanes
from transforms.streaming.split import SMALL_PARTS, SplitPanes
from transforms.windowing.duplicates import shard_by_event_id
from transforms.windowing.parts import MovedOut

# A part for `FoldPanes`, under its model's key, its pane's start and the number of one of the pane's partial sums.
_PaneShare = tuple[tuple[str | None, int, int], Part]
_KeyPart, _WindowPart, _ShardChunk = tuple[str | None, Part], tuple[Key, Part], tuple[ShardKey, Chunk]


@dataclass(eq=False)
class SketchStream(beam.PTransform):
    """Sums a stream's batches into `WindowSketch` elements.

    Late events must already have been rejected or moved, by `lateness.screen.Screen`.
    """

    shape: Shape
    settings: StreamSettings
    publish: beam.DoFn | None = None
    """Publishes the stored snapshots in which only the counts of rejected events have changed."""
    records_layout: bool = False
    """Whether the workers record the layout in the output folder. In a user's own job, no command has done so."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        settings = self.settings
        if settings.deduplicate:
            batches = (
                batches
                | "ShardByEventId" >> beam.FlatMap(shard_by_event_id).with_output_types(tuple[int, EventBatch])
                | "DropDuplicates" >> beam.ParDo(DropDuplicates(settings))
            )
            if settings.windows.amends or settings.history.has_amended:
                sharding = beam.FlatMap(shard_by_pane, settings.windows)
                batches = _added(
                    batches | "ShardByPane" >> sharding.with_output_types(tuple[tuple[int, int], EventBatch])
                )
                batches = _added(batches | "RecallIds" >> beam.ParDo(RecallIds(settings)))
        return self._in_shards(batches) if settings.layout else self._without_shards(batches)

    def _in_shards(self, batches: beam.PCollection) -> beam.PCollection:
        """The graph that keeps small panes and windows together in shards, and large ones under their own keys."""
        shape, settings = self.shape, self.settings
        if self.records_layout:
            batches |= "RecordLayout" >> beam.ParDo(_RecordLayout(settings)).with_output_types(EventBatch)
        splitting = beam.ParDo(SplitPanes(shape, settings)).with_output_types(_PaneShare)
        split = batches | "SplitPanes" >> splitting.with_outputs(SMALL_PARTS, main="main")
        split[SMALL_PARTS].element_type = _typed(_ShardChunk)
        small = split[SMALL_PARTS] | "PaneShards" >> beam.ParDo(PaneShards(shape, settings)).with_output_types(Chunk)
        large = split.main | "FoldPanes" >> beam.ParDo(FoldPanes(shape, settings)).with_output_types(_KeyPart)
        if settings.windows.cumulative:
            totals = self._routed("ToTotals", small, large, _to_totals)
            sharded = self._step("TotalShards", totals, TotalShards(shape, settings), Chunk, MOVED_OUT)
            sharded[MOVED_OUT].element_type = _typed(tuple[str | None, MovedOut])
            single = self._step("Accumulate", sharded[MOVED_OUT], Accumulate(shape, settings), _WindowPart)
            small, large = sharded.main, single.main
        parts = self._routed("ToWindows", small, large, _to_windows)
        sharded = self._step("WindowShards", parts, WindowShards(shape, settings), WindowSketch, RECOUNTED, MOVED_OUT)
        sharded[MOVED_OUT].element_type = _typed(tuple[Key, MovedOut])
        single = self._step("EmitWindows", sharded[MOVED_OUT], EmitWindows(shape, settings), WindowSketch, RECOUNTED)
        self._recount((sharded[RECOUNTED], single[RECOUNTED]) | "AllRecounted" >> beam.Flatten())
        return (sharded.main, single.main) | "AllWindows" >> beam.Flatten().with_output_types(WindowSketch)

    def _without_shards(self, batches: beam.PCollection) -> beam.PCollection:
        """The graph of release 0.3, for its savepoints."""
        shape, settings = self.shape, self.settings
        panes = (
            batches
            | "SplitPanes" >> beam.ParDo(SplitPanes(shape, settings)).with_output_types(_PaneShare)
            | "FoldPanes" >> beam.ParDo(FoldPanes(shape, settings)).with_output_types(_KeyPart)
        )
        if settings.windows.cumulative:
            parts = self._step("Accumulate", panes, Accumulate(shape, settings), _WindowPart).main
        else:
            parts = panes | "Spread" >> beam.FlatMap(_spread, settings.windows)
        emitted = self._step("EmitWindows", parts, EmitWindows(shape, settings), WindowSketch, RECOUNTED)
        self._recount(emitted[RECOUNTED])
        return emitted.main

    def _routed(self, name: str, small: beam.PCollection, large: beam.PCollection, route: Any) -> beam.PCollection:
        """Sends the `small` and the `large` parts that one stage gives on to the shards of the next stage."""
        both = (
            each | f"{size}{name}" >> beam.FlatMap(route, self.settings).with_output_types(_ShardChunk)
            for size, each in (("Small", small), ("Large", large))
        )
        return tuple(both) | name >> beam.Flatten()

    def _step(self, name: str, parts: beam.PCollection, step: beam.DoFn, output: object, *tags: str) -> Any:
        """Applies a stateful step under a fixed label, and stores the parts that come too late for it."""
        pardo = beam.ParDo(step).with_output_types(output)
        pardo.label = f"ParDo({name})"  # Beam would take the class's name
        outputs = parts | name >> pardo.with_outputs(OVERTAKEN, *tags, main="main")
        outputs[OVERTAKEN] | f"KeepOvertakenAt{name}" >> beam.Map(keep_overtaken, self.shape, self.settings)
        return outputs

    def _recount(self, counts: beam.PCollection) -> None:
        """Adds the steps that update the counts of rejected events in snapshots whose sketches are gone."""
        recounted = _added(counts | "Recount" >> beam.FlatMap(recount, self.settings.output, self.settings.generation))
        if self.publish:
            _added(recounted | "PublishRecounted" >> beam.ParDo(self.publish))


class _RecordLayout(beam.DoFn):
    """Passes batches on unchanged, and records the layout in the output folder when the first one comes."""

    def __init__(self, settings: StreamSettings) -> None:
        self._settings, self._is_done = settings, False

    def process(self, batch: EventBatch) -> Iterator[EventBatch]:
        if not self._is_done and ShardLayout.recorded(output := self._settings.output) != self._settings.layout:
            ShardLayout.record(self._settings.layout, output)
        self._is_done = True
        yield batch


def _added(output: beam.PCollection) -> beam.PCollection:
    """Takes the step that made `output` out of Beam's numbering of transforms.

    The other steps then keep the numbers by which an older Flink savepoint knows them.
    """
    step = output.producer
    output.pipeline.component_id_map.get_or_assign(step, SketchStream, step.full_label)
    return output


def _typed(hint: Any) -> Any:
    return beam.typehints.typehints.normalize(hint)


def _spread(keyed: tuple[str | None, Part], windows: Windows) -> Iterator[tuple[Key, Part]]:
    """Gives a pane's part to each window that contains the pane."""
    key, part = keyed
    for start in windows.starts_around(part.pane_start):
        yield (key, start), part


def _to_totals(handed_on: Any, settings: StreamSettings) -> Iterator[Any]:
    """Groups a chunk, or one keyed part, by the shards that hold the keys' cumulative totals."""
    parts = [(key[0], part) for key, part in handed_on] if isinstance(handed_on, Chunk) else [handed_on]
    return to_shards(CumulativeTable, (((name, 0), part) for name, part in parts), settings)


def _to_windows(handed_on: Any, settings: StreamSettings) -> Iterator[Any]:
    """Groups a chunk, or one keyed part, by the shards of the windows that each part belongs to."""
    windows, is_chunk = settings.windows, isinstance(handed_on, Chunk)
    parts = handed_on if is_chunk else [handed_on]
    if not windows.cumulative and not (is_chunk and windows.slide == windows.size):
        parts = (each for key, part in parts for each in _spread((key[0] if is_chunk else key, part), windows))
    return to_shards(WindowTable, parts, settings)
