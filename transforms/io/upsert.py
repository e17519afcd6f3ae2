"""Turns upserts into deletes and inserts, in a stream and in a user's own Beam job.

An upsert gives only a row's new version, so each id's last row must be stored. On a cluster it is in the runner's keyed
state. Reading state is a slow call, and a truncate must reach every row, so one key of the state holds not one id but a
share (a group of ids, by their hash). `logged_rows.py` stores a share.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import MAX_TIMESTAMP
from numpy.typing import NDArray

from sketchfit._changes.upsert.resolve import Resolver, RowStore, StoredRows, resolve_unordered
from sketchfit._changes.upsert.version_kinds import CLEAR
from sketchfit._changes.upsert.versions import Versions, joined
from sketchfit._events.batch import EventBatch, RejectedCount, Rejection
from sketchfit._events.spec import EventSpec
from sketchfit._stream.settings import StreamSettings
from transforms.io.logged_rows import LoggedRows, encoded_pieces
from transforms.lateness.screen import Screen
from transforms.records import RecordDecoder
from transforms.rejections.events import RejectedEvents
from transforms.stateful import with_state
from transforms.windowing.pieces import cut_batch

LEAST_ROW_SHARES = 32
"""The fewest shares that a new job divides its rows into. A job that resumes keeps the number that it had.

Each share costs a few calls to the runner in every bundle.
"""

_BOUNDED_SHARES = 128  # for a bounded input, of which a worker holds one share in memory at a time
_MOST_GATHERED = 2**25  # bytes of changes that are divided into shares at once


class Changes(NamedTuple):
    """A batch of upserts from the source, or one share of it.

    `versions` has each upsert's new row or removal. The other fields are copied from the `EventBatch`, which describes
    them.
    """

    versions: Versions
    watermark: int
    behind: bool
    opening: bool
    rejected: Sequence[RejectedCount] = ()

    @staticmethod
    def of(batch: EventBatch) -> Changes:
        return Changes(Versions.of(batch), batch.watermark, batch.behind, batch.opening, batch.rejected)


class Upserter:
    """Turns upserts into inserts and deletes, by looking up each id's stored row.

    The source has checked the new rows for lateness. An old row's window may be closed too, which is checked here.
    """

    def __init__(self, spec: EventSpec, settings: StreamSettings) -> None:
        self._spec, self._resolver = spec, Resolver(spec, timed=True)
        self._screen, self._rejected = Screen(settings, counts=False), RejectedEvents(settings.output)

    def __call__(self, changes: Changes, store: RowStore) -> Iterator[EventBatch]:
        flags: dict[str, Any] = {"behind": changes.behind, "opening": changes.opening}
        if changes.rejected:
            yield replace(
                self._resolver.batch_of(changes.versions[:0], np.zeros(0, np.int64)), rejected=changes.rejected, **flags
            )
        for decoded, unscreened in self._resolver.resolve(changes.versions, store):
            batch, late = self._screened(decoded.batch, np.flatnonzero(unscreened), changes.watermark)
            self._rejected.account(replace(decoded, rejections=[*decoded.rejections, *late]))
            if not batch.is_empty:
                yield replace(self._screen.counted(batch, changes.watermark), **flags)

    def _screened(
        self, batch: EventBatch, rows: NDArray[np.intp], watermark: int
    ) -> tuple[EventBatch, list[Rejection]]:
        """Checks these `rows` of the batch for lateness. Returns the batch without the late ones, and rejections."""
        assert batch.times is not None
        alone = replace(batch[rows], events=np.arange(len(rows), dtype=np.int32))
        passed, rejections = self._screen(replace(alone, origin=StoredRows(alone, self._spec)), watermark)
        assert passed.times is not None
        batch.times[rows[passed.events]] = passed.times
        if not rejections:
            return batch, []
        kept = np.delete(np.arange(len(batch)), np.delete(rows, passed.events))
        return replace(batch[kept], rejected=[*batch.rejected, *passed.rejected]), rejections


@dataclass(eq=False)
class UpsertInState(beam.PTransform):
    """Turns a stream's upserts into deletes and inserts, with each id's last row in the runner's state."""

    spec: EventSpec
    settings: StreamSettings

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return (
            batches
            | "ShardByRowId"
            >> beam.ParDo(_ShardByRowId(self.settings.history.row_shares)).with_output_types(tuple[int, Any])
            | "ReplaceRows" >> beam.ParDo(_ReplaceRows(self.spec, self.settings)).with_output_types(EventBatch)
        )


