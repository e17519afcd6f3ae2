"""The steps that see every event: they cut batches into panes and fold each pane, spread over the workers."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from sketchfit._base.times import MILLISECOND, now
from sketchfit._events.batch import EventBatch, concatenate
from sketchfit._pilots.choice import Chooser
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part
from transforms import metrics
from transforms.stateful import KEY, with_state
from transforms.streaming.cells import Arrivals
from transforms.streaming.erasing import erase_timer
from transforms.streaming.pace import ROUTINE, first_model_due
from transforms.streaming.pile import Pile
from transforms.windowing.panes import split_panes
from transforms.windowing.parts import HURRY, ON_ROUTINE, fold
from transforms.windowing.pieces import cut
from transforms.windowing.settings import StreamSettings

Shard = tuple[str | None, int, int]
"""A model's key, a pane's start, and which share of that pane."""


class SplitPanes(beam.DoFn):
    """Cuts a bundle's batches as one, because events in no order would give each batch a part for every pane.

    And the many rows of a backlog then cross the shuffle as one sketch, which is smaller.
    """

    MOST_ROWS, MOST_VALUES = 500_000, 2**23
    LEAST_SHARED = 1000
    """Smaller parts all go to the first share, because each share of a pane costs many calls to the runner."""

    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings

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
        batch, oldest = self._batches[0] if len(self._batches) == 1 else concatenate(self._batches), self._oldest
        self.start_bundle()
        share = random.randrange(self._settings.fanout)  # sums are exact, so any share gives the same result
        for key, rows in split_panes(batch, self._settings.windows):
            part = fold([rows], self._shape, _chooser(key, rows.pane_start, self._settings))
            metrics.SHUFFLED.inc(part.nbytes)
            # A wall-clock timer holds the watermark at its element's timestamp, so make that as late as is safe.
            due = max(oldest, _last_moment(part.pane_start, self._settings))
            shard = key, part.pane_start, share if part.changes >= self.LEAST_SHARED else 0
            for piece in cut(part):
                yield beam.window.GlobalWindows.windowed_value((shard, piece), due)


_PANE_END, _PATIENCE = (
    TimerSpec("pane_end", beam.TimeDomain.WATERMARK),
    TimerSpec("patience", beam.TimeDomain.REAL_TIME),
)
_EARLY_AT = ReadModifyWriteStateSpec("early_at", beam.coders.VarIntCoder())
_ROUTINE, _ERASE = TimerSpec("routine", beam.TimeDomain.REAL_TIME), erase_timer()
_with_state = with_state(
    early_at=_EARLY_AT,
    pane_end=_PANE_END,
    patience=_PATIENCE,
    routine=_ROUTINE,
    erase=_ERASE,
    **Pile.STATE | Arrivals.STATE,
)


class FoldPanes(beam.DoFn):
    """Piles up a share of a pane, and hands it on when the pane ends, an early snapshot is due, or input stops.

    It also does so as a routine, so that a snapshot that was written before its window's end can follow its events.
    """

    def __init__(self, shape: Shape, settings: StreamSettings) -> None:
        self._shape, self._settings = shape, settings

    @_with_state
    def process(self, element: tuple[Shard, Part], *, state: Any) -> Iterable[Any]:
        shard, piece = element
        if (part := Arrivals(state).take(piece)) is None:
            return ()
        windows = self._settings.windows
        metrics.SKETCHED.inc(part.counts.events)
        if not windows.early and state.sizes.read() is None:
            state.routine.set(Timestamp(micros=now() + ROUTINE))
        self._pile(shard, state).add(part)
        state.pane_end.set(_last_moment(part.pane_start, self._settings))  # for a late part, it fires again

        span, early = (part.pane_start, windows.pane_end(part.pane_start)), state.early_at.read()
        if windows.early and not early:
            early = (now() // windows.early + 1) * windows.early  # on the clock's ticks, so that shares go together
        if first := first_model_due(part, *span):
            early = min(early, first) if windows.early else first
        if early:
            state.early_at.write(early)
        deadline = self._settings.patience(*span)
        state.patience.set(Timestamp(micros=min(deadline, early or deadline)))
        return ()  # Beam 2.78 refuses a `process` that is declared to return None

    @on_timer(_PANE_END)
    @_with_state
    def on_pane_end(self, shard: Any = KEY, *, state: Any) -> Iterator[Any]:
        state.patience.clear()
        state.early_at.clear()
        yield from self._hand_on(shard, state, 0)

    @on_timer(_PATIENCE)
    @_with_state
    def on_patience(self, shard: Any = KEY, *, state: Any) -> Iterator[Any]:
        state.pane_end.clear()
        state.early_at.clear()
        yield from self._hand_on(shard, state, HURRY)

    @on_timer(_ROUTINE)
    @_with_state
    def on_routine(self, shard: Any = KEY, *, state: Any) -> Iterator[Any]:
        yield from self._hand_on(shard, state, ON_ROUTINE)

    @on_timer(_ERASE)
    @_with_state
    def on_erase(self, shard: Any = KEY, *, state: Any) -> Iterator[Any]:
        yield from self._hand_on(shard, state, ON_ROUTINE)

    def _pile(self, shard: Shard, state: Any) -> Pile:
        return Pile(state, self._shape, _chooser(shard[0], shard[1], self._settings))

    def _hand_on(self, shard: Shard, state: Any, marks: int) -> Iterator[Any]:
        state.routine.clear()
        total = self._pile(shard, state).take()
        if total := total or (Part(Sketch(self._shape), Counts(), shard[1]) if marks & HURRY else None):
            metrics.SHUFFLED.inc(total.nbytes)
            # Without a timestamp of its own, the part would carry the wall clock's on some runners.
            due = _last_moment(total.pane_start, self._settings)
            for piece in cut(replace(total, marks=total.marks | marks)):
                yield beam.window.TimestampedValue((shard[0], piece), due)


def _chooser(key: str | None, pane_start: int, settings: StreamSettings) -> Chooser:
    return settings.chooser(key, settings.windows.starts_around(pane_start))


def _last_moment(pane_start: int, settings: StreamSettings) -> Timestamp:
    return Timestamp(micros=settings.windows.pane_end(pane_start) - MILLISECOND)
