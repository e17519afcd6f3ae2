"""What a format's parser hands over: the events' fields as columns, and where they came from.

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
"""Whatever fields the events with these faults yielded cannot be trusted."""


class LazySequence(Sequence[Any]):
    """A value for each event, which is worked out only when it is asked for, since few are."""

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
    """Together with its place, this is the id of a row that has none of its own."""
    is_ordered: bool = True
    """Whether the order in which the events have come means anything."""
    is_snapshot: bool = False
    """Whether the file is a table's snapshot."""
    export: str = ""
    """What a file shares with the other parts that one job wrote."""
    is_collection: bool = False
    """Whether the events are of a Beam job's PCollection, whose batches come in any order and to any worker."""

    @property
    def disorder(self) -> str:
        """Why the events may be read out of order, or "" if they cannot."""
        return (
            "a PCollection keeps no order" if self.is_collection else "Pub/Sub keeps no order" * (not self.is_ordered)
        )


@dataclass(frozen=True)
class MessageMetadata:
    """What the messages tell beside their events' fields. A file of plain rows has none of it."""

    skipped: Mask | None = None
    """The messages that change nothing."""
    tombstones: Mask | None = None
    """The messages that have no value."""
    times: NDArray[np.int64] | None = None
    """The events' times, for a run that names no time field."""
    sent: NDArray[np.int64] | None = None
    """When the changes were written, as their envelopes or Kafka tell it."""
    keys: Sequence[Any] | None = None
    """Each message's key, as a value or as fields, or None."""
    offsets: NDArray[np.int64] | None = None
    """The events' order in a Kafka partition, as the beginning of their stamps."""
    awaiting: Mask | None = None
    """The rows of a database's table whose label is still null."""


@dataclass(frozen=True)
class EnvelopeMetadata:
    """What the envelopes of a database's changes tell beside their rows."""

    payloads: Sequence[Any]
    ops: NDArray[np.int8]
    event_ids: NDArray[np.uint64]
    tables: pa.Array
    commit_times: NDArray[np.int64]
    left_out: Mapping[int, Sequence[str]]
    """The fields that an update lacks, by event."""
    advice: Mapping[int, str]
    """What to do about an event's missing value, where the envelope shows its cause."""


@dataclass(frozen=True)
class Parsed:
    columns: Columns
    origin: EventOrigin
    places: NDArray[np.int64] | NDArray[np.uint64] | None = None
    """Each event's place in its source, such as its line."""
    records: Sequence[Mapping[str, Any]] | None = None
    """The whole events, if their format can leave a field out. Columns do not tell that from a null."""
    source: InputSource = field(default_factory=InputSource)
    messages: MessageMetadata = field(default_factory=MessageMetadata)
    envelopes: EnvelopeMetadata | None = None
