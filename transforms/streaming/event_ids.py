"""Drops a stream's duplicates by event id. It costs 8 bytes of state for each event that is remembered.

`DropDuplicates` knows the recent ids, whatever their time. Where closed windows can be amended, a duplicate may come
months later, so `RecallIds` also keeps each pane's ids, for as long as its window is kept and in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from transforms.streaming import retention
from transforms.streaming.id_store import IdStore, Run
from transforms.windowing.duplicates import SHARDS, drop_duplicates
from transforms.windowing.settings import StreamSettings

_FRESH, _SEALED, _TOKEN = map(beam.DoFn.StateParam, (IdStore.FRESH, IdStore.SEALED, IdStore.TOKEN))


class DropDuplicates(beam.DoFn):
    """Remembers an id until its pane has expired, and for the duplicate horizon after that."""

    FORGET = TimerSpec("forget", beam.TimeDomain.WATERMARK)

    def __init__(self, settings: StreamSettings) -> None:
        self._settings = settings

    def process(
        self,
        element: tuple[int, EventBatch],
        fresh: Any = _FRESH,
        sealed: Any = _SEALED,
        token: Any = _TOKEN,
        forget: Any = beam.DoFn.TimerParam(FORGET),
    ) -> Iterator[EventBatch]:
        store = IdStore(fresh, sealed, token, self._settings.local)
        batch = drop_duplicates(element[1], (ids for _, ids in store.runs))
        store.add(self._runs_of(batch))
        _await_expiry(store, forget)
        yield batch

    @on_timer(FORGET)
    def on_forget(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        fresh: Any = _FRESH,
        sealed: Any = _SEALED,
        token: Any = _TOKEN,
        forget: Any = beam.DoFn.TimerParam(FORGET),
    ) -> None:
        (store := IdStore(fresh, sealed, token, self._settings.local)).forget(timestamp.micros)
        _await_expiry(store, forget)

    def _runs_of(self, batch: EventBatch) -> Iterator[Run]:
        if batch.event_ids is None or batch.times is None:
            return
        windows, horizon = self._settings.windows, self._settings.duplicate_horizon
        # Whole steps of several panes keep the runs few.
        step = windows.pane * max(1, (horizon + windows.allowed_lateness) // (4 * windows.pane))
        expiries = windows.real((windows.even(batch.times) // step + 1) * step) + windows.allowed_lateness + horizon
        for expiry in np.unique(expiries).tolist():
            yield expiry, np.unique(batch.event_ids[expiries == expiry])


def _await_expiry(store: IdStore, timer: Any) -> None:
    if store.runs:
        timer.set(Timestamp(micros=min(expiry for expiry, _ in store.runs)))


def shard_by_pane(batch: EventBatch, windows: Windows) -> Iterator[tuple[tuple[int, int], EventBatch]]:
    """One shard's batch holds rows or rejected counts, but not both. An update goes whole, by its first row."""
    times = batch.times if batch.own_times is None else batch.own_times
    if not len(batch) or times is None or batch.event_ids is None:
        yield (0, 0), batch  # nothing to recall
        return
    firsts = batch.first_rows()
    panes = windows.pane_start(times[firsts])[np.cumsum(firsts) - 1]
    order = np.argsort(panes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(panes[order])) + 1):
        yield (int(panes[rows[0]]), int(batch.event_ids[0]) % SHARDS), batch[rows]


class RecallIds(beam.DoFn):
    RETENTION = TimerSpec(retention.TIMER, beam.TimeDomain.WATERMARK)

    def __init__(self, settings: StreamSettings) -> None:
        self._settings = settings

    def process(
        self,
        element: tuple[tuple[int, int], EventBatch],
        fresh: Any = _FRESH,
        sealed: Any = _SEALED,
        token: Any = _TOKEN,
        changed_at: Any = beam.DoFn.StateParam(retention.CHANGED_AT),
        timer: Any = beam.DoFn.TimerParam(RETENTION),
    ) -> Iterator[EventBatch]:
        (pane_start, _), batch = element
        if len(batch) and batch.event_ids is not None:
            store = IdStore(fresh, sealed, token, self._settings.local)
            batch = drop_duplicates(batch, (ids for _, ids in store.runs))
            store.add([] if batch.event_ids is None else [(0, np.unique(batch.event_ids))])
            self._retention(pane_start, changed_at, timer).renew()
        yield batch

    @on_timer(RETENTION)
    def on_retention(
        self,
        key: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        fresh: Any = _FRESH,
        sealed: Any = _SEALED,
        token: Any = _TOKEN,
        changed_at: Any = beam.DoFn.StateParam(retention.CHANGED_AT),
        timer: Any = beam.DoFn.TimerParam(RETENTION),
    ) -> None:
        if self._retention(key[0], changed_at, timer).is_over(timestamp.micros):
            IdStore(fresh, sealed, token, self._settings.local).forget(math.inf)

    def _retention(self, pane_start: int, changed_at: Any, timer: Any) -> retention.Retention:
        """Twice as long as a window's, since a window can outlive the last event of one of its panes and shards."""
        end = self._settings.windows.starting_at(pane_start).end
        return retention.Retention(changed_at, timer, 2 * self._settings.retain, end)
