"""Turns the versions of `--upsert` into deletes and inserts, by looking up the stored row that each one replaces.

A version is one state of a row, or its removal. A clear is a version that removes all older rows of its table, after a
truncate or after a snapshot (the source's reading of a whole table). A store holds its versions in runs, which are
arrays sorted by id.

A version's sign says what it does. Beside INSERT, DELETE and CLEAR, there are PARTIAL, for a row that lacks some
values, and VOID, for a removal that has no event of its own. Its marks are bit flags (`version_kinds.py`), and its
stamp is an array of integers that orders it and identifies its table (`stamps.py`).

## Upserts

With `--upsert`, sketchfit keeps each id's last row, and turns every replacement into a delete and an insert.

- **The id** is `--id_field`, or else `id`, or else Kafka's message key. `--id_field ''` always takes the key, which may
  be text, JSON, Avro from the registry, or an integer of 4 or 8 bytes.
- **A tombstone** (a Kafka message without a value) deletes the row whose id is its key. The run warns if keys are not
  ids. Without `--upsert` it does nothing, with a warning unless it follows a delete.
- **A truncate** deletes the table's older rows, in every partition.
- **A repeated or outdated event** changes nothing, and is counted as skipped.
- **A rejected event** also removes the row's earlier version, which the table no longer has. It then counts as both
  rejected and sketched. Once the row is corrected or deleted, the snapshot stops counting it as rejected, but its line
  stays in `rejected/`.
- **A pre-image** (an update's old row, sent on its own) deletes the row that it shows. It may come before or after the
  new row, whose id may differ.
- **A row whose window can no longer be amended** stays in that model. Its delete is rejected as `late`, with the stored
  values.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.messages import Message
from sketchfit._base.times import format_instant
from sketchfit._changes.full_rows import full_rows_advice
from sketchfit._changes.tables import names_several
from sketchfit._changes.upsert.complete import Completion
from sketchfit._changes.upsert.disk import DiskStore
from sketchfit._changes.upsert.events import NO_TIME
from sketchfit._changes.upsert.follow import (
    AFTER_ITS_CHANGE,
    BEHIND_A_PATCH,
    CLEARED,
    ID_IS_TAKEN,
    IN_TWO_PARTITIONS,
    NOTHING,
    OF_ANOTHER_TABLE,
    READ_AGAIN,
    SPARED,
    STALE,
    before_clear,
    follow,
)
from sketchfit._changes.upsert.partial import ValueLayout
from sketchfit._changes.upsert.releases import UNNAMED_TABLES
from sketchfit._changes.upsert.stamps import UNORDERED, Integers, table_place
from sketchfit._changes.upsert.version_kinds import CLEAR, ENDS_SNAPSHOT, PARTIAL, VOID
from sketchfit._changes.upsert.versions import Run, Versions, find, joined, merged, record_type
from sketchfit._events.batch import Decoded, EventBatch, Rejection, count_rejected
from sketchfit._events.origins import EventOrigin, EventPosition
from sketchfit._events.rows import without_unused_keys
from sketchfit._events.spec import EventSpec, weight_name
from sketchfit._sketch.rows import DELETE, INSERT
from sketchfit._snapshots.layout import ROWS
from sketchfit._values.faults import Mask

_ID_TAKEN = Message("another table has a row with this id: choose one with {table}, or name both there if they are one")
# The code and the text of the warning for each flag that `follow.py` sets when it notices something odd in a version.
_WARNINGS = {
    AFTER_ITS_CHANGE: (
        "change_before_row",
        Message(
            "some rows come after an update or a delete of theirs, and undo it, as nothing tells their order: "
            "if the input is out of order, pass {sequence_field}"
        ),
    ),
    BEHIND_A_PATCH: (
        "behind_partial_update",
        "a change has come after a later update that left out some columns. Unless it is only a redelivery, "
        f"those keep older values: deliver a row's changes in order, or {full_rows_advice()}",
    ),
    OF_ANOTHER_TABLE: ("shared_ids", Message("several tables have rows with the same ids: choose one with {table}")),
    IN_TWO_PARTITIONS: (
        "several_partitions",
        Message(
            "changes of one row, or a row and a truncate, have come from two partitions, and the messages' times do "
            "not tell their order, so the last to be read counts: pass {sequence_field}"
        ),
    ),
    READ_AGAIN: (
        "second_snapshot",
        "the table is being read again, by a snapshot whose end is not known. Rows that were deleted without an "
        "event stay in the models: if there may be any, start a new output from a new snapshot",
    ),
    CLEARED: (
        "not_in_snapshot",
        "a new snapshot of the table has ended without some rows, which are deleted unless they still come from "
        "another partition. If that snapshot had a filter, take a whole one",
    ),
    SPARED: (
        "other_tables_stay",
        Message(
            "one of the tables of {table} was truncated or read again, and the rows of the others stay. That is right "
            "for partitions and shards. If one of them was renamed, or is now empty or gone, start a new output"
        ),
    ),
}


class RowStore(Protocol):
    """Keeps the latest version of each row, as sorted runs."""

    @property
    def runs(self) -> Sequence[Run]:
        """The runs, with the oldest first."""

    def add(self, run: Versions) -> None:
        """Adds a run, whose versions hide the earlier ones of their ids."""


class Resolved(NamedTuple):
    """The deletes and inserts that some versions have resolved to."""

    decoded: Decoded
    """The deletes and inserts. Its count of events `read` is 0, because they were counted when they were decoded."""
    unscreened: Mask
    """The rows that have not been checked for lateness yet, because their key or time comes from the store."""


@dataclass
class StoredRows(EventOrigin):
    """The origin of rows whose events are no longer at hand. A rejection shows the stored values as its event."""

    batch: EventBatch
    spec: EventSpec
    source = "upsert"

    def position(self, event: int) -> EventPosition:
        return {"id_hash": f"{self.batch.rows.ids[event]:016x}"}

    def fetch(self, events: list[int]) -> Sequence[Any]:
        return [self._event(event) for event in events]

    def _event(self, event: int) -> dict[str, Any]:
        (key, time), rows, spec = self.batch.place_of(event), self.batch.rows, self.spec
        row: dict[str, Any] = {"op": "delete" if rows.signs[event] == DELETE else "insert"}
        row |= {} if time is None else {spec.time_field or "time": format_instant(time)}
        row |= {spec.label: float(rows.targets[event])} | ({spec.key_field: key} if spec.key_field else {})
        if spec.trials_field and rows.weights is not None:  # the target is the share of successes
            row |= {
                spec.label: round(row[spec.label] * rows.weights[event]),
                spec.trials_field: int(rows.weights[event]),
            }
        return row | dict(zip(spec.feature_names, rows[event : event + 1].features[0].tolist(), strict=True))


@dataclass(frozen=True)
class Resolver:
    """Applies versions to a `RowStore`, and yields the deletes and inserts that keep a sketch equal to the store."""

    spec: EventSpec
    timed: bool
    """Whether the events have times."""

    @cached_property
    def _layout(self) -> ValueLayout:
        return ValueLayout(self.spec)

    def resolve(self, changes: Versions, store: RowStore) -> Iterator[Resolved]:
        """Applies versions in the order given. The result does not depend on how they are cut into batches."""
        start = 0
        for clear in [*np.flatnonzero(changes.records["sign"] == CLEAR).tolist(), len(changes)]:
            if start < clear:
                yield self._apply(changes[start:clear], store)
            if clear < len(changes):
                yield from self._clear(changes[clear : clear + 1], store)
            start = clear + 1

    def _clear(self, clear: Versions, store: RowStore) -> Iterator[Resolved]:
        """Removes the rows that are older than a clear.

        Each removed row gets its own event number. The store keeps the clear, to refuse older rows that arrive later.
        """
        is_snapshot = bool(clear.records["marks"][0] & ENDS_SNAPSHOT)
        flags_to_warn_of = IN_TWO_PARTITIONS | CLEARED * is_snapshot | SPARED * (self.spec.table is not None)
        is_one_of_several = self._tables(clear).any() and names_several(self.spec.table)
        for piece in merged(list(store.runs)):
            both = joined([piece[np.isin(piece.records["sign"], (INSERT, PARTIAL))], clear])
            noticed = before_clear(both.records, self.spec)
            voids = both[np.flatnonzero(noticed & CLEARED)]
            voids.records["sign"], voids.records["marks"], voids.records["values"] = VOID, 0, 0
            voids.records["time"], voids.records["key"] = both.records["time"][-1], both.records["key"][-1]
            warnings = _warnings(noticed & flags_to_warn_of)
            if is_one_of_several and not self._tables(voids).all():
                warnings["unknown_table"] = UNNAMED_TABLES
            if len(voids) or warnings:
                decoded, unscreened = self._apply(voids, store)
                yield Resolved(replace(decoded, warnings=warnings), unscreened)
        (last := Versions(clear.records.copy(), clear.keys)).records["id"] = _clear_ids(
            self._tables(clear), is_snapshot
        )
        if before_clear(joined([*find(store.runs, last.ids), last]).records, self.spec).all():
            store.add(last.with_own_keys())

    def _tables(self, versions: Versions) -> Integers:
        """The hash of each version's table, or 0 where it is not known."""
        stamps, place = versions.records["stamp"], table_place(self.spec)
        return stamps[:, place] if place < stamps.shape[1] else np.zeros(len(stamps), np.int64)

    def _apply(self, changes: Versions, store: RowStore) -> Resolved:
        """Resolves versions among which there is no clear, and stores the latest of each id."""
        tables = np.union1d(self._tables(changes), [0])
        ids = np.unique(np.concatenate([changes.ids, _clear_ids(tables, False), _clear_ids(tables, True)]))
        both = joined([*find(store.runs, ids), changes])
        records, first = both.records, len(both) - len(changes)
        replaced, noticed, latest = followed = follow(records, first, self.spec)
        (completion := Completion(self.spec, self._layout, self.timed, both)).run(first, followed)
        both, signs = completion.versions, records["sign"]
        if len(latest):
            store.add(both[latest].with_own_keys())  # unused keys may hold whole rejected events

        new = np.flatnonzero(replaced != STALE)
        old, values = replaced[new], records["values"][:, : self._layout.in_model]
        inserts, deletes = signs[new] == INSERT, (old != NOTHING) & (signs[old] == INSERT)
        same = inserts & deletes & (values[new] == values[old]).all(axis=1)
        same &= (records["key"][new] == records["key"][old]) & (records["time"][new] == records["time"][old])
        taken = np.column_stack([deletes & ~same, inserts & ~same])
        events = np.column_stack([new, new])[taken]
        rows = both[np.column_stack([old, new])[taken]]
        rows.records["sign"] = np.broadcast_to([DELETE, INSERT], taken.shape)[taken]
        if self.spec.cumulative and self.spec.time_field is None:  # the earlier windows show the table as it was
            changed = records["time"][events]
            rows.records["time"] = np.maximum(rows.records["time"], np.where(changed == NO_TIME, 0, changed))

        conflicts = self._conflicts(both, clashing := np.flatnonzero(noticed & ID_IS_TAKEN))
        batch = replace(self.batch_of(rows, events), rejected=[*completion.counts, *count_rejected(conflicts)])
        skipped = signs != VOID
        skipped[:first] = skipped[completion.refused] = skipped[clashing] = skipped[events] = False
        decoded = Decoded(batch, 0, [*completion.rejections, *conflicts], int(skipped.sum()), _warnings(noticed))
        return Resolved(decoded, (batch.rows.signs == DELETE) | np.isin(events, completion.moved))

    def _conflicts(self, versions: Versions, clashing: Integers) -> list[Rejection]:
        """Rejects the versions whose id already belongs to a row of another table."""
        if not len(clashing):
            return []
        batch = self.batch_of(versions[clashing], np.arange(len(clashing)))
        rejections = StoredRows(batch, self.spec).rejections(
            [(row, "several_tables", _ID_TAKEN) for row in range(len(batch))]
        )
        return [replace(each, counted_at=batch.place_of(row)) for row, each in enumerate(rejections)]

    def batch_of(self, rows: Versions, events: Integers) -> EventBatch:
        """Converts versions to a batch of rows. `events` gives the event of each."""
        times, weighted = rows.records["time"].copy() if self.timed else None, weight_name(self.spec) is not None
        own = rows.rows(self._layout.in_model, weighted, len(self.spec.group_fields))
        batch = EventBatch(own, events.astype(np.int32), times)
        if self.spec.key_field is None:
            return batch
        return without_unused_keys(replace(batch, key_codes=rows.records["key"].copy(), keys=rows.keys))


