"""The one rule for lateness: an event is too late once the watermark has passed its pane's end and allowed lateness."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp
from numpy.typing import NDArray

from sketchfit._base.errors import OptionError
from sketchfit._base.times import BEGINNING, format_duration, format_instant
from sketchfit._events.batch import EventBatch, Rejection
from sketchfit._sketch.rows import INSERT
from transforms import metrics
from transforms.io.rejected import RejectedEvents
from transforms.windowing.duplicates import SHARDS
from transforms.windowing.settings import StreamSettings


def screen(
    batch: EventBatch, watermarks: NDArray[np.int64] | int, settings: StreamSettings
) -> tuple[EventBatch, list[Rejection]]:
    """Splits off the events that are too late, given the watermark that each row met. An update goes whole."""
    windows, times, origin = settings.windows, batch.times, batch.origin
    if times is None:
        raise OptionError("windows need each event's time: name its field with --time_field")
    batch, watermarks = replace(batch, origin=None), np.broadcast_to(watermarks, times.shape)
    pane_ends = (times // windows.pane + 1) * windows.pane
    late = pane_ends <= watermarks
    if not late.any():
        return batch, []

    expired = pane_ends + windows.allowed_lateness <= watermarks
    if windows.cumulative and settings.carry_corrections:
        corrects = np.isin(batch.events, batch.events[batch.rows.signs != INSERT])
        batch = replace(batch, times=np.where(expired & corrects, watermarks - windows.allowed_lateness, times))
        expired &= ~corrects

    refused, first = np.unique(batch.events[expired], return_index=True)
    keep = ~np.isin(batch.events, refused)
    metrics.LATE.inc(len(np.unique(batch.events[late & keep])))
    assert origin is not None
    lateness = format_duration(windows.allowed_lateness)
    return batch[keep], [
        origin.rejection(
            event,
            "late",
            f"its time {format_instant(times[row])} is in a window that was final at the watermark "
            f"{format_instant(watermarks[row])}; --allowed_lateness is {lateness}",
        )
        for event, row in zip(refused.tolist(), np.flatnonzero(expired)[first].tolist(), strict=True)
    ]


@dataclass(eq=False)
class RejectLate(beam.PTransform):
    """Applies the rule by the runner's watermark, for sources other than ours. Ours apply it as they read."""

    settings: StreamSettings

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return (
            batches
            | "Shard" >> beam.Map(_with_shard).with_output_types(tuple[int, EventBatch])
            | "Screen" >> beam.ParDo(_Screen(self.settings))
        )


def _with_shard(batch: EventBatch) -> tuple[int, EventBatch]:
    return (int(batch.rows.ids[0]) % SHARDS if len(batch) else 0), batch


class _Screen(beam.DoFn):
    """A DoFn cannot read the watermark, so a timer walks from pane to pane behind it and leaves its time in state."""

    SPAN = ReadModifyWriteStateSpec("span", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 3))
    """Where the timer last fired, where it fires next, and where it may stop."""
    STEP = TimerSpec("step", beam.TimeDomain.WATERMARK)

    def __init__(self, settings: StreamSettings) -> None:
        self._settings, self._rejected = settings, RejectedEvents(settings.output)

    def process(
        self,
        element: tuple[int, EventBatch],
        span: Any = beam.DoFn.StateParam(SPAN),
        step: Any = beam.DoFn.TimerParam(STEP),
    ) -> Iterator[EventBatch]:
        passed, upcoming, last = span.read() or (BEGINNING, BEGINNING, BEGINNING)
        batch, rejections = screen(element[1], passed, self._settings)
        self._rejected.write(rejections)
        if batch.times is not None and len(batch):
            first = self._expiry(int(batch.times.min()))
            upcoming = min(upcoming, first) if upcoming > passed else first
            span.write((passed, upcoming, max(last, self._expiry(int(batch.times.max())))))
            step.set(Timestamp(micros=upcoming))
            yield batch

    @on_timer(STEP)
    def on_step(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        span: Any = beam.DoFn.StateParam(SPAN),
        step: Any = beam.DoFn.TimerParam(STEP),
    ) -> None:
        passed, (_, _, last) = timestamp.micros, span.read()
        upcoming = min(passed + self._settings.windows.pane, last)
        span.write((passed, upcoming, last))
        if upcoming > passed:
            step.set(Timestamp(micros=upcoming))

    def _expiry(self, time: int) -> int:
        return self._settings.windows.expiry(time - time % self._settings.windows.pane)
