"""Parses JSON events into columns."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.codes import RejectionCode
from sketchfit._base.messages import Message
from sketchfit._events.parsed import LazySequence
from sketchfit._formats import json_scan
from sketchfit._formats.json_scan import BOOLEAN, FLOAT, INTEGER, LONG_FLOAT, NESTED, TEXT
from sketchfit._formats.spans import Spans, number_array
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Fault, Faults
from sketchfit._values.limits import MAX_EVENT_BYTES, TOO_DEEP, TOO_LARGE
from sketchfit._values.paths import NOT_AN_OBJECT, lookup
from sketchfit._values.spelling import EXACT_INTEGERS
from sketchfit._values.text import as_text, column_of, mixed

_PROBLEMS: dict[int, tuple[RejectionCode, str]] = {
    json_scan.TOO_DEEP: TOO_DEEP,
    json_scan.TOO_LARGE: TOO_LARGE,
    json_scan.REPEATED: ("bad_json", "the event gives one field twice, so its value is ambiguous"),
}


def parse_json(data: bytes) -> Any:
    """Parses one event into Python values, or raises `Fault`."""
    if len(data) > MAX_EVENT_BYTES:
        raise Fault(*TOO_LARGE)
    try:
        try:
            return msgspec.json.decode(data)
        except ValueError:  # like `json_scan`, accept NaN, and bytes that are not UTF-8 in fields that are not read
            return json.loads(data.decode(errors="surrogateescape"))
    except RecursionError:
        raise Fault(*TOO_DEEP) from None
    except ValueError as error:
        hint = ": for Avro in Confluent's wire format, pass --schema_registry" if data.startswith(b"\0") else ""
        if not hint and data.decode(errors="replace").encode() != data:
            reason = Message("the event is not UTF-8, and so not JSON: for a file, pass {charset}, such as cp932")
            raise Fault("bad_json", reason) from None
        raise Fault("bad_json", f"the event is not JSON ({error}){hint}") from None


def _record_of(event: bytes) -> dict[str, Any]:
    """Parses an event into a dict, which is empty unless the event is a valid JSON object."""
    try:
        return record if isinstance(record := parse_json(event), dict) else {}
    except Fault:
        return {}


def json_records(events: Spans) -> Sequence[dict[str, Any]]:
    """The events as dicts, each of which is parsed only when it is asked for."""
    return LazySequence(len(events), lambda event: _record_of(events[event]))


class JsonParser:
    """Extracts a fixed list of fields from JSON events as Arrow columns."""

    def __init__(self, fields: Sequence[str]) -> None:
        self._fields = fields
        self._table = json_scan.path_table(fields)

    def parse(self, events: Spans) -> Columns:
        columns, data = Columns(len(events), {}), events.array
        kinds, cells, problems, seen = json_scan.scan(events, self._table, len(self._fields))
        for event in np.flatnonzero(problems).tolist():
            columns.faults.add(event, *(_PROBLEMS.get(problems[event]) or _why_malformed(events[event])))
        records: list[Any] = []  # the events as dicts, which are parsed only if a field holds an object or an array
        for field in np.flatnonzero(seen).tolist():
            name = self._fields[field]
            if not seen[field] & NESTED:
                columns.arrays[name] = _column(data, kinds[field], cells[field], int(seen[field]), name, columns.faults)
                continue
            # An object may be MongoDB's form of one value, such as {"$numberLong": "7"}. Slower code reads those.
            records = records or [_record_of(event) for event in events]
            columns.arrays[name] = column_of([lookup(record, name) for record in records], name, columns.faults)
        return columns


def _why_malformed(event: bytes) -> tuple[RejectionCode, str]:
    """The code and the reason for rejecting an event that the scanner found malformed."""
    try:
        parse_json(event)
    except Fault as fault:
        return fault.code, fault.reason
    return NOT_AN_OBJECT


def _column(
    data: NDArray[np.uint8], kinds: NDArray[np.uint8], cells: NDArray[np.int64], seen: int, name: str, faults: Faults
) -> pa.Array:
    """Builds one field's column from the output of `json_scan.scan`.

    `kinds` and `cells` hold each event's type and value. `seen` is the bitwise union of the kinds.
    """
    if seen == INTEGER:
        return number_array(cells, kinds != 0)
    texts = [as_text(json_scan.gather(data, cells, kinds == TEXT), name, faults)] if seen & TEXT else []
    if seen == TEXT:
        return texts[0]

    numbers, is_number = cells.view(np.float64), (kinds & (FLOAT | LONG_FLOAT)) != 0
    if seen & LONG_FLOAT:
        long = np.flatnonzero(kinds == LONG_FLOAT)
        spelt = json_scan.gather(data, cells[long], np.ones(len(long), dtype=np.bool_))
        numbers[long] = spelt.view(pa.string()).cast(pa.float64()).to_numpy()
    if seen & INTEGER:
        exact = (kinds == INTEGER) & (np.abs(cells) < EXACT_INTEGERS)
        numbers, is_number = np.where(exact, cells, numbers), is_number | exact
        if (large := (kinds == INTEGER) & ~exact).any():
            texts.append(number_array(cells, large).cast(pa.string()))
    if seen & BOOLEAN:
        booleans = pa.array(cells == 1, mask=kinds != BOOLEAN)
        if seen == BOOLEAN:
            return booleans
        texts.append(booleans.cast(pa.string()))
    column = number_array(numbers, is_number)
    return mixed(column, pc.coalesce(*texts)) if texts else column
