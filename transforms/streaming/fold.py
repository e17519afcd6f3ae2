"""The steps that see every event: they cut batches into panes and fold each pane, spread over the workers."""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.times import MILLISECOND, now
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.shape import Shape
from transforms import metrics
from transforms.streaming.parts import Part, Pile, fold
from transforms.windowing.panes import split_panes
from transforms.windowing.settings import StreamSettings

Shard = tuple[str | None, int, int]
"""A model's key, a pane's start, and which share of that pane."""


class SplitPanes(beam.DoFn):
    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings

    def process(self, batch: EventBatch, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        windows = self._settings.windows
        share = random.randrange(self._settings.fanout)  # sums are exact, so any share gives the same result
        for piece in split_panes(batch, windows):
            part = fold([Part(piece.rows, len(piece.rows), piece.events, piece.pane_start)], self._shape)
            metrics.SHUFFLED.inc(part.nbytes)
            # A wall-clock timer holds the watermark at its element's timestamp, so make that as late as is safe.
            due = max(timestamp, _last_moment(piece.pane_start, self._settings))
            yield beam.window.TimestampedValue(((piece.key, piece.pane_start, share), part), due)


class FoldPanes(beam.DoFn):
    """Piles up a share of a pane, and hands it on when the pane ends, an early snapshot is due, or input stops."""

    EARLY_AT = ReadModifyWriteStateSpec("early_at", beam.coders.VarIntCoder())
    PANE_END = TimerSpec("pane_end", beam.TimeDomain.WATERMARK)
    PATIENCE = TimerSpec("patience", beam.TimeDomain.REAL_TIME)

    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings

    def process(
        self,
        element: tuple[Shard, Part],
        parts: Any = beam.DoFn.StateParam(Pile.PARTS),
        sizes: Any = beam.DoFn.StateParam(Pile.SIZES),
        early_at: Any = beam.DoFn.StateParam(EARLY_AT),
        pane_end: Any = beam.DoFn.TimerParam(PANE_END),
        patience: Any = beam.DoFn.TimerParam(PATIENCE),
    ) -> None:
        _, part = element
        windows = self._settings.windows
        metrics.SKETCHED.inc(part.events)
        Pile(parts, sizes, self._shape).add(part)
        pane_end.set(_last_moment(part.pane_start, self._settings))  # in the past for a late part: it fires again

        deadline = self._settings.patience(part.pane_start, part.pane_start + windows.pane)
        if windows.early:
            # On the clock's own ticks, so that the shares of a pane hand on together.
            tick = early_at.read() or (now() // windows.early + 1) * windows.early
            early_at.write(tick)
            deadline = min(deadline, tick)
        patience.set(Timestamp(micros=deadline))

    @on_timer(PANE_END)
    def on_pane_end(
        self,
        shard: Any = beam.DoFn.KeyParam,
        parts: Any = beam.DoFn.StateParam(Pile.PARTS),
        sizes: Any = beam.DoFn.StateParam(Pile.SIZES),
        early_at: Any = beam.DoFn.StateParam(EARLY_AT),
        patience: Any = beam.DoFn.TimerParam(PATIENCE),
    ) -> Iterator[tuple[str | None, Part]]:
        patience.clear()
        early_at.clear()
        if total := Pile(parts, sizes, self._shape).take():
            metrics.SHUFFLED.inc(total.nbytes)
            yield shard[0], total

    @on_timer(PATIENCE)
    def on_patience(
        self,
        shard: Any = beam.DoFn.KeyParam,
        parts: Any = beam.DoFn.StateParam(Pile.PARTS),
        sizes: Any = beam.DoFn.StateParam(Pile.SIZES),
        early_at: Any = beam.DoFn.StateParam(EARLY_AT),
        pane_end: Any = beam.DoFn.TimerParam(PANE_END),
    ) -> Iterator[Any]:
        pane_end.clear()
        early_at.clear()
        if total := Pile(parts, sizes, self._shape).take():
            metrics.SHUFFLED.inc(total.nbytes)
            # Without a timestamp of its own, the part would carry the wall clock's on some runners.
            due = _last_moment(total.pane_start, self._settings)
            yield beam.window.TimestampedValue((shard[0], replace(total, hurry=True)), due)


def _last_moment(pane_start: int, settings: StreamSettings) -> Timestamp:
    return Timestamp(micros=pane_start + settings.windows.pane - MILLISECOND)
