"""The windows of a bounded input, by Beam's own windowing and a lifted combiner."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Duration, Timestamp

from sketchfit._base.errors import OptionError
from sketchfit._base.times import format_duration
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from transforms import metrics
from transforms.elements import WindowSketch
from transforms.sketch import SketchFn
from transforms.windowing.duplicates import drop_all_duplicates, shard_by_event_id
from transforms.windowing.panes import split_panes

MAX_WINDOWS = 100_000
"""How many windows of time a bounded input may fill. Keys do not count."""


@dataclass(eq=False)
class SketchBounded(beam.PTransform):
    """From batches of events to the final `WindowSketch` of every key and window."""

    shape: Shape
    windows: Windows | None
    deduplicate: bool = False

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        windows = self.windows
        if self.deduplicate:
            batches = (
                batches
                | "ShardByEventId" >> beam.FlatMap(shard_by_event_id)
                | "GroupShards" >> beam.GroupByKey()
                | "DropDuplicates" >> beam.FlatMapTuple(lambda _, shard: drop_all_duplicates(shard))
            )
        rows = batches | "SplitPanes" >> beam.ParDo(_SplitPanes(windows)).with_output_types(tuple[str | None, Rows])
        if windows:
            rows |= "IntoPanes" >> beam.WindowInto(beam.window.FixedWindows(Duration(micros=windows.pane)))
        sketches = rows | "SketchPanes" >> beam.CombinePerKey(SketchFn(self.shape))

        if windows and windows.cumulative:
            return (
                sketches
                | "NotePane" >> beam.MapTuple(_with_start).with_output_types(tuple[str | None, tuple[int, Sketch]])
                | "OutOfPanes" >> beam.WindowInto(beam.window.GlobalWindows())
                | "GroupPanes" >> beam.GroupByKey()
                | "AddEarlierPanes" >> beam.FlatMap(_running_totals, windows)
            )
        if windows and windows.slide != windows.size:
            sliding = beam.window.SlidingWindows(Duration(micros=windows.size), Duration(micros=windows.slide))
            sketches = (
                sketches
                | "IntoWindows" >> beam.WindowInto(sliding)
                | "AddPanes" >> beam.CombinePerKey(SketchFn(self.shape))
            )
        return sketches | "NameWindows" >> beam.Map(_named, windows)


class _SplitPanes(beam.DoFn):
    def __init__(self, windows: Windows | None) -> None:
        self._windows = windows
        self._starts: set[int] = set()

    def process(self, batch: EventBatch) -> Iterator[Any]:
        pieces = list(split_panes(batch, self._windows))
        if self._windows:
            self._count_windows(self._windows, {piece.pane_start for piece in pieces})
        metrics.SKETCHED.inc(sum(piece.events for piece in pieces))
        for piece in pieces:
            yield beam.window.TimestampedValue((piece.key, piece.rows), Timestamp(micros=piece.pane_start))

    def _count_windows(self, windows: Windows, pane_starts: set[int]) -> None:
        for pane_start in pane_starts:
            self._starts.update(windows.starts_around(pane_start))
            if len(self._starts) > MAX_WINDOWS:
                raise OptionError(
                    f"the input fills more than {MAX_WINDOWS:,} windows, one every {format_duration(windows.slide)}: "
                    "choose a longer --window or --slide, or check --time_unit"
                )


def _named(keyed: Any, windows: Windows | None, window: Any = beam.DoFn.WindowParam) -> WindowSketch:
    key, sketch = keyed
    return WindowSketch(key, windows.starting_at(window.start.micros) if windows else None, sketch)


def _with_start(key: str | None, sketch: Sketch, window: Any = beam.DoFn.WindowParam) -> Any:
    return key, (window.start.micros, sketch)


def _running_totals(keyed: Any, windows: Windows) -> Iterator[WindowSketch]:
    (key, panes), total = keyed, None
    for start, sketch in sorted(panes, key=lambda pane: pane[0]):
        total = sketch if total is None else total + sketch
        yield WindowSketch(key, windows.starting_at(start), total)
