"""Finds where a file keeps the fields that a model reads, so that the model's SQL can read a table like that file."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from sketchfit._events.names import plain_name
from sketchfit._events.spec import EventSpec, fields_in
from sketchfit._formats.files.first_records import first_records
from sketchfit._input.files.splits import Split
from sketchfit._values.faults import Fault
from sketchfit._values.paths import WRAPPERS, cuts, place_of
from sketchfit._values.spelling import MISSING_MARKS, text_of
from sketchfit._values.time_text import NANOSECONDS, TimeParser

_RECORDS = 100  # how many records of the first file are inspected


def columns_in(splits: Sequence[Split], spec: EventSpec) -> dict[str, dict[str, Any]]:
    """Describes each field that SQL cannot simply read from a column of its own name, judging by the first file.

    A description may have a `path` to the value, the decimal mark of numbers that are stored as `text`, and the form of
    a `time`. The result is the `columns` of a snapshot, in docs/reference/snapshots.md.
    """
    if (split := next(iter(splits), None)) is None:
        return {}
    encoding, records = spec.feature_encoding, [*first_records(split.reader, _RECORDS)]
    partitions = {plain_name(name): name for name, _ in split.reader.file.partitions}
    columns: dict[str, dict[str, Any]] = {}
    plain = {name for factor in encoding.factors for name in factor.sources}
    plain.update(key_parts := fields_in(spec.key_field))
    clocks = {name for factor in encoding.factors for name in factor.clocks}
    for field in (*encoding.fields, *filter(None, [spec.key_field]), *key_parts):
        name = split.aliases.get(field, field)
        found = [each for record in records if (each := _steps(record, name))]
        path = found[0][0] if found else [partitions.get(plain_name(field), name)]
        about: dict[str, Any] = {"path": path} if path != [field] or (found and field not in plain) else {}
        if field in encoding.fields and field not in encoding.levels:
            texts = {value.strip().lower() for _, value in found if isinstance(value, str)}
            if split.decimal == "comma" or (texts - {""}) & MISSING_MARKS:
                about["text"] = "comma" if split.decimal == "comma" else "point"
        if field in clocks and (times := [value for _, value in found if value not in (None, "")]):
            about = {name: value for name, value in about.items() if name != "text"} | {
                "time": _kind_of_time(times[0], spec)
            }
        columns |= {field: about} if about else {}
    return columns


def _kind_of_time(value: Any, spec: EventSpec) -> str:
    """How a time is written: "zoned", "local", the unit of an epoch number, or "other"."""
    text = text_of(value) or ""
    with suppress(ValueError, Fault):
        if text[4:5] == "-":
            return "zoned" if dt.datetime.fromisoformat(text).tzinfo else "local"
        if spec.time_format is None and spec.time_unit not in ("d", "excel"):
            nanoseconds = 1000 * (TimeParser(spec.time_unit).parse(text) or 0) / (float(text) or 1)
            return min(NANOSECONDS, key=lambda unit: abs(NANOSECONDS[unit] - nanoseconds))
    return "other"


def _steps(value: Any, path: str) -> tuple[list[str | int], Any] | None:
    """Follows a dotted path into a record. Returns the names and list indexes on the way and the value, or None."""
    for head, rest in ((path, None), *cuts(path)):
        step: str | int = head
        if isinstance(value, list) and 0 <= place_of(head) < len(value):
            inner = value[step := int(head)]
        elif isinstance(value, Mapping) and head in value:
            inner = value[head]
        else:
            continue
        if rest is None:
            wrapper = [*inner] if isinstance(inner, Mapping) and len(inner) == 1 and {*inner} <= {*WRAPPERS} else []
            return [step, *wrapper], inner
        if found := _steps(inner, rest):
            return [step, *found[0]], found[1]
    return None
