"""The steps that drop a stream's duplicates by their event ids.

`DropDuplicates` knows the recent ids, whatever their time. Where closed windows can be amended, a duplicate may come
months later, so `RecallIds` also keeps the ids of each pane (the slice of time that is sketched as a unit). A run is a
sorted array of ids, and a shard is one of the few groups into which the ids are hashed. `--retain` is how long a closed
window's sketch is kept after its last change, so that it can be amended.

## Duplicates

- **A Kafka message that is read again** after a restart never counts twice.
- **A Pub/Sub redelivery** is recognised by its message id for `--duplicate_horizon` (10 minutes) of running time.
- **An event that was sent twice** is recognised by `--event_id_field` until its window is final, and for
  `--duplicate_horizon` of event time after that. A duplicate that comes later still is caught only if it has the same
  event time as the original. It is then recognised for twice as long as `--retain`. With `--allowed_lateness`, it is
  rejected as late instead.

Each id takes 8 bytes. Recent ids are in memory and in each checkpoint: 10,000 events a second in one-hour windows need
340 MB. Older ones are on disk. On a cluster, event ids cost two more shuffles of all rows, or one with
`--allowed_lateness`. Ids are hashed, so with 100 million remembered, one event in 200 billion is mistaken for a
duplicate.

Without `--event_id_field`, a row that is inserted twice causes the warning `duplicate_ids`, but in a large window only
if the row is in the sketch's sample.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.times import now
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._stream.retention import next_check
from sketchfit._stream.settings import StreamSettings
from transforms.stateful import KEY, RETENTION, TIMESTAMP, with_state
from transforms.streaming.id_store import IdStore, Run
from transforms.windowing.duplicates import SHARDS, drop_duplicates

_FORGET, _RETENTION = (TimerSpec(name, beam.TimeDomain.WATERMARK) for name in ("forget", RETENTION))
_with_recent_ids = with_state(forget=_FORGET, **IdStore.STATE)
_CHANGED_AT = ReadModifyWriteStateSpec("changed_at", beam.coders.VarIntCoder())
_with_retained_ids = with_state(changed_at=_CHANGED_AT, retention=_RETENTION, **IdStore.STATE)


class DropDuplicates(beam.DoFn):
    """Drops events with a recent id. An id is remembered until its pane expires, plus `--duplicate_horizon`."""

    def __init__(self, settings: StreamSettings) -> None:
        self._settings = settings

    @_with_recent_ids
    def process(self, element: tuple[int, EventBatch], *, state: Any) -> Iterator[EventBatch]:
        store = IdStore(state, self._settings.local)
        batch = drop_duplicates(element[1], (ids for _, ids in store.runs))
        store.add(self._runs_of(batch))
        _await_expiry(store, state.forget)
        yield batch

    @on_timer(_FORGET)
    @_with_recent_ids
    def on_forget(self, timestamp: Any = TIMESTAMP, *, state: Any) -> None:
        (store := IdStore(state, self._settings.local)).forget(timestamp.micros)
        _await_expiry(store, state.forget)

    def _runs_of(self, batch: EventBatch) -> Iterator[Run]:
        """Groups a batch's ids by the watermark at which they may be forgotten."""
        if batch.event_ids is None or batch.times is None:
            return
        windows, horizon = self._settings.windows, self._settings.duplicate_horizon
        # Rounding the expiries up to steps of several panes keeps the runs few. The rounding is done in `even` time, in
        # which all days, or all months, are equally long, and `real` converts back.
        step = windows.pane * max(1, (horizon + windows.allowed_lateness) // (4 * windows.pane))
        expiries = windows.real((windows.even(batch.times) // step + 1) * step) + windows.allowed_lateness + horizon
        for expiry in np.unique(expiries).tolist():
            yield expiry, np.unique(batch.event_ids[expiries == expiry])


def _await_expiry(store: IdStore, timer: Any) -> None:
    """Sets the timer to the earliest watermark at which some ids may be forgotten."""
    if store.runs:
        timer.set(Timestamp(micros=min(expiry for expiry, _ in store.runs)))


def shard_by_pane(batch: EventBatch, windows: Windows) -> Iterator[tuple[tuple[int, int], EventBatch]]:
    """Groups a batch's events by pane. An update's rows stay together, in the pane of the first.

    The input is one shard's batch from `shard_by_event_id`. Selecting rows from a batch drops its counts of rejected
    events, but none are lost here, because those come in a batch of their own that has no rows.
    """
    times = batch.times if batch.own_times is None else batch.own_times
    if not len(batch) or times is None or batch.event_ids is None:
        yield (0, 0), batch  # it has no ids to look up
        return
    firsts = batch.first_rows()
    panes = windows.pane_start(times[firsts])[np.cumsum(firsts) - 1]
    order = np.argsort(panes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(panes[order])) + 1):
        yield (int(panes[rows[0]]), int(batch.event_ids[0]) % SHARDS), batch[rows]


class RecallIds(beam.DoFn):
    """Drops events whose id their pane has had before.

    It keeps a pane's ids twice as long as a window is kept, since a window can outlive the last event of one pane.
    """

    def __init__(self, settings: StreamSettings) -> None:
        self._settings, self._retain = settings, 2 * settings.retain

    @_with_retained_ids
    def process(self, element: tuple[tuple[int, int], EventBatch], *, state: Any) -> Iterator[EventBatch]:
        (pane_start, _), batch = element
        if len(batch) and batch.event_ids is not None:
            store = IdStore(state, self._settings.local)
            batch = drop_duplicates(batch, (ids for _, ids in store.runs))
            store.add([] if batch.event_ids is None else [(0, np.unique(batch.event_ids))])
            if state.changed_at.read() is None:
                state.retention.set(Timestamp(micros=self._settings.windows.starting_at(pane_start).end + self._retain))
            state.changed_at.write(now())
        yield batch

    @on_timer(_RETENTION)
    @_with_retained_ids
    def on_retention(self, key: Any = KEY, timestamp: Any = TIMESTAMP, *, state: Any) -> None:
        """Forgets a pane's ids if it has had no event for long enough, and otherwise sets the timer again."""
        if (left := (state.changed_at.read() or 0) + self._retain - now()) <= 0:
            state.changed_at.clear()
            IdStore(state, self._settings.local).forget(math.inf)
        elif again := next_check(timestamp.micros, self._settings.windows.starting_at(key[0]).end, left):
            state.retention.set(Timestamp(micros=again))
