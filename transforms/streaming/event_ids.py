"""Drops a stream's duplicates by event id. It costs 8 bytes of state for each event that is remembered.

`DropDuplicates` knows the recent ids, whatever their time. Where closed windows can be amended, a duplicate may come
months later, so `RecallIds` also keeps each pane's ids, for as long as its window is kept and in the same way.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from transforms.streaming import retention
from transforms.windowing.duplicates import SHARDS, Ids, contains, drop_duplicates, merge_runs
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


def shard_by_pane(batch: EventBatch, windows: Windows) -> Iterator[tuple[tuple[int, int], EventBatch]]:
    """Of a batch from one shard, which holds rows or lacks but not both. An update goes whole, by its first row."""
    times = batch.times if batch.own_times is None else batch.own_times
    if not len(batch) or times is None or batch.event_ids is None:
        yield (0, 0), batch  # nothing to recall
        return
    firsts = batch.first_rows()
    panes = times[firsts][np.cumsum(firsts) - 1] // windows.pane
    order = np.argsort(panes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(panes[order])) + 1):
        yield (int(panes[rows[0]]) * windows.pane, int(batch.event_ids[0]) % SHARDS), batch[rows]


class RecallIds(beam.DoFn):
    RUNS = BagStateSpec("runs", _RunCoder())
    RETENTION = TimerSpec(retention.TIMER, beam.TimeDomain.WATERMARK)
    MAX_UNMERGED = 16

    def __init__(self, settings: StreamSettings) -> None:
        self._settings = settings

    def process(
        self,
        element: tuple[tuple[int, int], EventBatch],
        stored: Any = beam.DoFn.StateParam(RUNS),
        changed_at: Any = beam.DoFn.StateParam(retention.CHANGED_AT),
        timer: Any = beam.DoFn.TimerParam(RETENTION),
    ) -> Iterator[EventBatch]:
        (pane_start, _), batch = element
        if len(batch) and batch.event_ids is not None:
            runs, ids = [ids for _, ids in stored.read()], np.unique(batch.event_ids)
            batch, ids = drop_duplicates(batch, runs), ids[~contains(runs, ids)]
            if len(runs) >= self.MAX_UNMERGED:
                stored.clear()
                ids = merge_runs([*runs, ids])
            stored.add((0, ids))
            self._retention(pane_start, changed_at, timer).renew()
        yield batch

    @on_timer(RETENTION)
    def on_retention(
        self,
        key: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        stored: Any = beam.DoFn.StateParam(RUNS),
        changed_at: Any = beam.DoFn.StateParam(retention.CHANGED_AT),
        timer: Any = beam.DoFn.TimerParam(RETENTION),
    ) -> None:
        if self._retention(key[0], changed_at, timer).is_over(timestamp.micros):
            stored.clear()

    def _retention(self, pane_start: int, changed_at: Any, timer: Any) -> retention.Retention:
        """Twice as long as a window's, since a window can outlive the last event of one of its panes and shards."""
        end = pane_start + self._settings.windows.size
        return retention.Retention(changed_at, timer, 2 * self._settings.retain, end)
