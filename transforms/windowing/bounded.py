"""Adds up the windows of a bounded input, with Beam's own windowing and combiner.

A pane is the slice of event time that is sketched as a unit, and a part is some of its events. A sum that could be too
large for a shuffle is cut into pieces. A pilot is an earlier model that makes a large window's sketch more precise.
Beam's timestamps here are in the time of `Windows.even`, in which calendar months and days all have one length.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._pilots.given import GivenPilots
from sketchfit._pilots.passes import MOST_PILOTS, NextPass
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.group_tables import guide_layouts_of, layouts_of, most_bytes
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.moments import grid_of
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Part, WindowSum
from transforms import metrics
from transforms.elements import WindowSketch
from transforms.shrink import WithPriors
from transforms.sketch import SketchFn
from transforms.windowing import pieces
from transforms.windowing.duplicates import drop_all_duplicates, shard_by_event_id
from transforms.windowing.in_process import LocalResources, SumInProcess
from transforms.windowing.panes import WindowCount, split_panes
from transforms.windowing.roll_up import roll_up

_Keyed = tuple[tuple[str | None, str], Part]
"""A part, under its model's key and the name of its piece, which is empty if it has not been cut."""
_WHOLE = 8  # a sum that can never be larger than this many pieces is not cut. Dataflow allows a value the size of 13


@dataclass(eq=False)
class SketchBounded(beam.PTransform):
    """Sums a bounded input's batches into the final `WindowSketch` of every key and window."""

    shape: Shape
    windows: Windows | None
    deduplicate: bool = False
    pilots: GivenPilots | None = None
    again: beam.pvalue.AsSingleton | None = None
    """When `--precise` reads the input again, a `NextPass`: the windows to sketch again, and their pilots."""
    resources: LocalResources | None = None
    """The threads and memory to sum with, if all workers are threads of this process. None uses Beam's combiner."""
    all_keys: bool = False
    """Whether each window also gets a sketch of all keys, under the key None."""
    priors_for: FitOptions | None = None
    """The fit options for learning each window's prior, towards which `--shrink_keys` draws its keys, or None."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        if self.resources:
            reading = self.deduplicate, self.pilots, self.again
            return batches | SumInProcess(
                self.shape, self.windows, self.resources, *reading, self.all_keys, self.priors_for
            )
        sketches = self._combined(batches)
        return sketches | WithPriors(self.priors_for) if self.priors_for else sketches

    def _combined(self, batches: beam.PCollection) -> beam.PCollection:
        """Sums the batches by pane with `CombinePerKey`, and then adds the panes up into windows."""
        windows, is_first_pass = self.windows, self.again is None
        if self.deduplicate:
            batches = (
                batches
                | "ShardByEventId" >> beam.FlatMap(shard_by_event_id)
                | "GroupShards" >> beam.GroupByKey()
                | "DropDuplicates" >> beam.FlatMapTuple(lambda _, shard: drop_all_duplicates(shard, is_first_pass))
            )
        if self.all_keys:
            batches |= "WithAllKeys" >> beam.Map(EventBatch.with_all_keys).with_output_types(EventBatch)
        combiner, is_cumulative = SketchFn(self.shape), windows and windows.cumulative
        splitting = beam.ParDo(_IntoParts(windows, self.pilots), self.again)
        parts = batches | "SplitPanes" >> splitting.with_output_types(_Keyed)
        if windows:
            parts |= "IntoPanes" >> beam.WindowInto(beam.window.FixedWindows(Duration(micros=windows.pane)))
        if in_pieces := self._could_be_too_large():
            parts |= "IntoPieces" >> beam.ParDo(_AddInBundle(combiner)).with_output_types(_Keyed)
        panes = (
            parts
            | "SketchPanes" >> beam.CombinePerKey(combiner)
            | "NotePane" >> beam.Map(_with_start, windows).with_output_types(tuple[str | None, tuple[int, Sketch]])
        )
        if is_cumulative:
            panes |= "OutOfPanes" >> beam.WindowInto(beam.window.GlobalWindows())
        elif windows and windows.slide != windows.size:
            sliding = beam.window.SlidingWindows(Duration(micros=windows.size), Duration(micros=windows.slide))
            panes |= "IntoWindows" >> beam.WindowInto(sliding)
        elif not in_pieces:  # each sum is a whole window already
            return panes | "Windows" >> beam.FlatMap(_of_one_pane, combiner, windows)
        return panes | "GroupPanes" >> beam.GroupByKey() | "Windows" >> beam.FlatMap(_of_panes, combiner, windows)

    def _could_be_too_large(self) -> bool:
        """Whether a pane's sum could be too large to cross the shuffle in one piece."""
        shape, windows = self.shape, self.windows
        overlap = windows and (windows.cumulative or windows.slide != windows.size)
        guides = (MOST_PILOTS if overlap else 1) if self.again else int(bool(self.pilots))
        # A guide is the further sums that a sketch keeps for one pilot. It is up to twice as large as the sketch.
        sums = shape.expected_bytes(1e11) * (1 + 2 * guides) + grid_of(shape).nbytes * (1 + guides)
        sums += most_bytes(layouts_of(shape)) + guides * most_bytes(guide_layouts_of(shape))
        largest = max(shape.most_kept * record_type(shape).itemsize, sums)
        return largest > _WHOLE * pieces.MOST_BYTES


