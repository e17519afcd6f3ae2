"""What a format's parser hands over."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._events.columns import Columns
from sketchfit._events.faults import Mask
from sketchfit._events.origins import Events

UNPARSED = ("bad_json", "bad_csv", "too_large", "too_deep")
"""Whatever fields the events with these faults yielded cannot be trusted."""


@dataclass
class Parsed:
    """Every array has one entry per event."""

    columns: Columns
    origin: Events
    places: NDArray[np.int64] | NDArray[np.uint64] | None = None
    """With `source`, the id of a row that has none of its own."""
    source: str = ""
    skipped: Mask | None = None
    times: NDArray[np.int64] | None = None
    """For events that name no time field; negative where unknown."""
    event_ids: NDArray[np.uint64] | None = None
    ops: NDArray[np.int8] | None = None
    """For a format that has its own way to name operations."""
    mirrors_table: bool = False
    """Whether every state of a row comes by, so that an old row which lacks a value was rejected in its time."""
    key_of: Callable[[int], Any] | None = None
    """The key of an event's message, as a value or as fields, or None."""
    tombstones: Mask | None = None
    """The messages that have no value."""
    offsets: NDArray[np.int64] | None = None
    """The events' order in a Kafka partition: see `stamps.py`."""
    sent: NDArray[np.int64] | None = None
    """When the changes were written, by their envelopes or by Kafka; negative where unknown."""
    is_unordered: bool = False
    """Whether the order in which they have come means nothing."""
    is_snapshot: bool = False
    """Whether its file is a table's snapshot."""
    export: str = ""
    """For a file: what it shares with the other parts that one job wrote."""
    tables: pa.Array | None = None
    """The name of each change's table."""
    commits: NDArray[np.int64] | None = None
    """The times of the commits; negative where unknown."""
    about: Callable[[Sequence[str]], Columns] | None = None
    """The named fields of the envelopes."""
    awaiting: Mask | None = None
    """The rows of a table whose label is still null."""
    left_out: Mapping[int, Sequence[str]] | None = None
    """The fields that an envelope's update lacks, by event."""
    advice: Mapping[int, str] | None = None
    """By event, what to do about a missing value, if its format knows the cause."""
    record_of: Callable[[int], Mapping[str, Any]] | None = None
    """A whole event, if its format can leave a field out."""
