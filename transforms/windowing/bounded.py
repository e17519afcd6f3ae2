"""The windows of a bounded input, by Beam's own windowing and a lifted combiner."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Duration, Timestamp

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._pilots.given import GivenPilots
from sketchfit._pilots.passes import NextPass
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch, follow
from transforms import metrics
from transforms.elements import WindowSketch
from transforms.sketch import SketchFn
from transforms.windowing.duplicates import drop_all_duplicates, shard_by_event_id
from transforms.windowing.in_process import Room, SumInProcess
from transforms.windowing.panes import WindowCount, split_panes
from transforms.windowing.parts import Part, PartCoder, rejected_in


@dataclass(eq=False)
class SketchBounded(beam.PTransform):
    """From batches of events to the final `WindowSketch` of every key and window."""

    shape: Shape
    windows: Windows | None
    deduplicate: bool = False
    pilots: GivenPilots | None = None
    again: beam.pvalue.AsSingleton | None = None
    """A `NextPass`, if the events were read before. Then only the panes of its windows are sketched."""
    room: Room | None = None
    """Only if all workers are threads of this process."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        windows, counts = self.windows, self.again is None
        if self.deduplicate:
            batches = (
                batches
                | "ShardByEventId" >> beam.FlatMap(shard_by_event_id)
                | "GroupShards" >> beam.GroupByKey()
                | "DropDuplicates" >> beam.FlatMapTuple(lambda _, shard: drop_all_duplicates(shard, counts))
            )
        if self.room:
            return batches | SumInProcess(self.shape, windows, self.room, self.pilots, self.again)
        splitting = beam.ParDo(_SplitPanes(windows, self.pilots), self.again)
        rows = batches | "SplitPanes" >> splitting.with_output_types(tuple[str | None, Part])
        if windows:
            rows |= "IntoPanes" >> beam.WindowInto(beam.window.FixedWindows(Duration(micros=windows.pane)))
        sketches = rows | "SketchPanes" >> beam.CombinePerKey(_AddParts(self.shape))

        if windows and windows.cumulative:
            return (
                sketches
                | "NotePane" >> beam.MapTuple(_with_start).with_output_types(tuple[str | None, tuple[int, Part]])
                | "OutOfPanes" >> beam.WindowInto(beam.window.GlobalWindows())
                | "GroupPanes" >> beam.GroupByKey()
                | "AddEarlierPanes" >> beam.FlatMap(_running_totals, self.shape, windows)
            )
        if windows and windows.slide != windows.size:
            sliding = beam.window.SlidingWindows(Duration(micros=windows.size), Duration(micros=windows.slide))
            sketches = (
                sketches
                | "IntoWindows" >> beam.WindowInto(sliding)
                | "AddPanes" >> beam.CombinePerKey(_AddParts(self.shape))
            )
        return sketches | "NameWindows" >> beam.FlatMap(_named, windows)


@beam.typehints.with_output_types(Part)
class _AddParts(beam.CombineFn):
    """`SketchFn`, with the counts that go along with a sketch. The accumulator is a part whose data is its own."""

    def __init__(self, shape: Shape) -> None:
        self._sketches = SketchFn(shape)

    def create_accumulator(self) -> Part:
        return Part(self._sketches.create_accumulator(), 0, 0, 0)

    def add_input(self, total: Part, part: Part) -> Part:
        follow(_sketch(total), part.pilots)
        sketch = self._sketches.add_input(_sketch(total), part.data)
        return Part(sketch, total.changes + part.changes, 0, 0, rejected=rejected_in([total, part]))

    def merge_accumulators(self, totals: Iterable[Part]) -> Part:
        rest = iter(totals)
        return self.add_inputs(next(rest, None) or self.create_accumulator(), rest)

    def extract_output(self, total: Part) -> Part:
        return total

    def get_accumulator_coder(self) -> PartCoder:
        return PartCoder()


class _SplitPanes(beam.DoFn):
    def __init__(self, windows: Windows | None, pilots: GivenPilots | None) -> None:
        self._windows, self._pilots, self._count = windows, pilots, WindowCount(windows)

    def process(self, batch: EventBatch, again: NextPass | None) -> Iterator[Any]:
        parts = list(split_panes(batch, self._windows))
        if again is None:
            metrics.SKETCHED.inc(sum(part.events for _, part in parts))
            self._count.add({part.pane_start for _, part in parts if part.changes})
        for key, part in parts:
            given = self._pilots.of_key(key) if self._pilots else ()
            if pilots := again.between(key, part.pane_start, part.pane_start) if again else given:
                part = replace(part, pilots=pilots)
            if pilots or again is None:
                yield beam.window.TimestampedValue((key, part), Timestamp(micros=part.pane_start))


def _named(keyed: Any, windows: Windows | None, window: Any = beam.DoFn.WindowParam) -> Iterator[WindowSketch]:
    key, total = keyed
    if total.changes:  # rejected events alone make no snapshot
        span = windows.starting_at(window.start.micros) if windows else None
        yield WindowSketch(key, span, _sketch(total), rejected=total.rejected)


def _with_start(key: str | None, total: Part, window: Any = beam.DoFn.WindowParam) -> Any:
    return key, (window.start.micros, total)


def _running_totals(keyed: Any, shape: Shape, windows: Windows) -> Iterator[WindowSketch]:
    (key, panes), adder = keyed, _AddParts(shape)
    total = adder.create_accumulator()
    for start, pane in sorted(panes, key=lambda each: each[0]):
        total = adder.add_input(total, pane)
        if pane.changes:
            yield WindowSketch(key, windows.starting_at(start), _sketch(total).copy(), rejected=total.rejected)


def _sketch(total: Part) -> Sketch:
    assert isinstance(total.data, Sketch)
    return total.data
