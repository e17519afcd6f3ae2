"""The output of decoding: batches of events as columns, and the events that were rejected."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.calendars import same_days
from sketchfit._base.codes import RejectionCode
from sketchfit._base.errors import OptionError
from sketchfit._base.messages import Option
from sketchfit._base.times import BEGINNING
from sketchfit._sketch.ids import ids_among_keys
from sketchfit._sketch.rows import Rows, Selection


class Place(NamedTuple):
    """The key and time of an event, which decide its model. Each is None in a run that has no such field."""

    key: str | None
    time: int | None


class RejectedCount(NamedTuple):
    """A change to a window's count of rejected events. A successful replay takes one back with `events=-1`."""

    place: Place
    code: str
    events: int = 1


@dataclass(frozen=True, slots=True)
class Rejection:
    """One event that reached no sketch: a line under `rejected/`."""

    source: str
    """A file's path, or a topic and partition."""
    position: dict[str, int | str]
    """The event's position in the source, such as `{"line": 7}` or `{"offset": 1200}`."""
    code: str
    """The kind of fault, such as `missing_value` or `late`."""
    reason: str
    """A sentence that names the field, the value and, where there is one, the option that would fix the fault."""
    event: Any
    """The whole event as a JSON value: its text, its fields, or `{"base64": ...}` for other bytes."""
    message_time: int | None = None
    """The message's own timestamp, if the event came from a topic that gave one."""
    counted_at: Place | None = None
    """The key and time under which the rejection is counted, or None if they could not be read."""


def count_rejected(rejections: Iterable[Rejection], events: int = 1) -> list[RejectedCount]:
    """A count of `events` for each rejection whose key and time are known."""
    return [RejectedCount(each.counted_at, each.code, events) for each in rejections if each.counted_at]


class Origin(Protocol):
    """The raw input of a batch, kept for as long as its events can still be rejected. It must be picklable."""

    def rejection(self, event: int, code: RejectionCode, reason: str) -> Rejection:
        """Builds the rejection of the event with this index."""


EXPORT_SENT_AT = 1
"""The stand-in for `Versioning.sent` in rows from a dump of a whole table, which do not say when they were sent.

It is so early that every change counts as sent after the dump, even if it arrives first.
"""


@dataclass(frozen=True, slots=True, eq=False)
class Versioning:
    """What `--upsert` needs to know of each row of a batch, beside its values, to apply it in the right order."""

    stamps: NDArray[np.int64]
    """The integers that order the changes of one row. See `_changes/upsert/stamps.py`."""
    sent: NDArray[np.int64]
    """The time at which the change was sent, or 0 if that is not known."""
    marks: NDArray[np.int16]
    """Bit flags that say, for example, whether the change is an update, or has left values out.

    `_changes/upsert/version_kinds.py` defines them.
    """
    partials: NDArray[np.object_] | None
    """A `PartialRow` for each row that lacks a value, and None for the others. It is None if all are whole."""

    def __getitem__(self, chosen: Selection) -> Versioning:
        partials = None if self.partials is None else self.partials[chosen]
        return Versioning(self.stamps[chosen], self.sent[chosen], self.marks[chosen], partials)


