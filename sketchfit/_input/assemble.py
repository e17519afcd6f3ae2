"""Turns parsed columns into a batch of rows, each signed as an insert, a delete or an add (of amounts to its values).

Every format goes through this module, so an event means the same in all of them. A fault is an event's index with the
code and the reason for rejecting it. An envelope is the message in which a tool such as Debezium wraps a change. The
sides of an update are its old and new rows, `before` and `after`. With `--upsert`, the run stores each id's last row,
so an event need not carry the old one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.codes import RejectionCode
from sketchfit._base.messages import Message
from sketchfit._changes.operations import AMEND, RENEW, REPLACE, RETRACT, SNAPSHOT, UPDATE, read_ops
from sketchfit._changes.placeholders import placeholders
from sketchfit._changes.tables import of_other_tables, tables_of
from sketchfit._changes.upsert.events import read_upserts
from sketchfit._events.batch import Decoded, EventBatch, Place, concatenate, count_rejected
from sketchfit._events.parsed import UNPARSED, Parsed
from sketchfit._events.rows import (
    NO_MESSAGE_TIME,
    ids_of,
    keys_of,
    read_rows,
    time_reader,
    times_of,
    without_unused_keys,
)
from sketchfit._events.spec import DEFAULT_ID, SIDES, EventSpec
from sketchfit._sketch.ids import combine_ids, hash_ids
from sketchfit._sketch.rows import DELETE, INSERT
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Faults, Reason, listing
from sketchfit._values.ids import read_ids


def assemble(parsed: Parsed, spec: EventSpec) -> Decoded:
    """Checks the values of parsed events, and returns their rows together with the rejections and warnings."""
    columns, envelopes, skipped = parsed.columns, parsed.envelopes, parsed.messages.skipped
    skipped = np.zeros(columns.size, dtype=np.bool_) if skipped is None else skipped
    ops = envelopes.ops if envelopes else read_ops(columns, spec, parsed.source.is_snapshot)
    tables = envelopes.tables if envelopes else None
    if not spec.enveloped:
        if (tables := tables_of(columns, spec)) is not None:
            skipped = skipped | of_other_tables(tables, spec.table, columns.faults)
        elif spec.table and columns.size:
            columns.faults.warnings["no_table"] = Message(
                "some events name no table, so they are read whatever {table} is"
            )
    # `stored` marks the rejected events that `--upsert` keeps in its state. They are left out of the counts here.
    if spec.upsert:
        batch, skipped, stored = read_upserts(parsed, ops, skipped, tables, spec)
        faults = [fault for fault in columns.faults if not skipped[fault[0]]]
    else:
        batch, stored = _read_changes(parsed, ops, spec), np.zeros_like(skipped)
        faults = [fault for fault in columns.faults if not skipped[fault[0]]]
        faults = [_about_delete(*fault, columns, spec) if ops[fault[0]] == DELETE else fault for fault in faults]
        if faults or skipped.any():
            batch = without_unused_keys(batch[~(columns.faults.mask(columns.size) | skipped)[batch.events]])

    if envelopes and envelopes.advice:
        faults = [_with_advice(*fault, envelopes.advice.get(fault[0])) for fault in faults]
    placed = zip(parsed.origin.rejections(faults), _keys_and_times_of(faults, parsed, spec), strict=True)
    rejections = [replace(rejection, counted_at=place) for rejection, place in placed]
    counts = count_rejected(each for each, fault in zip(rejections, faults, strict=True) if not stored[fault[0]])
    batch = replace(batch, origin=parsed.origin, rejected=counts)
    return Decoded(batch, columns.size, rejections, int(skipped.sum()), columns.faults.warnings)


def with_date_zone(decoded: Decoded, columns: Columns, spec: EventSpec) -> Decoded:
    """Records the zone in which dates without a time of day were read, if the time field has such dates.

    A caller that learns the windows' zone only later can then move them to the same days in that zone.
    """
    times = (columns[side + spec.time_field] for side in ("", "after.")) if spec.time_field else ()
    if not any(map(time_reader(spec).has_dates, times)):
        return decoded
    zone = spec.date_timezone or ("UTC" if spec.time_unit == "d" else spec.timezone)
    return replace(decoded, batch=replace(decoded.batch, dates_in=zone))


def _read_changes(parsed: Parsed, ops: NDArray[np.int8], spec: EventSpec) -> EventBatch:
    """Reads events without `--upsert`, where each must carry the whole of the rows that it changes."""
    columns = parsed.columns
    for name in spec.row_fields if any(mark in columns.given for mark in spec.op_fields) else ():
        for field in (name, *columns.arrays.keys() & {f"{side}.{name}" for side in SIDES}):
            reason = Message("{!r} is Debezium's placeholder for a value that has not changed: pass {upsert}", field)
            columns.faults.add_where(placeholders(parsed, field), "replica_identity", reason)
    # The operations numbered above UPDATE are reduced to inserts and deletes. REPLACE and AMEND give a row's new values
    # without its old ones, so they are rejected. RETRACT and RENEW are an update's old and new row as separate events.
    if ops.max(initial=INSERT) > UPDATE:
        replacing = (ops == REPLACE) | (ops == AMEND)
        columns.faults.add_where(replacing, "bad_op", Message("the update does not hold the old row: pass {upsert}"))
        inserting = replacing | (ops == SNAPSHOT) | (ops == RENEW)
        ops = np.select([inserting, ops == RETRACT], [INSERT, DELETE], ops).astype(np.int8)
    if (ops == UPDATE).any():
        batch = _with_updates(parsed, ops, spec)
    else:
        batch = _read_rows(columns, np.arange(columns.size, dtype=np.int32), ops, parsed, spec)
    if spec.time_field is None and (times := parsed.messages.times) is not None:
        columns.faults.add_where(times < 0, "missing_value", NO_MESSAGE_TIME)
        batch = replace(batch, times=times[batch.events])
    return replace(batch, event_ids=_event_ids(parsed, spec)[batch.events]) if spec.deduplicates else batch


def _about_delete(
    event: int, code: RejectionCode, reason: str, columns: Columns, spec: EventSpec
) -> tuple[int, RejectionCode, str]:
    """Adds a hint to the fault of a delete that lacks its id or its values."""
    marks = [name for name in (*spec.op_fields[1:], spec.deletion[0]) if name in columns.arrays]
    if code == "missing_id" and marks:
        reason = f"{listing(marks)} marks a delete, but " + reason
    if code == "missing_value":
        reason = Reason(Reason.of(reason).finding, Message(": pass {upsert} if deletes do not hold the row's values"))
    return event, code, reason


def _with_advice(event: int, code: RejectionCode, reason: str, advice: str | None) -> tuple[int, RejectionCode, str]:
    """Adds `advice`, a hint found while the event's envelope was read, to the fault of a missing value."""
    if advice and code == "missing_value":
        reason = f"{Reason.of(reason).finding}, and {advice}"
    return event, code, reason