@dataclass(eq=False)
class UpsertBounded(beam.PTransform):
    """Turns the upserts of a bounded PCollection, which come in any order, into deletes and inserts."""

    decoder: RecordDecoder
    timed: bool
    """Whether the events' times are needed."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return (
            batches
            | "ShardByRowId" >> beam.ParDo(_ShardByRowId(_BOUNDED_SHARES)).with_output_types(tuple[int, Any])
            | "GroupShares" >> beam.GroupByKey()
            | "ReplaceRows" >> beam.FlatMap(_replace_all, self.decoder, self.timed).with_output_types(EventBatch)
        )


def _replace_all(share: tuple[int, Any], decoder: RecordDecoder, timed: bool) -> Iterator[EventBatch]:
    """Turns all upserts of one share of a bounded input into deletes and inserts."""
    parts = [Changes(Versions.decode(encoded), *rest) for encoded, *rest in share[1]]
    changes = joined([each.versions for each in parts])
    if rejected := [count for each in parts for count in each.rejected]:
        yield replace(Resolver(decoder.spec, timed).batch_of(changes[:0], np.zeros(0, np.int64)), rejected=rejected)
    for decoded in resolve_unordered(changes, decoder.spec, timed):
        decoder.account(decoded)
        yield from cut_batch(decoded.batch)


class _ShardByRowId(beam.DoFn):
    """Divides changes into shares by row id, a whole bundle at a time, since each element costs calls to the runner."""

    def __init__(self, shares: int) -> None:
        self._shares = shares

    def start_bundle(self) -> None:
        self._gathered: list[Changes] = []
        self._oldest = MAX_TIMESTAMP

    def process(self, batch: EventBatch, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._gathered.append(Changes.of(batch))
        self._oldest = min(self._oldest, timestamp)
        if sum(each.versions.records.nbytes for each in self._gathered) > _MOST_GATHERED:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        gathered, oldest = self._gathered, self._oldest
        self.start_bundle()
        if gathered:
            versions, watermarks, behind, opening, rejected = zip(*gathered, strict=True)
            rest = [min(watermarks), behind[-1], any(opening)]
            for share, own in _shares(changes := joined(versions), self._shares):
                for piece in encoded_pieces(own):
                    yield beam.window.GlobalWindows.windowed_value((share, (piece, *rest)), oldest)
            if every := [each for own in rejected for each in own]:
                yield beam.window.GlobalWindows.windowed_value((0, (changes[:0].encode(), *rest, every)), oldest)


def _shares(changes: Versions, count: int) -> Iterator[tuple[int, Versions]]:
    """Cuts changes into shares by their ids. A truncate goes to every share, in its place among the rows."""
    is_clear = changes.records["sign"] == CLEAR
    shares = np.where(is_clear, count, changes.ids % np.uint64(count)).astype(np.min_scalar_type(count))
    clears, order = np.flatnonzero(is_clear), np.argsort(shares, kind="stable")
    bounds = shares[order].searchsorted(np.arange(count + 1)).tolist()
    for share in range(count):
        if len(own := order[bounds[share] : bounds[share + 1]]) or len(clears):
            yield share, changes[np.union1d(own, clears) if len(clears) else own]


class _ReplaceRows(beam.DoFn):
    """Turns a stream's upserts into deletes and inserts. The step's key is the number of a share."""

    def __init__(self, spec: EventSpec, settings: StreamSettings) -> None:
        self._spec, self._settings = spec, settings

    def setup(self) -> None:
        self._upsert = Upserter(self._spec, self._settings)

    def start_bundle(self) -> None:
        self._has_rewritten = False

    @with_state(**LoggedRows.STATE)
    def process(self, element: tuple[int, Any], *, state: Any) -> Iterator[EventBatch]:
        share, (encoded, *rest) = element
        rows = LoggedRows(state, self._settings.output, share, self._settings.history.row_shares)
        yield from self._upsert(Changes(Versions.decode(encoded), *rest), rows)
        # Only one share's log of rows is compacted in each bundle, because a bundle holds all that it writes in memory.
        if rows.is_wasteful and not self._has_rewritten:
            self._has_rewritten = True
            rows.rewrite()
        rows.close()
