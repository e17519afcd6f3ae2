"""What every stream source does with messages: decode them, advance the watermark, and reject bad and late events.

A partition's front is its latest event time, from which its watermark follows. `--history` names files with the rows
from before the topic's first message. A replay reads rejected events again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.times import BEGINNING, MILLISECOND, now
from sketchfit._changes.upsert.events import NO_TIME
from sketchfit._events.batch import (
    EXPORT_SENT_AT,
    Decoded,
    EventBatch,
    Messages,
    Place,
    RejectedCount,
    Rejection,
    count_rejected,
)
from sketchfit._events.rejections import as_messages
from sketchfit._events.spec import EventSpec
from sketchfit._input.messages import MessageDecoder
from sketchfit._input.records import decode_records
from sketchfit._snapshots.layout import safe_name
from sketchfit._stream.settings import StreamSettings
from transforms import metrics
from transforms.lateness.screen import Screen
from transforms.lateness.watermark import Front, Watermark
from transforms.rejections.events import RejectedEvents
from transforms.rejections.share import FirstLabels, RecentShare


class Intake:
    """Turns a source's messages into batches of events, and keeps the watermark and the files in `rejected/`."""

    def __init__(
        self,
        spec: EventSpec,
        settings: StreamSettings,
        fronts: dict[str, Front],
        remembered: dict[str, str] | None = None,
    ) -> None:
        """Sets up the intake, which keeps `fronts` and `remembered` up to date for the source to store.

        `fronts` has each partition's front, and `remembered` is the decoder's state.
        """
        self.watermark = Watermark(settings, fronts)
        self.rejected = RejectedEvents(settings.output)
        self._decoder, self._screen = MessageDecoder(spec, remembered), Screen(settings)
        self.rejected_from: set[str] = set()
        """The sources that have had a rejection since this was last cleared."""
        self._spec, self._share = spec, RecentShare(settings.max_rejected_share)
        self._opening, self._started, self.has_history = True, False, False
        # Only a new stream on one machine stops if many of its first labels are invalid. A cluster would just start the
        # reader again, and a stream that has been running must outlast a stretch of bad events.
        self._labels = FirstLabels(spec, settings.max_rejected_share) if settings.local and not fronts else None

    def take(self, messages: Messages, sequence: int, watermark: int | None = None) -> EventBatch:
        """Decodes messages, and returns the events to sketch. The others are first written to `rejected/`.

        `sequence` is the messages' place in the source, which names that file. A source without order, such as Pub/Sub,
        gives the `watermark` by which to judge all of these messages.
        """
        decoded = self._decoder.decode(messages)
        if self.has_history and self._spec.upsert and (mixed := decoded.warnings.get("several_tables")):
            risk = "Any of them could delete the rows of --history, so start a new output with that option"
            raise InputError(f"{mixed}. {risk}")
        if self._labels:
            self._labels.check(decoded)
        batch = decoded.batch
        firsts = batch.first_rows()
        times = np.zeros(0, np.int64) if batch.times is None else batch.times
        # An update counts as one event for the watermark, with the later of its two times.
        own = np.where(times == NO_TIME, BEGINNING, times) if self._spec.upsert else times
        latest = np.maximum.reduceat(own, np.flatnonzero(firsts)) if len(times) else times
        # `met` is the watermark when each event arrives. `if_never_idle` is an upper bound on what that would have
        # been, had the watermark not been moved on while the partition was idle.
        met, if_never_idle, timed = *np.full((2, len(latest)), BEGINNING), latest > BEGINNING
        if_never_idle[timed] = self.watermark.without_silence(messages.source, latest[timed])
        met[timed] = self.watermark.observe(messages.source, latest[timed], now())
        late: list[Rejection] = []
        if len(batch):
            events = np.cumsum(firsts) - 1
            batch, late = self._screen(batch, met[events] if watermark is None else watermark, if_never_idle[events])
        self._share.check(decoded.read, rejections := [*decoded.rejections, *late])
        self.rejected.account(replace(decoded, rejections=rejections), sequence)
        if decoded.rejections or late:
            self.rejected_from.add(messages.source)
        reached = self.watermark.of(messages.source) if watermark is None else watermark
        return self._screen.counted(replace(batch, origin=None), reached)

    def take_history(self, decoded: Decoded, name: str) -> EventBatch:
        """Takes in events of `--history`, which are never late. Their rejections go to a file with this `name`."""
        if self._labels:
            self._labels.check(decoded)
        self._share.check(decoded.read, decoded.rejections)
        self.rejected.account(decoded, name)
        batch = replace(decoded.batch, origin=None)
        if self._spec.deduplicates and batch.event_ids is None:
            batch = replace(batch, event_ids=np.zeros(len(batch), np.uint64))
        if batch.versioning and not batch.versioning.sent.any():
            batch = replace(batch, versioning=replace(batch.versioning, sent=np.full(len(batch), EXPORT_SENT_AT)))
        return batch

    def take_again(self, earlier: Sequence[Rejection], options: dict[str, Any], number: int) -> EventBatch:
        """Decodes rejected events again with other `options`, for the replay request with this `number`.

        The events do not move the watermark, and their `earlier` rejections are subtracted from the snapshots' counts.
        """
        decoded = MessageDecoder(replace(self._spec, **options)).decode(messages := as_messages(earlier))
        batch, late = self._screen(decoded.batch, reached := self.watermark.of(messages.source))
        name = f"{safe_name(messages.source)}.replay-{number}"
        self.rejected.account(replace(decoded, rejections=[*decoded.rejections, *late]), name)
        return self._screen.counted(replace(batch, rejected=[*batch.rejected, *count_rejected(earlier, -1)]), reached)

    def reminder(self, places: Sequence[Place]) -> EventBatch:
        """A batch without rows that has the snapshots of these keys and times written again, to warn of lost events."""
        nothing = decode_records([], self._spec).batch
        return replace(
            nothing, times=np.zeros(0, np.int64), origin=None, rejected=[RejectedCount(at, "gap", 0) for at in places]
        )

    def paced(self, batches: list[EventBatch], behind: bool, at_end: bool) -> list[EventBatch]:
        """Drops the empty batches of one poll, and marks the others with the reader's progress.

        Later steps use the marks to time their snapshots. `behind` says that much more input is waiting. Batches are
        marked `opening` until the reader first reaches the end of its input (`at_end`).
        """
        paced = [replace(batch, behind=behind, opening=self._opening) for batch in batches if not batch.is_empty]
        self._started |= bool(batches)
        self._opening &= not (self._started and at_end)
        return paced


def report(watermark: int, reachable: bool) -> None:
    """Sets the metrics of the source's health and the watermark's lag."""
    metrics.SOURCE_UP.set(int(reachable))
    if watermark > BEGINNING:
        metrics.WATERMARK_LAG_MS.set((now() - watermark) // MILLISECOND)