def _with_updates(parsed: Parsed, ops: NDArray[np.int8], spec: EventSpec) -> EventBatch:
    """Reads a batch that has updates, each of which becomes a delete of its old row and an insert of its new one.

    Plain events, old rows and new rows are read apart, since their columns differ, and are then put back in order.
    """
    columns = parsed.columns
    plain, updates = np.flatnonzero(ops != UPDATE), np.flatnonzero(ops == UPDATE)
    parts, faults = [], []
    for events, prefix, signs in (
        (plain, "", ops[plain]),
        (updates, "before.", np.full(len(updates), DELETE, dtype=np.int8)),
        (updates, "after.", np.full(len(updates), INSERT, dtype=np.int8)),
    ):
        part = columns.select(events, prefix)
        parts.append(_read_rows(part, events.astype(np.int32), signs, None if prefix else parsed, spec))
        faults.append(part.faults)
    if parsed.envelopes:  # the log has every state of a row, so an incomplete old row never entered the model
        parts[1:] = _without_incomplete(parts[1], parts[2], faults[1], faults[2])
    columns.faults.adopt(faults[0], plain)
    for side, found in zip(SIDES, faults[1:], strict=True):
        columns.faults.adopt(found, updates, f"in the update's {side!r}, ")
    batch = concatenate(parts)
    return batch[np.argsort(batch.events, kind="stable")]


