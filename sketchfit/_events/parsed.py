"""The output of a format's parser: the events' fields as columns, and where the events came from.

Every array here has one entry for each event. A time is in microseconds, and negative where it is unknown.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._events.origins import EventOrigin
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Mask

UNPARSED = ("bad_json", "bad_csv", "too_large", "too_deep")
"""The rejection codes of events that could not be parsed. Any fields that they yielded cannot be trusted."""


class LazySequence(Sequence[Any]):
    """A sequence with a value for each event, computed only on request because few are ever needed."""

    def __init__(self, size: int, value_of: Callable[[int], Any]) -> None:
        self._size, self._value_of = size, value_of

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, event: Any) -> Any:
        return self._value_of(event)


@dataclass(frozen=True)
class InputSource:
    """The file or the partition that all of the events share."""

    name: str = ""
    """The source's name. A row without an id gets one from this name and its position."""
    is_ordered: bool = True
    """Whether the order in which the events have come means anything."""
    is_snapshot: bool = False
    """Whether the file is a full copy of a table, and not a list of its changes."""
    export: str = ""
    """A name that the file shares with the other files that the same job wrote."""
    is_collection: bool = False
    """Whether the events come from a Beam PCollection, whose batches arrive in any order and at any worker."""

    @property
    def disorder(self) -> str:
        """Why the events may be read out of order, or "" if they cannot."""
        return (
            "a PCollection keeps no order" if self.is_collection else "Pub/Sub keeps no order" * (not self.is_ordered)
        )


@dataclass(frozen=True)
class MessageMetadata:
    """What is known about each message apart from its event's fields. A file of plain rows has none of it."""

    skipped: Mask | None = None
    """The messages that change nothing."""
    tombstones: Mask | None = None
    """The messages that have no value."""
    times: NDArray[np.int64] | None = None
    """The events' times, for a run that names no time field."""
    sent: NDArray[np.int64] | None = None
    """The time at which each change was written, according to its envelope or to Kafka."""
    keys: Sequence[Any] | None = None
    """Each message's key, as a value or as fields, or None."""
    offsets: NDArray[np.int64] | None = None
    """Each event's position in its Kafka partition, from which `--upsert` orders the versions of a row."""
    awaiting: Mask | None = None
    """The events whose row, in a database's table, has no label yet."""


@dataclass(frozen=True)
class EnvelopeMetadata:
    """The metadata in envelopes, which are the messages in which tools such as Debezium wrap a changed row."""

    payloads: Sequence[Any]
    """The parsed messages."""
    ops: NDArray[np.int8]
    """The operations, as the numbers in `_changes/operations.py`."""
    event_ids: NDArray[np.uint64]
    tables: pa.Array
    commit_times: NDArray[np.int64]
    left_out: Mapping[int, Sequence[str]]
    """The fields that an update lacks, by event."""
    advice: Mapping[int, str]
    """Advice for the user, by event, where the envelope shows why a value is missing."""


@dataclass(frozen=True)
class Parsed:
    """A batch of parsed events, whose values have not been checked yet."""

    columns: Columns
    origin: EventOrigin
    places: NDArray[np.int64] | NDArray[np.uint64] | None = None
    """Each event's place in its source, such as its line."""
    records: Sequence[Mapping[str, Any]] | None = None
    """The whole events, if their format can leave a field out. Columns cannot tell an absent field from a null."""
    source: InputSource = field(default_factory=InputSource)
    messages: MessageMetadata = field(default_factory=MessageMetadata)
    envelopes: EnvelopeMetadata | None = None
