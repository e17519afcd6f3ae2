"""Reads the files of `--history` as the beginning of a stream, from a position that its checkpoints keep.

A split is a stretch of one file that is read as a unit. The watermark does not move while the files are read. The
`Intake` is what the stream's source passes its events through, to advance the watermark and to reject bad ones.

## History files

- **Formats.** The format of `--history` is detected, and `--format` is the topic's. The files may lack the column of
  `--event_id_field`. They may also lack that of `--sequence_field`, if it names only one. If the topic holds a
  database's changes, an exported row with a null label, or that `--delete_when` matches, is left out and not rejected.
- **The start.** On Kafka, the run checks whether `--start` skips rows that the files lack. It reads the messages that
  were sent between the files' latest event and `--start`, and at least the last 200 before `--start`, for up to ten
  seconds in each partition. If they hold rows newer than the files, it records a gap. It cannot detect skipped updates
  and deletes.
- **Deletes.** Without `--upsert`, a delete on the topic must carry exactly the numbers that the row had in the files.
- **Tables.** Exported rows name no table. So with `--upsert`, a topic of several tables needs `--table`, or the run
  stops.
- **Times.** The files' times are read with the topic's options, unless you pass `--history_time_format`. The run prints
  the first event's time. With `--cumulative` and no `--time_field`, plain rows get the time of `--start`.
- **Lateness.** The files' rows are never late. Their windows stay open, and in the state, until the topic's watermark
  passes them. If the topic is idle, the watermark moves to the files' latest events.
- **Bad rows.** They go to `rejected/`, and count towards `--max_rejected_share`. `replay` skips them, so correct the
  files and start again, or send the rows to the topic.
- **Restarts.** A stream that was stopped while it read the files goes on from where it was, even if you leave out
  `--history`. It refuses a `--history` that names other files. Neither the files nor a lake table's version may change
  until they are read. After that, only a rebuild needs them.
- **Clusters.** One worker reads the files while the others wait. Workers and submitter must see the same path. Pub/Sub
  on Dataflow takes no `--history`.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from itertools import accumulate

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.times import BEGINNING, now
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._input.files.history import HistoryFiles, fingerprint_of, plan_history
from sketchfit._input.files.splits import read_split
from sketchfit._snapshots.layout import OF_HISTORY
from transforms.io.intake import Intake, report

_LOG = logging.getLogger(__name__)
_LATEST = 100  # how many of the latest event times are kept, since a few of them may be wrong dates


class HistoryPosition(msgspec.Struct):
    """How far the files of `--history` have been read."""

    files: HistoryFiles
    split: int = 0
    """How many splits have been read to their end."""
    events: int = 0
    """How many events of the next split have been read."""
    latest: list[int] = []
    """The times of the latest events, in order."""
    is_read: bool = False
    is_stored: bool = False
    """Whether a cluster has checkpointed all rows of the files. Only then may the other readers start on the topic."""


def why_other_history(stored: HistoryPosition | None, given: HistoryFiles | None) -> str | None:
    """Why a stream cannot resume with the `given` files, or None if it can.

    A stream that is given no files goes on with those that it has `stored`.
    """
    if given is None:
        return None
    remedy = "leave it out, or start a new stream with another --output"
    if stored is None:
        return f"this stream began without --history, which only a new stream reads: {remedy}"
    if given.time_format != stored.files.time_format or (stored.is_read and given.path != stored.files.path):
        spelling = f" --history_time_format {stored.files.time_format}" * bool(stored.files.time_format)
        return f"this stream began with --history {stored.files.path}{spelling}, and reads no other: {remedy}"
    return None


def resumed_history(stored: HistoryPosition | None, given: HistoryFiles | None) -> HistoryPosition | None:
    """The `stored` position, updated to the `given` path, since files that are still being read may have been moved."""
    if why := why_other_history(stored, given):
        raise InputError(why)
    if stored and given:
        stored.files = msgspec.structs.replace(stored.files, path=given.path)
    return stored


class HistoryReader:
    """Reads the files of `--history` batch by batch, and advances its `position`."""

    def __init__(self, position: HistoryPosition, spec: EventSpec, output: str, intake: Intake) -> None:
        self.position, self._intake = position, intake
        self._batches, intake.has_history = self._read(spec, output), True
        if position.is_read:
            self.finish(position.latest)

    def poll(self) -> list[EventBatch]:
        """The next batch of the files, as a list. The list is empty once they have been read."""
        report(BEGINNING, reachable=True)
        if (batch := next(self._batches, None)) is not None:
            return self._intake.paced([batch], behind=True, at_end=False)
        _LOG.warning("--history %s has been read, and the topic follows", self.position.files.path)
        self.finish(self.position.latest)
        return []

    def finish(self, latest: list[int]) -> None:
        """Notes that the files have been read, by this reader or by another."""
        self.position.is_read, self.position.latest = True, latest
        self._intake.watermark.history_front = end_of(latest, self._intake.watermark.leap)

    def lacks(self, times: Iterable[NDArray[np.int64]]) -> bool:
        """Whether the files lack some rows of the topic, given batches of those rows' event times.

        It takes two rows that are newer than the files, since one may have been deleted just before the export.
        """
        front, present, latest = self._intake.watermark.history_front, now(), self.position.latest
        counts = (np.count_nonzero((each > front) & (each <= present) & ~np.isin(each, latest)) for each in times)
        return any(total > 1 for total in accumulate(counts))

    def _read(self, spec: EventSpec, output: str) -> Iterator[EventBatch]:
        at = self.position
        changed = InputError(
            f"the files of --history {at.files.path} have changed since the stream began to read them: "
            "put them back as they were, or start again with --overwrite"
        )
        if fingerprint_of(plan := plan_history(at.files, spec, output)) != at.files.fingerprint:
            raise changed
        for split in plan.splits[at.split :]:
            passed = 0
            for decoded in read_split(split, plan.spec):
                start, passed = passed, passed + decoded.read
                if passed <= at.events:  # a split can only be read from its beginning
                    continue
                if start != at.events:
                    raise changed
                batch = self._intake.take_history(decoded, f"{OF_HISTORY}{at.split:06d}-{start:012d}")
                at.events, at.latest = passed, _latest(at.latest, batch)
                yield batch
            at.split, at.events = at.split + 1, 0


def _latest(known: list[int], batch: EventBatch) -> list[int]:
    """The latest event times among the `known` ones and a batch's, in order. Future dates are left out."""
    assert batch.times is not None
    times = np.concatenate([np.array(known, np.int64), batch.times[batch.times <= now()]])
    return np.sort(times)[-_LATEST:].tolist()


def end_of(latest: list[int], leap: int) -> int:
    """The event time up to which the files reach, from the times of their `latest` events.

    The very last time is ignored, as it may be a wrong date. So are a few that come more than `leap` microseconds after
    the others.
    """
    for at in range(len(latest) // 2, len(latest) - 1):
        if latest[at + 1] - latest[at] > max(leap, latest[at] - latest[0]):
            return latest[at]
    return min(latest[-2:], default=BEGINNING)
