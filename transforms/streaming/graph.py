"""Wires the streaming steps together. Their names identify their state in checkpoints and savepoints: keep them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import apache_beam as beam

from transforms.duplicates import shard_by_event_id
from transforms.elements import WindowSketch
from transforms.events.batch import EventBatch
from transforms.sketch.shape import Shape
from transforms.streaming.cumulative import Accumulate
from transforms.streaming.dedupe import DropDuplicates
from transforms.streaming.emit import OVERTAKEN, EmitWindows, WindowKey, keep_overtaken
from transforms.streaming.fold import FoldPanes, Shard, SplitPanes
from transforms.streaming.parts import Part
from transforms.streaming.settings import StreamSettings
from transforms.windows import Windows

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
        outputs = parts | name >> beam.ParDo(step).with_output_types(output).with_outputs(OVERTAKEN, main="main")
        outputs[OVERTAKEN] | f"KeepOvertakenAt{name}" >> beam.Map(keep_overtaken, self.shape, self.settings)
        return outputs.main


def _spread(keyed: tuple[str | None, Part], windows: Windows) -> Iterator[tuple[WindowKey, Part]]:
    key, part = keyed
    for start in windows.starts_around(part.pane_start):
        yield (key, start), part
