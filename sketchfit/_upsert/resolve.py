"""Looks up the row that each event replaces or removes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._events.batch import EventBatch
from sketchfit._events.rows import without_unused_keys
from sketchfit._events.spec import EventSpec
from sketchfit._events.upserts import CLEAR, NO_TIME, VOID
from sketchfit._sketch.rows import DELETE, INSERT
from sketchfit._upsert.versions import Run, Versions, find, joined, merged

Integers = NDArray[np.int64]

_NOTHING, _STALE = -1, -2
_LAST_CLEAR = np.array([2**64 - 1], np.uint64)
"""The id under which a store keeps the last truncate, so that older rows which come after it stay out."""


class RowStore(Protocol):
    @property
    def runs(self) -> Sequence[Run]:
        """The oldest first."""

    def add(self, run: Versions) -> None: ...


class Resolved(NamedTuple):
    batch: EventBatch
    """Of deletes and inserts."""
    skipped: int
    """The events that changed nothing."""


@dataclass(frozen=True)
class Resolver:
    spec: EventSpec
    timed: bool
    """Whether the events have times."""

    def resolve(self, changes: Versions, store: RowStore) -> Iterator[Resolved]:
        """The result does not depend on how the changes are cut into batches."""
        start = 0
        for clear in [*np.flatnonzero(changes.records["sign"] == CLEAR).tolist(), len(changes)]:
            if start < clear:
                yield self._apply(changes[start:clear], store)
            if clear < len(changes):
                yield from self._clear(changes[clear : clear + 1], store)
            start = clear + 1

    def _clear(self, clear: Versions, store: RowStore) -> Iterator[Resolved]:
        """Each row that goes is an event of its own."""
        for piece in merged(list(store.runs)):
            if len(live := piece[piece.records["sign"] == INSERT]):
                live.records["sign"] = VOID
                for name in ("stamp", "time"):
                    live.records[name] = clear.records[name]
                yield self._apply(live, store)
        (last := Versions(clear.records.copy(), clear.keys)).records["id"] = _LAST_CLEAR
        store.add(last)

    def _apply(self, changes: Versions, store: RowStore) -> Resolved:
        stored = find(store.runs, np.union1d(changes.ids, _LAST_CLEAR))
        both = joined([*stored, changes])
        records, first = both.records, len(both) - len(changes)
        ids, stamps, signs = (np.ascontiguousarray(records[name]) for name in ("id", "stamp", "sign"))
        clears = np.flatnonzero(signs == CLEAR)
        replaced, latest = np.full(len(both), _STALE), np.zeros(len(both), np.bool_)
        order = np.argsort(ids, kind="stable")
        _follow(order, ids, stamps, signs, first, int(clears[0]) if len(clears) else _NOTHING, replaced, latest)

        new = np.flatnonzero(replaced != _STALE)
        old = replaced[new]
        inserts, deletes = signs[new] == INSERT, (old != _NOTHING) & (signs[old] == INSERT)
        same = inserts & deletes & (records["values"][new] == records["values"][old]).all(axis=1)
        same &= (records["key"][new] == records["key"][old]) & (records["time"][new] == records["time"][old])
        if latest.any():
            store.add(both[order[latest[order]]])

        taken = np.column_stack([deletes & ~same, inserts & ~same])
        events = np.column_stack([new, new])[taken]
        rows = both[np.column_stack([old, new])[taken]]
        rows.records["sign"] = np.broadcast_to([DELETE, INSERT], taken.shape)[taken]
        if self.spec.cumulative and self.spec.time_field is None:  # the earlier windows show the table as it was
            changed = records["time"][events]
            rows.records["time"] = np.maximum(rows.records["time"], np.where(changed == NO_TIME, 0, changed))
        counted = signs != VOID
        skipped = np.count_nonzero(counted[first:]) - np.count_nonzero(counted[new] & taken.any(axis=1))
        return Resolved(self.batch_of(rows, events), int(skipped))

    def batch_of(self, rows: Versions, events: Integers) -> EventBatch:
        times = rows.records["time"].copy() if self.timed else None
        batch = EventBatch(rows.rows(self.spec.weight_field is not None), events.astype(np.int32), times)
        if self.spec.key_field is None:
            return batch
        return without_unused_keys(replace(batch, key_codes=rows.records["key"].copy(), keys=rows.keys))


@kernel
def _follow(
    order: Integers,
    ids: NDArray[np.uint64],
    stamps: Integers,
    signs: NDArray[np.int32],
    first: int,
    clear: int,
    replaced: Integers,
    latest: NDArray[np.bool_],
) -> None:
    """Goes through each id's versions. For those from `first` on that count, it notes which one they replace."""
    current = _NOTHING
    for place in range(len(order)):
        version = order[place]
        if place and ids[version] != ids[order[place - 1]]:
            current = _NOTHING
        if version < first:
            current = version
        elif not (_is_older(stamps, version, current) or _is_older(stamps, version, clear)):
            is_gone = current != _NOTHING and signs[current] != INSERT and signs[version] != INSERT
            if not (is_gone and stamps[version, 0] != stamps[current, 0]):  # a tombstone must not erase the sequence
                replaced[version], latest[version] = current, True
                if current != _NOTHING:
                    latest[current] = False
                current = version


@helper
def _is_older(stamps: Integers, one: int, other: int) -> bool:
    if other == _NOTHING or stamps[one, 0] != stamps[other, 0]:
        return False
    return (stamps[one, 1], stamps[one, 2]) < (stamps[other, 1], stamps[other, 2])


def warm_up() -> None:
    """Compiles the kernel, or loads it from Numba's cache."""
    none = np.zeros(0, np.int64)
    _follow(none, none.view(np.uint64), np.zeros((0, 3), np.int64), np.zeros(0, np.int32), 0, 0, none, none > 0)
