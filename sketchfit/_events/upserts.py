"""Events for `--upsert`, as rows that `_upsert` has yet to turn into deletes and inserts.

A row's sign says what it does to the row with its id: INSERT replaces it, and DELETE removes it and has no values.

A row's stamp is three integers: a lane, and two that give its order within that lane. A lane is a partition, or 0 for
`--sequence_field`. Rows of different lanes, and rows with equal stamps, count in the order in which they arrive.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._events.batch import EventBatch, concatenate
from sketchfit._events.columns import Columns, from_records
from sketchfit._events.faults import Fault, Faults, Mask, listing, quote
from sketchfit._events.operations import REPLACE, TRUNCATE, UPDATE
from sketchfit._events.parsed import UNPARSED, Parsed
from sketchfit._events.paths import lookup
from sketchfit._events.rows import ids_of, read_rows
from sketchfit._events.spec import EventSpec
from sketchfit._events.values.spelling import MISSING_MARKS, PLAIN
from sketchfit._events.values.text import as_text, parse_distinct
from sketchfit._events.values.times import LATEST, TimeReader
from sketchfit._sketch.rows import ADD, DELETE, INSERT, Rows

VOID = 2
"""Removes the row too, but is no event of its own: the row's next version was rejected, or has another id."""
CLEAR = 3
"""Removes every row."""
NO_TIME = LATEST
"""That of a removal, until its row has been looked up."""

Ids = NDArray[np.uint64]

_MEANINGLESS = (*UNPARSED, "not_an_object", "bad_avro", "bad_change", "bad_op")
_ORDER = np.dtype([("whole", np.int64), ("fraction", np.int64)])
_FRACTIONS = 10**9
_WAL_POSITION = re.compile(r"([0-7]?[0-9A-F]{1,7})/([0-9A-F]{1,8})")  # as PostgreSQL prints one


def read_upserts(parsed: Parsed, ops: NDArray[np.int8], skipped: Mask, spec: EventSpec) -> EventBatch:
    """Rejected events keep their rows, for the caller to drop, and gain a VOID."""
    columns, faults = parsed.columns, parsed.columns.faults
    tombstones = np.zeros(columns.size, np.bool_) if parsed.tombstones is None else parsed.tombstones
    ops = np.where(ops == REPLACE, INSERT, ops)
    faults.add_where(ops == ADD, "bad_op", "with --upsert an event holds the whole row, and cannot add to one")
    own = replace(columns, faults=Faults())
    (ids, old_ids), stamps = _ids(own, parsed, ops, spec), _stamps(own, parsed, tombstones | (ops == TRUNCATE), spec)
    addressed = ~(skipped | own.faults.mask(columns.size))
    addressed[[event for event, code, _ in faults if code in _MEANINGLESS]] = False
    faults.adopt(own.faults, range(columns.size))

    parts = []
    for op, prefix in ((INSERT, ""), (UPDATE, "after.")):
        part = columns.select(events := np.flatnonzero(ops == op), prefix)
        parts.append(read_rows(part, events.astype(np.int32), np.full(len(events), INSERT, np.int8), ids[events], spec))
        faults.adopt(part.faults, events, "in the update's 'after', " * bool(prefix))
    puts, sent = (ops == INSERT) | (ops == UPDATE), parsed.times if spec.time_field is None else None
    if sent is not None:
        faults.add_where(puts & (sent < 0), "missing_value", "the message has no time: pass --time_field")
    removals = [
        (addressed & (old_ids != ids), old_ids, VOID),
        (addressed & puts & faults.mask(columns.size), ids, VOID),
        (ops == DELETE, ids, DELETE),
        (ops == TRUNCATE, ids, CLEAR),
    ]
    batch = concatenate([*(_without_values(*each, like=parts[0]) for each in removals), *parts])
    batch = batch[np.argsort(batch.events, kind="stable")]
    times = batch.times if sent is None else np.where(sent < 0, NO_TIME, sent)[batch.events]
    return replace(batch, times=times, stamps=stamps[batch.events])


def _without_values(chosen: Mask, ids: Ids, sign: int, like: EventBatch) -> EventBatch:
    count = len(events := np.flatnonzero(chosen))
    zeros, features = np.zeros(count), np.zeros((count, like.rows.features.shape[1]))
    rows = Rows(
        ids[events], np.full(count, sign, np.int8), features, zeros, None if like.rows.weights is None else zeros
    )
    times = None if like.times is None else np.full(count, NO_TIME)
    return EventBatch(
        rows, events.astype(np.int32), times, None if like.key_codes is None else np.zeros(count, np.int32), [""]
    )


