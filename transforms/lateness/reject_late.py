"""Rejects late events by the runner's watermark, for a user's own source. Our sources do so as they read.

A DoFn cannot read the watermark. It can only set a timer, and hear when the watermark has passed it. The batches are
spread over a few keys of state, called shards. Every shard is told of each moment at which some event's window becomes
final, and keeps a timer on the earliest of those. A window is final once the watermark has passed its end plus the
allowed lateness. A pane is a slice of event time that is sketched as a unit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp
from numpy.typing import NDArray

from sketchfit._base.times import BEGINNING
from sketchfit._base.windows import Windows
from sketchfit._changes.upsert.events import NO_TIME
from sketchfit._changes.upsert.stamps import SEQUENCE, UNORDERED
from sketchfit._events.batch import EventBatch
from sketchfit._stream.settings import StreamSettings
from transforms.lateness.screen import Screen
from transforms.rejections.events import RejectedEvents
from transforms.releases import last_moment_of_0_1
from transforms.stateful import TIMESTAMP, with_state
from transforms.windowing.duplicates import SHARDS
from transforms.windowing.pieces import cut_batch

Moments = NDArray[np.int64]


@dataclass(eq=False)
class RejectLate(beam.PTransform):
    """Passes on the events that their windows can still take, and writes the others to `rejected/`."""

    settings: StreamSettings

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return (
            batches
            | "Shard" >> beam.FlatMap(_to_shards, self.settings.windows).with_output_types(tuple[int, Any])
            | "Screen" >> beam.ParDo(_ScreenFn(self.settings)).with_output_types(EventBatch)
        )


def _to_shards(batch: EventBatch, windows: Windows) -> Iterator[tuple[int, tuple[EventBatch | None, Moments]]]:
    """Sends the batch to one shard, and the moments at which its windows become final to all shards."""
    batch, ends = batch.on_calendar(windows.timezone or "UTC"), set()
    for pane_start in (
        [] if batch.times is None else np.unique(windows.pane_start(batch.times[batch.times != NO_TIME])).tolist()
    ):
        ends.add(windows.pane_end(pane_start))
        ends.update(windows.starting_at(start).end for start in windows.starts_around(pane_start))
    moments = np.array(sorted(ends), np.int64) + windows.allowed_lateness
    own = _shard_of(batch) if len(batch) else 0
    for shard in range(SHARDS) if len(batch) else [own]:
        for piece in cut_batch(batch) if shard == own else [None]:
            yield shard, (piece, moments)


def _shard_of(batch: EventBatch) -> int:
    """A batch's shard. Upserts of one Kafka partition share one, so that a partial update cannot overtake its row."""
    # `lane` is a hash of the Kafka partition whose lowest bit is always 1. Upserts that have no offsets have one of
    # two constants in its place, and are then spread by their first row's id, as other batches are.
    lane = int(batch.versioning.stamps[0, 0]) if batch.versioning else UNORDERED
    return (int(batch.rows.ids[0]) if lane in (SEQUENCE, UNORDERED) else lane >> 1) % SHARDS


_STEP = TimerSpec("step", beam.TimeDomain.WATERMARK)
_with_state = with_state(
    # The watermark at which the timer last fired, and two unused numbers, which stay because the coder must not change.
    span=ReadModifyWriteStateSpec("span", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 3)),
    ahead=ReadModifyWriteStateSpec("ahead", beam.coders.BytesCoder()),  # the moments that are yet to pass
    step=_STEP,
)


class _ScreenFn(beam.DoFn):
    """Checks a shard's batches for lateness, against the last moment that the watermark is known to have passed."""

    def __init__(self, settings: StreamSettings) -> None:
        self._settings, self._rejected = settings, RejectedEvents(settings.output)

    def setup(self) -> None:
        self._screen = Screen(self._settings)

    @_with_state
    def process(self, element: tuple[int, Any], *, state: Any) -> Iterator[EventBatch]:
        (batch, moments), (passed, _, _) = element[1], state.span.read() or (BEGINNING,) * 3
        _set_next_timer(passed, moments, state)
        if batch is not None:
            batch, rejections = self._screen(batch, passed)
            self._rejected.write(rejections)
            if not batch.is_empty:
                yield self._screen.counted(batch, passed)

    @on_timer(_STEP)
    @_with_state
    def on_step(self, timestamp: Any = TIMESTAMP, *, state: Any) -> None:
        span = state.span.read() or (BEGINNING,) * 3
        state.span.write((passed := max(span[0], timestamp.micros), BEGINNING, BEGINNING))
        _set_next_timer(passed, np.array([last_moment_of_0_1(span)], np.int64), state)


def _set_next_timer(passed: int, moments: Moments, state: Any) -> None:
    """Stores the moments that the watermark has yet to pass, and sets the timer to the earliest."""
    known = np.frombuffer(state.ahead.read() or b"", "<i8")
    waiting = np.union1d(known, moments)
    waiting = waiting[waiting > passed]
    if not np.array_equal(known, waiting):
        state.ahead.write(waiting.astype("<i8").tobytes())
        if len(waiting):
            state.step.set(Timestamp(micros=int(waiting[0])))
