"""Warns of fields that seem to mark deletes but are not read, so that those deletes would count as inserts.

A field is unread if no option names it. Such a field, with a name like `is_deleted`, is called an unread mark.

## Marks that are not read

A run warns of an unread field that seems to mark deletes, such as `is_deleted`, or `event_type` with the value
`order.deleted`, and names the option that would read it. Otherwise those deletes would count as inserts unnoticed. To
stay fast in JSON, the run examines only each batch's first event, and the next three whose text contains "delet", as in
"delete" or "deletion".
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sketchfit._base.jit import helper, kernel
from sketchfit._base.messages import Message, Option
from sketchfit._changes.envelopes import format_of
from sketchfit._changes.operations import is_operation
from sketchfit._events.dialects import ENVELOPES, MARKS
from sketchfit._events.spec import SIDES, EventSpec
from sketchfit._formats.json_events import parse_json
from sketchfit._formats.spans import Bytes, Spans
from sketchfit._values.faults import Fault, Faults
from sketchfit._values.paths import leaves, lookup
from sketchfit._values.text import MIXED, as_text

Warnings = dict[str, str]
"""The warning about each column."""

# The first three patterns match names as `_plain` gives them: of a flag such as `is_deleted`, of a field that surely
# holds operations, and of one that may, such as `status`. The fourth matches a value that means a delete.
_FLAG = re.compile(
    r"(?:deleted?|deletion|removed|tombstoned?|retracted|retraction|discarded)(?:at|on|date|time|timestamp|ts|utc|flag|ind|indicator|mark|marker|yn)*$"
    r"|^(?:isdel|del(?:flag|flg|ind|yn))$"
)
_OPERATION = re.compile(
    r"^(?:cdc|dml|row|change|header)?op(?:type|code)?$|(?:operation|action|change|changeoper|dml|cdc|rowkind)(?:type|code|flag)?$|^sign$|^mzdiff$"
)
_KIND = re.compile(r"(?:type|kind|event|eventname|status|state|method|verb|mode|op)$")
_DELETING = re.compile(r"(?:.*[._:\- ])?(?:del|deleted?|deletion|removed?|destroy(?:ed)?|tombstone|retract(?:ed)?)")
_WORD = tuple(b"delet")
_MOST_EVENTS = 3  # how many events of a batch are parsed because they hold "delet"


def may_hold_marks(name: str, spec: EventSpec) -> bool:
    """Whether a column is unread, and is named as if it could hold operations, such as `action` or `status`."""
    return _is_unread(name, spec) and bool(_OPERATION.search(plain := _plain(name)) or _KIND.search(plain))


def unread_marks_in_record(record: Any, spec: EventSpec) -> Warnings:
    """Looks for unread marks in one event, with all its fields."""
    if not isinstance(record, Mapping) or not spec.op_field:
        return {}
    if not spec.enveloped and (found := format_of([record])):
        template = "the events are {}, whose deletes count as inserts: pass {}"
        return {"envelope": Message(template, ENVELOPES[found].title, Option("format", found))}
    return unread_marks_in_columns({name: [value] for name, value in leaves(record)}, spec)


def unread_marks_in_records(records: Sequence[Any], spec: EventSpec) -> Warnings:
    """Looks for unread marks in events that all have the same fields."""
    records = [record for record in records if isinstance(record, Mapping) and record]
    watched = [name for record in records[:1] for name, _ in leaves(record) if may_hold_marks(name, spec)]
    columns = {name: [lookup(record, name) for record in records] for name in watched}
    return unread_marks_in_columns(columns, spec) | (unread_marks_in_record(records[0], spec) if records else {})


def unread_marks_in_columns(columns: Mapping[str, Iterable[Any]], spec: EventSpec) -> Warnings:
    """Looks for unread marks in columns. Each is given as a sample of its values, in a list or an Arrow array."""
    warnings = {}
    for name, values in columns.items():
        if _is_unread(name, spec) and (cure := _suggested_options(name, values, spec)):
            effect = "but is not read, so its rows count as inserts"
            warnings[name] = f"{name!r} looks like a mark of deletion, {effect}: " + cure
    return warnings


def unread_marks_in_json(events: Spans, spec: EventSpec) -> Warnings:
    """Looks for unread marks in the first event, and in the first few that hold "delet" in any case."""
    warnings: Warnings = {}
    event = 0
    for _ in range(1 + _MOST_EVENTS):
        if event >= len(events) or not spec.op_field:
            break
        with suppress(Fault):
            warnings |= unread_marks_in_record(parse_json(events[event]), spec)
        event = int(events.ends.searchsorted(_find_word(events.array[: events.ends[-1]], events.ends[event]), "right"))
    return warnings


def warm_up() -> None:
    """Compiles `_find_word` ahead of its first use, or loads it from Numba's cache."""
    unread_marks_in_json(Spans.of([b"{}"]), EventSpec(label="y"))