def resolve_all(read: Iterable[Decoded], spec: EventSpec, scratch: str | None) -> Iterator[Decoded]:
    """Resolves a whole input, in order, into deletes and inserts. Rows are stored in a new folder under `scratch`."""
    with TemporaryDirectory(prefix=f"{ROWS}-", dir=scratch, ignore_cleanup_errors=True) as folder:
        store = DiskStore(Path(folder))
        for decoded in read:
            batch = decoded.batch
            yield replace(decoded, batch=replace(batch[:0], rejected=batch.rejected))
            for resolved in Resolver(spec, timed=batch.times is not None).resolve(Versions.of(batch), store):
                yield resolved.decoded


class _MemoryStore:
    """A `RowStore` in memory."""

    def __init__(self) -> None:
        self.runs: list[Run] = []

    def add(self, run: Versions) -> None:
        self.runs.append(run)


def resolve_unordered(changes: Versions, spec: EventSpec, timed: bool) -> Iterator[Decoded]:
    """Resolves all versions of some ids, which may come in any order, into deletes and inserts.

    They are sorted first, because a partial update must follow the version that supplies its missing values. Where
    nothing tells the order of a row and its removal, the removal comes last.
    """
    records, table = changes.records, table_place(spec)
    stamps, removes = records["stamp"], ~np.isin(records["sign"], (INSERT, PARTIAL))
    has_no_order = (stamps[:, 0] == UNORDERED) & ~stamps[:, table + 1 :].any(axis=1)
    keys = [removes & has_no_order, *stamps[:, 1:table].T, *stamps[:, table + 2 :].T, records["sent"], removes]
    for resolved in Resolver(spec, timed).resolve(changes[np.lexsort(keys[::-1])], _MemoryStore()):
        yield resolved.decoded


def _clear_ids(tables: Integers, of_snapshots: bool) -> NDArray[np.uint64]:
    """The ids under which a store keeps each table's last truncate, or the end of its last snapshot."""
    return ~(tables ^ of_snapshots).view(np.uint64)


def _warnings(noticed: NDArray[np.int16]) -> dict[str, str]:
    """The warnings, by code, for the flags that `follow` has set."""
    seen = np.bitwise_or.reduce(noticed)
    return dict(warning for bit, warning in _WARNINGS.items() if seen & bit)


def warm_up() -> None:
    """Compiles the Numba functions of `follow.py`, or loads them from Numba's cache."""
    follow(records := np.zeros(2, record_type(2)), 0, spec := EventSpec(label="y"))
    before_clear(records, spec)
