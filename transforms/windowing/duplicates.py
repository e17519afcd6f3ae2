"""Drops events that were seen before, going by their event ids.

An id is a 64-bit hash, or 0 for an event that has none and so is never dropped. A run is a sorted array of ids. A shard
is one of the groups into which the ids are divided, so that several workers can check them.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sketchfit._events.batch import EventBatch
from transforms import metrics
from transforms.windowing.pieces import cut_batch

SHARDS = 8
"""The number of shards. It is fixed, since a job that resumes must look for each id in the shard that stored it."""

_LONGEST_MERGED = 2**22  # a run with more ids is not merged again, as merging takes three times the runs' memory

Ids = NDArray[np.uint64]


def shard_by_event_id(batch: EventBatch) -> Iterator[tuple[int, EventBatch]]:
    """Cuts a batch into `(shard, batch)` pairs, so that an event and its duplicates come to the same shard."""
    ids = _ids(batch)
    shards = ids % np.uint64(SHARDS)
    for shard in np.unique(shards).tolist():
        for piece in cut_batch(replace(batch[shards == shard], origin=None)):
            yield shard, piece
    if batch.rejected:  # the counts of rejected events have no ids, and travel in a batch without rows
        yield 0, replace(batch[:0], origin=None, rejected=batch.rejected)


def drop_duplicates(batch: EventBatch, seen: Iterable[Ids], counts: bool = True) -> EventBatch:
    """The events whose ids are neither in the sorted arrays `seen` nor earlier in the batch.

    `counts` says whether to add the dropped events to the metrics.
    """
    firsts = batch.first_rows()
    ids = _ids(batch)[firsts]
    distinct, where = np.unique(ids, return_index=True)
    keep = ids == 0
    keep[where[~contains(seen, distinct)]] = True
    if keep.all():
        return batch
    metrics.SKIPPED.inc(int(np.count_nonzero(~keep)) * counts)
    return replace(batch[keep[np.cumsum(firsts) - 1]], rejected=batch.rejected)


def contains(runs: Iterable[Ids], ids: Ids) -> NDArray[np.bool_]:
    """Whether each id is in any of the sorted `runs`."""
    found = np.zeros(len(ids), np.bool_)
    for run in runs:
        if len(run):
            found |= run[np.minimum(np.searchsorted(run, ids), len(run) - 1)] == ids
    return found


def merge_runs(runs: Sequence[Ids]) -> Ids:
    return np.sort(np.concatenate(runs), kind="stable")  # a stable sort is as fast as a merge on sorted runs


class SeenIds:
    """The event ids of a bounded input, in sorted runs. Threads may share it."""

    def __init__(self) -> None:
        self._runs: list[Ids] = []
        self._lock = threading.Lock()

    def fresh(self, batch: EventBatch, counts: bool) -> EventBatch:
        """The batch without the events that were seen before. Its ids count as seen from now on."""
        with self._lock:
            runs = self._runs
            batch = drop_duplicates(batch, runs, counts)
            runs.append(np.sort(_ids(batch)))
            while len(runs) > 1 and len(runs[-2]) <= min(2 * len(runs[-1]), _LONGEST_MERGED):
                runs[-2:] = [merge_runs(runs[-2:])]
        return batch


def drop_all_duplicates(batches: Iterable[EventBatch], counts: bool = True) -> Iterator[EventBatch]:
    seen = SeenIds()
    return (seen.fresh(batch, counts) for batch in batches)


def _ids(batch: EventBatch) -> Ids:
    return np.zeros(len(batch), np.uint64) if batch.event_ids is None else batch.event_ids
