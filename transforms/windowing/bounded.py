"""The windows of a bounded input, by Beam's own windowing. Its timestamps are in `Windows.even` time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._pilots.given import GivenPilots
from sketchfit._pilots.passes import NextPass
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from transforms import metrics
from transforms.elements import WindowSketch
from transforms.sketch import SketchFn
from transforms.windowing.duplicates import drop_all_duplicates, shard_by_event_id
from transforms.windowing.in_process import LocalResources, SumInProcess
from transforms.windowing.panes import WindowCount, split_panes
from transforms.windowing.parts import Part, rejected_in
from transforms.windowing.pieces import cut


@dataclass(eq=False)
class SketchBounded(beam.PTransform):
    """From batches of events to the final `WindowSketch` of every key and window."""

    shape: Shape
    windows: Windows | None
    deduplicate: bool = False
    pilots: GivenPilots | None = None
    again: beam.pvalue.AsSingleton | None = None
    """A `NextPass`, if the events were read before. Then only the panes of its windows are sketched."""
    resources: LocalResources | None = None
    """Only if all workers are threads of this process."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        windows, counts = self.windows, self.again is None
        if self.resources:
            return batches | SumInProcess(
                self.shape, windows, self.resources, self.deduplicate, self.pilots, self.again
            )
        if self.deduplicate:
            batches = (
                batches
                | "ShardByEventId" >> beam.FlatMap(shard_by_event_id)
                | "GroupShards" >> beam.GroupByKey()
                | "DropDuplicates" >> beam.FlatMapTuple(lambda _, shard: drop_all_duplicates(shard, counts))
            )
        splitting = beam.ParDo(_SplitPanes(windows, self.pilots), self.again)
        rows = batches | "SplitPanes" >> splitting.with_output_types(tuple[str | None, Part])
        if windows:
            rows |= "IntoPanes" >> beam.WindowInto(beam.window.FixedWindows(Duration(micros=windows.pane)))
        sketches = rows | "SketchPanes" >> _AddPerKey(self.shape)

        if windows and windows.cumulative:
            return (
                sketches
                | "NotePane" >> beam.FlatMapTuple(_with_start).with_output_types(tuple[str | None, tuple[int, Part]])
                | "OutOfPanes" >> beam.WindowInto(beam.window.GlobalWindows())
                | "GroupPanes" >> beam.GroupByKey()
                | "AddEarlierPanes" >> beam.FlatMap(_running_totals, self.shape, windows)
            )
        if windows and windows.slide != windows.size:
            sliding = beam.window.SlidingWindows(Duration(micros=windows.size), Duration(micros=windows.slide))
            sketches = sketches | "IntoWindows" >> beam.WindowInto(sliding) | "AddPanes" >> _AddPerKey(self.shape)
        return sketches | "NameWindows" >> beam.FlatMap(_named, windows)


@dataclass(eq=False)
class _AddPerKey(beam.PTransform):
    """As `CombinePerKey` would, but that sends each worker's sum through the shuffle as one value."""

    shape: Shape

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        return (
            parts
            | "AddInBundles" >> beam.ParDo(_AddInBundle(self.shape)).with_output_types(tuple[str | None, Part])
            | "Group" >> beam.GroupByKey()
            | "Add" >> beam.Map(_sum_of, self.shape).with_output_types(tuple[str | None, Part])
        )


class _AddInBundle(beam.DoFn):
    MOST_BYTES = 256 * 2**20

    def __init__(self, shape: Shape) -> None:
        self._shape = shape

    def start_bundle(self) -> None:
        self._sums: dict[tuple[str | None, Any], Part] = {}
        self._bytes = 0

    def process(self, keyed: tuple[str | None, Part], window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        before = self._sums.get(place := (keyed[0], window))
        self._bytes -= before.nbytes if before else 0
        self._sums[place] = total = _add(before, keyed[1], self._shape)
        self._bytes += total.nbytes
        if self._bytes - total.nbytes > self.MOST_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        sums = self._sums
        self.start_bundle()
        for (key, window), total in sums.items():
            for piece in cut(total):
                yield WindowedValue((key, piece), window.max_timestamp(), (window,))


def _sum_of(keyed: Any, shape: Shape) -> Any:
    key, parts = keyed
    return key, reduce(partial(_add, shape=shape), parts, None)


def _add(total: Part | None, part: Part, shape: Shape) -> Part:
    """`SketchFn`, with the counts that go along with a sketch. It changes the total's sketch, and never the part's."""
    combiner = SketchFn(shape)
    total = total or Part(combiner.create_accumulator(), 0, 0, 0)
    _sketch(total).follow(part.pilots)
    sketch = combiner.add_input(_sketch(total), part.data)
    return Part(sketch, total.changes + part.changes, 0, 0, rejected=rejected_in([total, part]))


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
                even = self._windows.even(part.pane_start) if self._windows else 0
                yield beam.window.TimestampedValue((key, part), Timestamp(micros=even))


def _named(keyed: Any, windows: Windows | None, window: Any = beam.DoFn.WindowParam) -> Iterator[WindowSketch]:
    key, total = keyed
    if total.changes:  # rejected events alone make no snapshot
        span = windows.starting_at(windows.real(window.start.micros)) if windows else None
        yield WindowSketch(key, span, _sketch(total), rejected=total.rejected)


def _with_start(key: str | None, total: Part, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    for piece in cut(total):
        yield key, (window.start.micros, piece)


def _running_totals(keyed: Any, shape: Shape, windows: Windows) -> Iterator[WindowSketch]:
    (key, pieces), total = keyed, Part(Sketch(shape), 0, 0, 0)
    for start, of_pane in groupby(sorted(pieces, key=itemgetter(0)), itemgetter(0)):
        before = total.changes
        for _, piece in of_pane:
            total = _add(total, piece, shape)
        if total.changes > before:
            yield WindowSketch(
                key, windows.starting_at(windows.real(start)), _sketch(total).copy(), rejected=total.rejected
            )


def _sketch(total: Part) -> Sketch:
    assert isinstance(total.data, Sketch)
    return total.data
