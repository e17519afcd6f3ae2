"""Defines origins, which keep a batch's raw input so that a rejection can give its event's position and contents."""

from __future__ import annotations

import base64
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sketchfit._base.codes import RejectionCode
from sketchfit._events.batch import Messages, Rejection
from sketchfit._values.faults import Fault
from sketchfit._values.limits import MAX_NESTING
from sketchfit._values.spelling import text_of
from sketchfit._values.text import python_values

EventPosition = dict[str, int | str]


class EventOrigin(ABC):
    """The base class of origins. It fetches many events at once, which is much cheaper for columnar input."""

    source: str

    @abstractmethod
    def position(self, event: int) -> EventPosition:
        """The position in the source of the event with this index."""

    @abstractmethod
    def fetch(self, events: list[int]) -> Sequence[Any]:
        """The raw events with these indexes."""

    def message_time(self, event: int) -> int | None:
        """The timestamp of the event's message, if it has one."""
        return None

    def rejections(self, faults: Sequence[tuple[int, RejectionCode, str]]) -> list[Rejection]:
        """Builds a rejection for each fault, which is an event's index, a code and a reason."""
        wholes = self.fetch([event for event, _, _ in faults]) if faults else ()
        return [
            Rejection(self.source, self.position(event), code, reason, json_value(whole), self.message_time(event))
            for (event, code, reason), whole in zip(faults, wholes, strict=True)
        ]

    def rejection(self, event: int, code: RejectionCode, reason: str) -> Rejection:
        return self.rejections([(int(event), code, reason)])[0]


@dataclass
class MessageOrigin(EventOrigin):
    """The origin of events that came as the messages of a topic."""

    source: str
    messages: Messages

    def position(self, event: int) -> EventPosition:
        position = self.messages.positions[event]
        message: EventPosition = {"message_id": position} if isinstance(position, str) else {"offset": int(position)}
        message = {} if position == "" else message
        number = 0 if self.messages.numbers is None else int(self.messages.numbers[event])
        if self.messages.keys and (key := self.messages.keys[event]) is not None:
            message["key"] = key.decode(errors="backslashreplace")
        return message | {"event": number} if number > 0 else message

    def fetch(self, events: list[int]) -> Sequence[Any]:
        return [self.messages.values[event] for event in events]

    def message_time(self, event: int) -> int | None:
        times = self.messages.times
        return None if times is None or times[event] < 0 else int(times[event])


@dataclass
class RecordOrigin(EventOrigin):
    """The origin of records in memory or of a table's rows. Positions count from 1, as lines do."""

    source: str
    records: Any
    """A sequence of dicts, a DataFrame, or anything whose `take` gives an Arrow table."""
    rows_before: int = 0
    """How many rows of the source come before these."""

    def position(self, event: int) -> EventPosition:
        return {"row": self.rows_before + event + 1}

    def fetch(self, events: list[int]) -> Sequence[Any]:
        if hasattr(self.records, "iloc"):
            return self.records.iloc[events].to_dict("records")
        if isinstance(self.records, Sequence):
            return [self.records[event] for event in events]
        return arrow_records(take(self.records, events))


def take(table: Any, rows: list[int]) -> pa.Table | pa.RecordBatch:
    """Selects rows of an Arrow table, even one with view types, which Arrow's own `take` refuses."""
    try:
        return table.take(rows)
    except pa.ArrowNotImplementedError:  # for the view types
        return pa.concat_tables(pa.table(table.slice(row, 1)) for row in rows)


def arrow_records(table: pa.Table | pa.RecordBatch, decimals_as_text: bool = False) -> list[dict[str, Any]]:
    """Converts an Arrow table to one dict of Python values for each row."""
    arrays = [array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array for array in table.columns]
    names, columns = table.schema.names, (python_values(array, decimals_as_text) for array in arrays)
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def json_value(value: Any, depth: int = 0) -> Any:
    """Converts any value to a form that strict JSON can hold."""
    if value is None or isinstance(value, bool | str) or (isinstance(value, int) and value.bit_length() < 4096):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return {"base64": base64.b64encode(value).decode()}
    if depth > MAX_NESTING:
        return "..."
    if isinstance(value, Mapping):
        return {str(name): json_value(inner, depth + 1) for name, inner in value.items()}
    if isinstance(value, Sequence):
        return [json_value(inner, depth + 1) for inner in value]
    try:
        return text_of(value)
    except Fault:
        return str(value)