def _is_unread(name: str, spec: EventSpec) -> bool:
    """Whether no option reads a column. It is always False with `--op_field ''`, which turns these warnings off."""
    is_ours = name in spec.event_fields or name.partition(".")[0] in SIDES or (spec.enveloped and name in MARKS)
    return bool(spec.op_field) and not is_ours


def _suggested_options(name: str, values: Any, spec: EventSpec) -> str | None:
    """The options to suggest if a column's name or values seem to mark deletions, and otherwise None."""
    option, is_strict = None, bool(_OPERATION.search(plain := _plain(name)))
    if _FLAG.search(plain):
        option = Option("delete_when", shlex.quote(name))
    elif is_strict or _KIND.search(plain):
        if isinstance(values, pa.Array):
            values = values.flatten()[1] if values.type == MIXED else values
            values = (
                [] if pa.types.is_nested(values.type) else as_text(pc.unique(values)[:1000], name, Faults()).to_pylist()
            )
        words = sorted({str(value).strip() for value in values if value is not None} - {""})
        marks = ("d", "-d", "-1") if is_strict else ()
        deleting = next((word for word in words if _DELETING.fullmatch(word.lower()) or word.lower() in marks), None)
        telling = deleting or any(
            word.lower() == "insert" or (is_strict and word in ("I", "c", "+I")) for word in words
        )
        if telling and all(map(is_operation, words)) and not spec.enveloped:
            return Message("pass {}, or {op_field:''} if it is data", Option("op_field", shlex.quote(name)))
        option = Option("delete_when", shlex.quote(f"{name}={deleting}")) if deleting else None
    upsert = "" if spec.enveloped or spec.upsert else Message(" {upsert}, with the rows' {id_field}")
    return option and Message("pass {}{}, or {op_field:''} if it is data", option, upsert)


def _plain(name: str) -> str:
    """The last part of a dotted name, in lower case and with only its letters."""
    return re.sub(r"[^a-z]", "", name.rpartition(".")[2].lower())


@kernel
def _find_word(data: Bytes, at: int) -> int:
    """The index of the next "delet" in any case, or the end of the data.

    `bytes.find` would hold the GIL, and take a fifth of a parser's time.
    """
    # Each round tests 64 places for "d?l?t" without branching, so that the processor compares many at once.
    while at + 68 <= len(data):
        piece, found = data[at : at + 68], False
        for i in range(64):
            found |= (piece[i] | 32 == _WORD[0]) & (piece[i + 2] | 32 == _WORD[2]) & (piece[i + 4] | 32 == _WORD[4])
        for i in range(at, at + 64 * found):
            if _is_word(data, i):
                return i
        at += 64
    while at < len(data) and not _is_word(data, at):
        at += 1
    return at


@helper
def _is_word(data: Bytes, at: int) -> bool:
    """Whether "delet", in any case, starts at this index. Setting the bit 32 puts a letter into lower case."""
    place = 0
    while place < len(_WORD) and at + place < len(data) and data[at + place] | 32 == _WORD[place]:
        place += 1
    return place == len(_WORD)
