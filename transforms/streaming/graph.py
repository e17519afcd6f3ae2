"""Wires the streaming steps together.

A local checkpoint finds a step's state by the name given here. A Flink savepoint also goes by the labels around the
step, by that of the step before it, and by how many transforms precede it in the graph. So classes may be renamed or
moved, but labels must stay, and no transform may be added or removed before the last stateful one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import apache_beam as beam

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.shape import Shape
from transforms.elements import WindowSketch
from transforms.streaming.cumulative import Accumulate
from transforms.streaming.emit import OVERTAKEN, EmitWindows, WindowKey, keep_overtaken
from transforms.streaming.event_ids import DropDuplicates
from transforms.streaming.fold import FoldPanes, Shard, SplitPanes
from transforms.streaming.parts import Part
from transforms.windowing.duplicates import shard_by_event_id
from transforms.windowing.settings import StreamSettings

_WindowPart = tuple[WindowKey, Part]


@dataclass(eq=False)
class SketchStream(beam.PTransform):
    """From batches that `late.screen` has passed to `WindowSketch` elements."""

    shape: Shape
    settings: StreamSettings

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        shape, settings = self.shape, self.settings
        if settings.deduplicate:
            batches = (
                batches
                | "ShardByEventId" >> beam.FlatMap(shard_by_event_id).with_output_types(tuple[int, EventBatch])
                | "DropDuplicates" >> beam.ParDo(DropDuplicates(settings))
            )
        panes = (
            batches
            | "SplitPanes" >> beam.ParDo(SplitPanes(shape, settings)).with_output_types(tuple[Shard, Part])
            | "FoldPanes" >> beam.ParDo(FoldPanes(shape, settings)).with_output_types(tuple[str | None, Part])
        )
        if settings.windows.cumulative:
            parts = self._step("Accumulate", panes, Accumulate(shape, settings), _WindowPart)
        else:
            parts = panes | "Spread" >> beam.FlatMap(_spread, settings.windows)
        return self._step("EmitWindows", parts, EmitWindows(shape, settings), WindowSketch)

    def _step(self, name: str, parts: beam.PCollection, step: beam.DoFn, output: object) -> beam.PCollection:
        pardo = beam.ParDo(step).with_output_types(output)
        pardo.label = f"ParDo({name})"  # Beam would take the class's name
        outputs = parts | name >> pardo.with_outputs(OVERTAKEN, main="main")
        outputs[OVERTAKEN] | f"KeepOvertakenAt{name}" >> beam.Map(keep_overtaken, self.shape, self.settings)
        return outputs.main


def _spread(keyed: tuple[str | None, Part], windows: Windows) -> Iterator[tuple[WindowKey, Part]]:
    key, part = keyed
    for start in windows.starts_around(part.pane_start):
        yield (key, start), part
