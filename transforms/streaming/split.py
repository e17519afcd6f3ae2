"""The step that cuts batches into parts, and chooses each part's next step by its size.

A pane is a slice of event time, and a part is some of one key's events in one pane. Small parts go to a shard, which
holds many panes under one key of Beam's state. A large part goes to one of its pane's shares, which are partial sums
that different workers keep. It is sent as rows or as their sketch, whichever is smaller.
"""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from sketchfit._events.batch import EventBatch, concatenate
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.window_sum import NOTHING, Part
from sketchfit._stream import parts
from sketchfit._stream.panes import PaneTable
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.table import Key
from transforms import metrics
from transforms.streaming.outputs import last_moment
from transforms.streaming.sharded import to_shards
from transforms.windowing.panes import split_panes
from transforms.windowing.pieces import cut

SMALL_PARTS = "small_parts"
"""The tag of the output that goes to the shards."""


class SplitPanes(beam.DoFn):
    """Cuts batches into a part for each key and pane.

    It joins a bundle's batches first, because events in no order would give each batch a part for every pane. The many
    rows of a backlog then also cross the shuffle as one sketch, which is smaller.
    """

    MOST_ROWS, MOST_VALUES = 500_000, 2**23
    """The most rows, and the most numbers, that are joined before they are cut."""
    LEAST_SHARED = 1000
    """A part with fewer rows goes to share 0 and not to a random one, as each share costs many calls to the runner."""
    MOST_REMEMBERED = 50_000
    """How many panes `_busy` may hold before it is emptied."""
    gathers_input = True
    """Tells our runner for one machine (`pipeline/local/engine.py`) to end this step's bundle before timers fire."""

    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings
        self._busy: set[Key] = set()
        """The panes that have had a large part.

        Their small parts skip the shard too, which would otherwise take the pane to be idle and ask for a snapshot.
        """

    def start_bundle(self) -> None:
        self._batches: list[EventBatch] = []
        self._oldest, self._rows, self._events = MAX_TIMESTAMP, 0, 0

    def process(self, batch: EventBatch, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        numbers = self._events + np.cumsum(batch.first_rows(), dtype=np.int32)
        self._batches.append(replace(batch, events=numbers))
        self._oldest = min(self._oldest, timestamp)
        self._rows, self._events = self._rows + len(batch), self._events + batch.event_count
        if self._rows >= min(self.MOST_ROWS, self.MOST_VALUES // self._shape.columns):
            yield from self._split()

    def finish_bundle(self) -> Iterator[Any]:
        if self._batches:
            yield from self._split()

    def _split(self) -> Iterator[Any]:
        """Joins the gathered batches, and yields their parts for the shares and for the shards."""
        batch, oldest = self._batches[0] if len(self._batches) == 1 else concatenate(self._batches), self._oldest
        self.start_bundle()
        settings, shape, small = self._settings, self._shape, list[tuple[Key, Part]]()
        fewest = min(self.LEAST_SHARED, parts.MOST_PACKED // record_type(shape).itemsize) if settings.layout else 0
        share = random.randrange(settings.fanout)  # sums are exact, so any share gives the same result
        batch = batch.with_all_keys() if settings.all_keys else batch
        for name, part in split_panes(batch, settings.windows, shape, packed_below=fewest):
            key = name, part.pane_start
            if isinstance(part.data, bytes) and key not in self._busy:
                small.append((key, part))
                continue
            if settings.layout and key not in self._busy:
                self._busy = set() if len(self._busy) >= self.MOST_REMEMBERED else self._busy
                self._busy.add(key)
                # This empty part tells the shard to hand on what it has of the pane, and to forget its timers.
                small.append((key, Part(b"", NOTHING, part.pane_start, parts.MOVES_OUT)))
            choose_pilots = settings.chooser(name, settings.windows.starts_around(part.pane_start))
            part = parts.fold([parts.unpacked(part, shape)], shape, choose_pilots)
            metrics.SHUFFLED.inc(part.nbytes)
            for piece in cut(part):
                yield self._timed(((*key, share * (part.changes >= self.LEAST_SHARED)), piece), key[1], oldest)
        metrics.SHUFFLED.inc(sum(part.nbytes for _, part in small))
        for shard, chunk in to_shards(PaneTable, small, settings) if small else ():
            first = min(key[1] for key, _ in chunk)
            yield beam.pvalue.TaggedOutput(SMALL_PARTS, self._timed((shard, chunk), first, oldest))

    def _timed(self, element: Any, pane_start: int, oldest: Timestamp) -> Any:
        """Stamps an element with its pane's last moment, or with the `oldest` input's timestamp if that is later.

        The stamp is as late as is safe, because a wall-clock timer holds the watermark at its element's timestamp.
        """
        return beam.window.GlobalWindows.windowed_value(element, max(oldest, last_moment(pane_start, self._settings)))
