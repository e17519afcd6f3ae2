"""`--upsert` in a stream. On a cluster, each id's last row is in keyed state.

Reading state is a call to the runner, and a truncate must reach every row. So ids share a fixed number of buckets, and
a bucket holds sorted runs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import BagStateSpec
from apache_beam.utils.timestamp import MAX_TIMESTAMP
from numpy.typing import NDArray

from sketchfit._events.batch import EventBatch, RejectedCount, Rejection
from sketchfit._events.spec import EventSpec
from sketchfit._events.upserts import CLEAR
from sketchfit._upsert.resolve import Resolver, RowStore
from sketchfit._upsert.stored_rows import StoredRows
from sketchfit._upsert.versions import Versions, joined, merged
from transforms.lateness.screen import Screen
from transforms.rejections.events import RejectedEvents
from transforms.windowing import pieces
from transforms.windowing.settings import StreamSettings

BUCKETS = 1024
"""Fixed: a job that resumes must look for a row where it left it."""

_MOST_UNMERGED = 8
_MOST_GATHERED = 2**25  # bytes


class Changes(NamedTuple):
    """A batch from the source, or its share for one bucket."""

    versions: Versions
    watermark: int
    behind: bool
    opening: bool
    rejected: Sequence[RejectedCount] = ()

    @staticmethod
    def of(batch: EventBatch) -> Changes:
        return Changes(Versions.of(batch), batch.watermark, batch.behind, batch.opening, batch.rejected)


class Upserter:
    """The source has screened the new rows. An old row's window may be closed too, and only its lookup tells."""

    def __init__(self, spec: EventSpec, settings: StreamSettings) -> None:
        self._spec, self._resolver = spec, Resolver(spec, timed=True)
        self._screen, self._rejected = Screen(settings, counts=False), RejectedEvents(settings.output)

    def __call__(self, changes: Changes, store: RowStore) -> Iterator[EventBatch]:
        marks: dict[str, Any] = {"behind": changes.behind, "opening": changes.opening}
        if changes.rejected:
            yield replace(
                self._resolver.batch_of(changes.versions[:0], np.zeros(0, np.int64)), rejected=changes.rejected, **marks
            )
        for decoded, unscreened in self._resolver.resolve(changes.versions, store):
            batch, late = self._screened(decoded.batch, np.flatnonzero(unscreened), changes.watermark)
            self._rejected.account(replace(decoded, rejections=[*decoded.rejections, *late]))
            if not batch.is_empty:
                yield replace(self._screen.counted(batch, changes.watermark), **marks)

    def _screened(
        self, batch: EventBatch, rows: NDArray[np.intp], watermark: int
    ) -> tuple[EventBatch, list[Rejection]]:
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
    """From a source's batches to deletes and inserts."""

    spec: EventSpec
    settings: StreamSettings

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        return (
            batches
            | "ShardByRowId" >> beam.ParDo(_Shard()).with_output_types(tuple[int, Any])
            | "ReplaceRows" >> beam.ParDo(_Replace(self.spec, self.settings)).with_output_types(EventBatch)
        )


class _Shard(beam.DoFn):
    """Cuts a bundle's batches as one, because each element costs a read of its bucket."""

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
            for bucket, share in _shares(changes := joined(versions)):
                for piece in _cut(share):
                    yield beam.window.GlobalWindows.windowed_value((bucket, (piece, *rest)), oldest)
            if every := [each for own in rejected for each in own]:
                yield beam.window.GlobalWindows.windowed_value((0, (changes[:0].encode(), *rest, every)), oldest)


def _shares(changes: Versions) -> Iterator[tuple[int, Versions]]:
    """A truncate goes to every bucket, in its place among the rows."""
    is_clear = changes.records["sign"] == CLEAR
    clears, buckets = (
        np.flatnonzero(is_clear),
        np.where(is_clear, BUCKETS, changes.ids % np.uint64(BUCKETS)).astype(np.int16),
    )
    order = np.argsort(buckets, kind="stable")
    bounds = buckets[order].searchsorted(np.arange(BUCKETS + 1)).tolist()
    for bucket in range(BUCKETS):
        if len(own := order[bounds[bucket] : bounds[bucket + 1]]) or len(clears):
            yield bucket, changes[np.union1d(own, clears) if len(clears) else own]


def _cut(versions: Versions) -> Iterator[bytes]:
    versions = versions.with_own_keys()
    step = max(pieces.MOST_BYTES // 2 // (versions.records.itemsize + max(map(len, versions.keys), default=0)), 1)
    return (versions[start : start + step].encode() for start in range(0, len(versions), step))


class _Replace(beam.DoFn):
    RUNS = BagStateSpec("runs", beam.coders.BytesCoder())

    def __init__(self, spec: EventSpec, settings: StreamSettings) -> None:
        self._arguments = spec, settings

    def setup(self) -> None:
        self._upsert = Upserter(*self._arguments)

    def process(self, element: tuple[int, Any], runs: Any = beam.DoFn.StateParam(RUNS)) -> Iterator[EventBatch]:
        encoded, *rest = element[1]
        yield from self._upsert(Changes(Versions.decode(encoded), *rest), _Bucket(runs))


class _Bucket:
    def __init__(self, state: Any) -> None:
        self._state, self.runs = state, [*map(Versions.decode, state.read())]

    def add(self, run: Versions) -> None:
        self.runs.append(run)
        # The pieces of one run count as runs here, and a larger bucket can do with merging less often.
        if len(self.runs) > _MOST_UNMERGED + 4 * sum(each.records.nbytes for each in self.runs) // pieces.MOST_BYTES:
            self.runs = [run := joined(list(merged(self.runs)))]
            self._state.clear()
        for piece in _cut(run):
            self._state.add(piece)