class _AddInBundle(beam.DoFn):
    """Adds up a bundle's parts into sketches, and cuts those into pieces for Beam's combiner.

    Pieces of sketches stay small when they are added up, whereas pieces of rows would grow. So rows become sketches
    first.
    """

    MOST_BYTES = 256 * 2**20
    """The sums are output early once those besides the one that was last added to take more memory than this."""

    def __init__(self, combiner: SketchFn) -> None:
        self._combiner = combiner

    def start_bundle(self) -> None:
        self._sums: dict[tuple[str | None, Any], WindowSum] = defaultdict(self._combiner.create_accumulator)
        self._bytes = 0

    def process(self, keyed: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        self._bytes -= (total := self._sums[keyed[0][0], window]).nbytes
        self._bytes += self._combiner.add_input(total, keyed[1]).nbytes
        if self._bytes - total.nbytes > self.MOST_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        sums = self._sums
        self.start_bundle()
        for (key, window), total in sums.items():
            for name, piece in pieces.named_pieces(Part(total, total.counts)):
                yield WindowedValue(((key, name), piece), window.max_timestamp(), (window,))


class _IntoParts(beam.DoFn):
    """Cuts batches into parts, each with its pilots and with its pane's start as the timestamp."""

    def __init__(self, windows: Windows | None, pilots: GivenPilots | None) -> None:
        self._windows, self._pilots, self._count = windows, pilots, WindowCount(windows)

    def process(self, batch: EventBatch, again: NextPass | None) -> Iterator[Any]:
        parts = list(split_panes(batch, self._windows))
        if again is None:
            metrics.SKETCHED.inc(sum(part.counts.events for _, part in parts))
            self._count.add({part.pane_start for _, part in parts if part.changes})
        for key, part in parts:
            given = self._pilots.of_key(key) if self._pilots else ()
            if pilots := again.between(key, part.pane_start, part.pane_start) if again else given:
                part = replace(part, pilots=pilots)
            if pilots or again is None:
                even = self._windows.even(part.pane_start) if self._windows else 0
                yield beam.window.TimestampedValue(((key, ""), part), Timestamp(micros=even))


def _with_start(keyed: Any, windows: Windows | None, pane: Any = beam.DoFn.WindowParam) -> Any:
    """Keys a pane's sum by its model's key alone, and pairs it with the pane's start."""
    (key, _), total = keyed
    return key, (windows.real(pane.start.micros) if windows else 0, total)


def _of_one_pane(keyed: Any, combiner: SketchFn, windows: Windows | None) -> Iterator[WindowSketch]:
    """Turns the sum of a pane that is a whole window into that window's `WindowSketch`."""
    key, pane = keyed
    return roll_up(combiner, windows, (key, pane[0]), [pane])


def _of_panes(
    keyed: Any, combiner: SketchFn, windows: Windows | None, window: Any = beam.DoFn.WindowParam
) -> Iterator[WindowSketch]:
    """Adds up one key's grouped panes into their window, or into all of its cumulative windows."""
    (key, panes), start = keyed, windows.real(window.start.micros) if windows and not windows.cumulative else 0
    return roll_up(
        combiner, windows, (key, start), sorted(panes, key=itemgetter(0)) if windows and windows.cumulative else panes
    )
