"""Drops a stream's duplicates by event id. It costs 8 bytes of state for each event that is remembered."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._events.batch import EventBatch
from transforms.windowing.duplicates import Ids, drop_duplicates, merge_runs
from transforms.windowing.settings import StreamSettings

Run = tuple[int, Ids]
"""Sorted ids, and the watermark at which they may be forgotten."""


class _RunCoder(beam.coders.Coder):
    def encode(self, run: Run) -> bytes:
        return struct.pack("<q", run[0]) + run[1].astype("<u8", copy=False).tobytes()

    def decode(self, encoded: bytes) -> Run:
        return struct.unpack_from("<q", encoded)[0], np.frombuffer(encoded, "<u8", offset=8)


class DropDuplicates(beam.DoFn):
    """Remembers an id until its pane has expired, and for the duplicate horizon after that."""

    RUNS = BagStateSpec("runs", _RunCoder())
    FORGET = TimerSpec("forget", beam.TimeDomain.WATERMARK)
    MAX_UNMERGED = 16

    def __init__(self, settings: StreamSettings) -> None:
        self._settings = settings

    def process(
        self,
        element: tuple[int, EventBatch],
        stored: Any = beam.DoFn.StateParam(RUNS),
        forget: Any = beam.DoFn.TimerParam(FORGET),
    ) -> Iterator[EventBatch]:
        runs = list(stored.read())
        fresh = drop_duplicates(element[1], (ids for _, ids in runs))
        for run in self._runs_of(fresh):
            stored.add(run)
            runs.append(run)
        expiries = sorted({expiry for expiry, _ in runs})
        if len(runs) > len(expiries) + self.MAX_UNMERGED:
            stored.clear()
            for expiry in expiries:
                stored.add((expiry, merge_runs([ids for other, ids in runs if other == expiry])))
        if expiries:
            forget.set(Timestamp(micros=expiries[0]))
        yield fresh

    @on_timer(FORGET)
    def on_forget(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        stored: Any = beam.DoFn.StateParam(RUNS),
        forget: Any = beam.DoFn.TimerParam(FORGET),
    ) -> None:
        runs = [run for run in stored.read() if run[0] > timestamp.micros]
        stored.clear()
        for run in runs:
            stored.add(run)
        if runs:
            forget.set(Timestamp(micros=min(expiry for expiry, _ in runs)))

    def _runs_of(self, batch: EventBatch) -> Iterator[Run]:
        if batch.event_ids is None or batch.times is None:
            return
        windows, horizon = self._settings.windows, self._settings.duplicate_horizon
        # Whole steps of several panes keep the runs few.
        step = windows.pane * max(1, (horizon + windows.allowed_lateness) // (4 * windows.pane))
        expiries = (batch.times // step + 1) * step + windows.allowed_lateness + horizon
        for expiry in np.unique(expiries).tolist():
            yield expiry, np.unique(batch.event_ids[expiries == expiry])
