"""What decoders produce: columnar batches of events, and the events that they refuse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sketchfit._sketch.rows import Rows, Selection


@dataclass(frozen=True, slots=True)
class Rejection:
    """One event that reached no sketch: a line under `rejected/`."""

    source: str
    """A file's path, or a topic and partition."""
    position: dict[str, int | str]
    """Where in the source, such as `{"line": 7}` or `{"offset": 1200}`."""
    code: str
    """The kind of fault, such as `missing_value` or `late`."""
    reason: str
    """A sentence that names the field, the value and, where there is one, the option that settles it."""
    event: Any
    """The whole event as a JSON value: its text, its fields, or `{"base64": ...}` for other bytes."""


class Origin(Protocol):
    """The input behind a batch, kept for as long as its events can still be rejected. It pickles."""

    def rejection(self, event: int, code: str, reason: str) -> Rejection: ...


@dataclass(frozen=True, slots=True, eq=False)
class EventBatch:
    """Events in source order, as the rows that they change. Every array has one entry per row."""

    rows: Rows
    events: NDArray[np.int32]
    """Which event of the origin each row came from. An update's two rows are adjacent and share a number."""
    times: NDArray[np.int64] | None = None
    """Microseconds since the epoch."""
    key_codes: NDArray[np.int32] | None = None
    """Indexes into `keys`."""
    keys: Sequence[str] = ()
    event_ids: NDArray[np.uint64] | None = None
    """A hash that the event's duplicates share, or 0 for an event that has none."""
    origin: Origin | None = None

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
        )

    def first_rows(self) -> NDArray[np.bool_]:
        """Marks one row of each event."""
        first = np.ones(len(self), dtype=np.bool_)
        first[1:] = self.events[1:] != self.events[:-1]
        return first

    @property
    def event_count(self) -> int:
        return int(np.count_nonzero(self.first_rows()))


@dataclass(frozen=True, slots=True)
class Decoded:
    """A decoder's account of some input: `read == batch.event_count + len(rejections) + skipped`."""

    batch: EventBatch
    read: int
    rejections: Sequence[Rejection] = ()
    skipped: int = 0
    """Messages that change nothing by design, such as tombstones."""
    warnings: dict[str, str] = field(default_factory=dict)
    """Messages by code, about input that was accepted or refused but deserves a look. Each is logged once."""


@dataclass(frozen=True, slots=True)
class Messages:
    """Raw messages from one partition of a topic, in order."""

    source: str
    values: Sequence[bytes | None]
    positions: Sequence[int] | Sequence[str]
    """Kafka offsets or Pub/Sub message ids."""
    times: NDArray[np.int64] | None = None
    """The messages' own times in microseconds, used where the events name no time field; negative if unknown."""