def _ids(columns: Columns, parsed: Parsed, ops: NDArray[np.int8], spec: EventSpec) -> tuple[Ids, Ids]:
    """Each event's id, and the id that its row had before."""
    ids, missing = ids_of(columns, spec.id_names)
    updates = np.flatnonzero(ops == UPDATE)
    ids[updates], missing[updates] = ids_of(new := columns.select(updates, "after."), spec.id_names)
    columns.faults.adopt(new.faults, updates)
    if parsed.key_of:
        _compare_keys(ids, np.flatnonzero(~missing)[:1], parsed, spec)
        keyed = np.flatnonzero(missing)
        ids[keyed], missing[keyed] = _ids_of_keys([*map(parsed.key_of, keyed.tolist())], spec)
    where = " or ".join([listing(spec.id_names)] * bool(spec.id_names) + ["the message's key"] * bool(parsed.key_of))
    reason = f"--upsert finds no id in {where or 'the event'}: name the row's id with --id_field"
    columns.faults.add_where(missing & (ops != TRUNCATE), "missing_id", reason)
    old_ids, (before, unknown) = ids.copy(), ids_of(columns.select(updates, "before."), spec.id_names)
    old_ids[updates[~unknown]] = before[~unknown]
    return ids, old_ids


def _ids_of_keys(keys: list[Any], spec: EventSpec) -> tuple[Ids, Mask]:
    """A key with fields gives those of `--id_field`, or else all."""
    names = spec.id_names if spec.id_field else ()
    parts = [
        ([lookup(key, name) for name in names] or [*key.values()]) if isinstance(key, dict) else [key] for key in keys
    ]
    ids, missing = np.zeros(len(keys), np.uint64), np.ones(len(keys), np.bool_)
    for width in {len(names)} if names else set(map(len, parts)):
        places, fields = [place for place, each in enumerate(parts) if len(each) == width], [*map(str, range(width))]
        columns = from_records([dict(zip(fields, parts[place], strict=True)) for place in places], fields)
        ids[places], lacking = ids_of(columns, fields)
        missing[places] = lacking | columns.faults.mask(len(places))
    return ids, missing


def _compare_keys(ids: Ids, some: NDArray[np.intp], parsed: Parsed, spec: EventSpec) -> None:
    for event in some.tolist():
        if (
            parsed.key_of
            and (key := parsed.key_of(event)) is not None
            and _ids_of_keys([key], spec)[0][0] != ids[event]
        ):
            parsed.columns.faults.warnings["key_is_no_id"] = (
                f"a message's key, {quote(key)}, is not its row's {listing(spec.id_names)}, so a tombstone would miss "
                "its row: if the keys identify the rows, pass --id_field ''"
            )


def _stamps(columns: Columns, parsed: Parsed, excused: Mask, spec: EventSpec) -> NDArray[np.int64]:
    """`excused` marks the events that need no sequence. They get a lane of their own, so they always count."""
    stamps = np.zeros((columns.size, 3), np.int64)
    if (name := spec.sequence_field) is None:
        return stamps if parsed.stamps is None else parsed.stamps
    if pa.types.is_signed_integer((column := columns[name]).type):
        stamps[:, 1], missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy(zero_copy_only=False)
    else:
        times, texts = (
            TimeReader(format=spec.time_format, timezone=spec.timezone),
            as_text(column, name, columns.faults),
        )
        orders, missing = parse_distinct(texts, lambda text: _order(text.strip(), times), _ORDER, name, columns.faults)
        stamps[:, 1], stamps[:, 2] = orders["whole"], orders["fraction"]
    stamps[missing, 0] = -1
    columns.faults.add_where(missing & ~excused, "missing_value", f"the sequence {name!r} is missing")
    return stamps


def _order(text: str, times: TimeReader) -> tuple[int, int] | None:
    """A time counts as its seconds since the epoch."""
    if text.lower() in MISSING_MARKS:
        return None
    if found := _WAL_POSITION.fullmatch(text):
        return int(found[1], 16) << 32 | int(found[2], 16), 0
    if re.fullmatch(PLAIN, text):
        if len(text) > 40 or not abs(number := int(text) if text.lstrip("+-").isdigit() else float(text)) < 2**63:
            raise Fault("out_of_range", "which is too large for a sequence: use a time, or an integer of 64 bits")
        return math.floor(number), round(number % 1 * _FRACTIONS)
    try:
        micros = times.parse(text)
    except Fault:
        micros = replace(times, format=None).parse(text)  # --time_format may be for --time_field alone
    assert micros is not None
    return micros // 10**6, micros % 10**6 * _FRACTIONS // 10**6
