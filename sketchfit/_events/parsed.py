"""What a format's parser hands over."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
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
    stamps: NDArray[np.int64] | None = None
    """The events' order in a partition: see `upserts.py`."""