def _without_incomplete(old: EventBatch, new: EventBatch, old_faults: Faults, new_faults: Faults) -> list[EventBatch]:
    """Drops the side of an update that lacks a value, if its other side has no fault. Returns the old and new rows.

    A table's row is in the model while it has all its values, so an update can bring it in or take it out.
    """
    old_faulty, new_faulty = old_faults.mask(len(old)), new_faults.mask(len(new))
    entering, leaving = old_faults.excuse("missing_value", ~new_faulty), new_faults.excuse("missing_value", ~old_faulty)
    if leaving.any():
        new_faults.warnings["emptied_row"] = "some updates leave a row without a value that it needs, and so remove it"
    return [without_unused_keys(old[~entering]), without_unused_keys(new[~leaving])]


def _read_rows(
    columns: Columns, events: NDArray[np.int32], signs: NDArray[np.int8], placed: Parsed | None, spec: EventSpec
) -> EventBatch:
    """Reads rows with their ids.

    If `placed` is given, an insert without an id gets one from its source's name and its position there, such as its
    line.
    """
    (ids, missing), faults = ids_of(columns, spec.id_names), columns.faults
    if missing.any():
        lack = f"the row has no {DEFAULT_ID!r}" if spec.id_names else "the row has no id"
        if spec.id_field and spec.id_names:
            faults.add_where(missing, "missing_id", f"the id {listing(spec.id_names)} is missing")
        elif placed is None or placed.places is None:
            faults.add_where(missing, "missing_id", Message("{}: name its id with {id_field}", lack))
        else:
            reason = Message("{}, and only inserts work without one: name its id with {id_field}", lack)
            faults.add_where(missing & (signs != INSERT), "missing_id", reason)
            source = np.repeat(hash_ids(pa.array([placed.source.name])), len(events))
            ids = np.where(missing, combine_ids(source, placed.places[events].astype(np.uint64)), ids)
    return read_rows(columns, events, signs, ids, spec)


def _keys_and_times_of(
    faults: list[tuple[int, RejectionCode, str]], parsed: Parsed, spec: EventSpec
) -> list[Place | None]:
    """The key and time of each rejected event, or None if they cannot be read. An update's old row is tried first."""
    places: list[Place | None] = [None] * len(faults)
    needs_fields = spec.time_field or spec.key_field
    left = np.flatnonzero([not (needs_fields and code in UNPARSED) for _, code, _ in faults])
    events = np.array([event for event, _, _ in faults], np.intp)
    for prefix in ("", *(f"{side}." for side in SIDES)):
        if not len(left):
            break
        columns = parsed.columns.select(events[left], prefix)
        times, (codes, keys) = times_of(columns, spec), keys_of(columns, spec)
        unread = columns.faults.mask(columns.size)
        if times is None and parsed.messages.times is not None:
            times = parsed.messages.times[events[left]]
            unread |= times < 0
        for row in np.flatnonzero(~unread).tolist():
            key = None if codes is None else keys[codes[row]]
            places[left[row]] = Place(key, None if times is None else int(times[row]))
        left = left[unread]
    return places


def _event_ids(parsed: Parsed, spec: EventSpec) -> NDArray[np.uint64]:
    """The hash by which each event's duplicates are recognised, or 0 for an event that has none."""
    name, columns = spec.event_id_field, parsed.columns
    if name is None:
        return parsed.envelopes.event_ids if parsed.envelopes else np.zeros(columns.size, dtype=np.uint64)
    ids, missing = read_ids(columns[name], name, columns.faults)
    if (missing & ~columns.faults.mask(columns.size)).any():
        columns.faults.warnings["missing_event_id"] = f"some events have no {name!r}, so their duplicates would count"
    return np.where(missing, np.uint64(0), np.maximum(ids, np.uint64(1)))