@dataclass(frozen=True, slots=True, eq=False)
class EventBatch:
    """Events in source order, as the rows that they change. Every array has one entry per row."""

    rows: Rows
    events: NDArray[np.int32]
    """Which event of the origin each row came from. An update's two rows are adjacent and share a number."""
    times: NDArray[np.int64] | None = None
    """Each row's time, in microseconds since the epoch."""
    key_codes: NDArray[np.int32] | None = None
    """Each row's key, as an index into `keys`."""
    keys: Sequence[str] = ()
    event_ids: NDArray[np.uint64] | None = None
    """A hash that the event's duplicates share, or 0 for an event that has no id."""
    origin: Origin | None = None
    own_times: NDArray[np.int64] | None = None
    """The times as they were read, if some in `times` have been moved to a window that is still open."""
    rejected: Sequence[RejectedCount] = ()
    """The events of the same input that were rejected. Selecting rows from the batch drops them."""
    behind: bool = False
    """Whether the source has a large backlog that is still to be read."""
    opening: bool = False
    """Whether the batch is part of the backlog that a run reads before it first catches up."""
    versioning: Versioning | None = None
    watermark: int = BEGINNING
    """The watermark of the stream's reader when it made the batch."""
    dates_in: str | None = None
    """The time zone at whose midnight the times were placed, if they are dates without a time of day.

    In a user's Beam job, events are decoded before the step that defines the windows. That step then calls
    `on_calendar`, to move the dates to the windows' zone.
    """

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Selection) -> EventBatch:
        return replace(
            self,
            rows=self.rows[chosen],
            events=self.events[chosen],
            times=None if self.times is None else self.times[chosen],
            key_codes=None if self.key_codes is None else self.key_codes[chosen],
            event_ids=None if self.event_ids is None else self.event_ids[chosen],
            own_times=None if self.own_times is None else self.own_times[chosen],
            versioning=None if self.versioning is None else self.versioning[chosen],
            rejected=(),
        )

    @property
    def is_empty(self) -> bool:
        return not len(self) and not self.rejected

    def on_calendar(self, zone: str) -> EventBatch:
        """Moves the batch's dates from midnight in `dates_in` to midnight in `zone`."""
        if self.dates_in is None or self.dates_in == zone or self.times is None:
            return self
        if self.versioning:
            cure = Option("date_timezone", zone)
            raise OptionError.of("with {upsert}, dates must be read in the windows' zone: give the spec {}", cure)
        counted = same_days(np.array([each.place.time for each in self.rejected], np.int64), self.dates_in, zone)
        rejected = [
            each._replace(place=Place(each.place.key, time))
            for each, time in zip(self.rejected, counted.tolist(), strict=True)
        ]
        return replace(self, times=same_days(self.times, self.dates_in, zone), rejected=rejected, dates_in=zone)

    def with_all_keys(self) -> EventBatch:
        """Adds a copy of each row under the key None, whose model is fitted to the rows of all keys together.

        The copies do not count as events.
        """
        rejected = [*self.rejected, *(each._replace(place=Place(None, each.place.time)) for each in self.rejected)]
        if self.key_codes is None or not len(self):
            return replace(self, rejected=rejected)
        copies = replace(self.rows, ids=ids_among_keys(self.rows.ids, self.keys, self.key_codes))
        codes, events = np.full(len(self), len(self.keys), np.int32), np.full(len(self), self.events[-1])
        return EventBatch(
            Rows.concatenate([self.rows, copies]),
            np.append(self.events, events),
            None if self.times is None else np.tile(self.times, 2),
            np.append(self.key_codes, codes),
            cast(list[str], [*self.keys, None]),
            rejected=rejected,
            behind=self.behind,
            opening=self.opening,
        )

    def place_of(self, row: int) -> Place:
        key = None if self.key_codes is None else self.keys[self.key_codes[row]]
        return Place(key, None if self.times is None else int(self.times[row]))

    def first_rows(self) -> NDArray[np.bool_]:
        """A mask of each event's first row. Only an update has a second."""
        first = np.ones(len(self), dtype=np.bool_)
        first[1:] = self.events[1:] != self.events[:-1]
        return first

    @property
    def event_count(self) -> int:
        return int(np.count_nonzero(self.first_rows()))


def concatenate(parts: Sequence[EventBatch]) -> EventBatch:
    """Joins the rows, times, keys and rejected counts of batches.

    Events keep their numbers, and lose their ids and origin.
    """
    times = [part.times for part in parts if part.times is not None]
    codes: dict[str, int] = {}
    key_codes = [
        np.array([codes.setdefault(key, len(codes)) for key in part.keys], dtype=np.int32)[part.key_codes]
        for part in parts
        if part.key_codes is not None
    ]
    return EventBatch(
        Rows.concatenate([part.rows for part in parts]),
        np.concatenate([part.events for part in parts]),
        np.concatenate(times) if times else None,
        np.concatenate(key_codes) if key_codes else None,
        list(codes),
        rejected=[count for part in parts for count in part.rejected],
        behind=parts[-1].behind,
        opening=any(part.opening for part in parts),
    )


@dataclass(frozen=True, slots=True)
class Decoded:
    """The result of decoding some input, in which `read == batch.event_count + len(rejections) + skipped`."""

    batch: EventBatch
    read: int
    rejections: Sequence[Rejection] = ()
    skipped: int = 0
    """How many messages changed nothing by design, such as heartbeats."""
    warnings: dict[str, str] = field(default_factory=dict)
    """Warnings about the input, by their codes. Each is logged once."""


@dataclass(frozen=True, slots=True)
class Messages:
    """Raw messages from one partition of a topic, in order."""

    source: str
    values: Sequence[bytes | None]
    positions: Sequence[int] | Sequence[str]
    """Kafka offsets or Pub/Sub message ids. All are empty texts if a Beam job's source has told neither."""
    times: NDArray[np.int64] | None = None
    """The messages' own times in microseconds, used where the events name no time field; negative if unknown."""
    numbers: NDArray[np.int64] | None = None
    """Each event's place in its message, from 1, or 0 for a whole message. It is None until messages are unpacked."""
    keys: Sequence[bytes | None] | None = None
    """The Kafka message keys, if the run needs them."""
