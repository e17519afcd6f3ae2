"""Wires the streaming steps together.

A local checkpoint finds a step's state by the name given here. A Flink savepoint also goes by the labels around the
step, by that of the step before it, and by how many transforms precede it in the graph. So classes may be renamed or
moved, but labels must stay, no transform may be removed, and a new one must be added through `_added`.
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
from transforms.elements import WindowSketch
from transforms.streaming.cumulative import Accumulate
from transforms.streaming.emit import EmitWindows, keep_overtaken, recount
from transforms.streaming.event_ids import DropDuplicates, RecallIds, shard_by_pane
from transforms.streaming.fold import FoldPanes, Shard, SplitPanes
from transforms.streaming.window_state import OVERTAKEN, RECOUNTED, WindowKey
from transforms.windowing.duplicates import shard_by_event_id
from transforms.windowing.settings import StreamSettings

_WindowPart = tuple[WindowKey, Part]


@dataclass(eq=False)
class SketchStream(beam.PTransform):
    """From batches that `io.late.Screen` has passed to `WindowSketch` elements."""

    shape: Shape
    settings: StreamSettings
    publish: beam.DoFn | None = None
    """Gets the stored snapshots whose counts of rejected events were changed without a sketch."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        shape, settings = self.shape, self.settings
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
        panes = (
            batches
            | "SplitPanes" >> beam.ParDo(SplitPanes(shape, settings)).with_output_types(tuple[Shard, Part])
            | "FoldPanes" >> beam.ParDo(FoldPanes(shape, settings)).with_output_types(tuple[str | None, Part])
        )
        if settings.windows.cumulative:
            parts = self._step("Accumulate", panes, Accumulate(shape, settings), _WindowPart).main
        else:
            parts = panes | "Spread" >> beam.FlatMap(_spread, settings.windows)
        emitted = self._step("EmitWindows", parts, EmitWindows(shape, settings), WindowSketch, RECOUNTED)
        recounted = _added(
            emitted[RECOUNTED] | "Recount" >> beam.FlatMap(recount, settings.output, settings.generation)
        )
        if self.publish:
            _added(recounted | "PublishRecounted" >> beam.ParDo(self.publish))
        return emitted.main

    def _step(self, name: str, parts: beam.PCollection, step: beam.DoFn, output: object, *tags: str) -> Any:
        pardo = beam.ParDo(step).with_output_types(output)
        pardo.label = f"ParDo({name})"  # Beam would take the class's name
        outputs = parts | name >> pardo.with_outputs(OVERTAKEN, *tags, main="main")
        outputs[OVERTAKEN] | f"KeepOvertakenAt{name}" >> beam.Map(keep_overtaken, self.shape, self.settings)
        return outputs


def _added(output: beam.PCollection) -> beam.PCollection:
    """Takes the step that made `output` out of Beam's count of transforms, so that the others keep their numbers."""
    step = output.producer
    output.pipeline.component_id_map.get_or_assign(step, SketchStream, step.full_label)
    return output


def _spread(keyed: tuple[str | None, Part], windows: Windows) -> Iterator[tuple[WindowKey, Part]]:
    key, part = keyed
    for start in windows.starts_around(part.pane_start):
        yield (key, start), part
