"""Reads events for `--upsert` as versions of rows, which `resolve.py` then turns into deletes and inserts.

A version is one state of a row, or its removal. Its sign says what it does to the row, and its marks are bit flags that
say, for example, whether it is an update or is complete (`version_kinds.py`). Its stamp orders it among the row's
versions (`stamps.py`). It is partial if it lacks a value (`partial.py`). The store holds the latest version of each
row, and the `layout` says where each value lies in a version's array.

An envelope is the message in which a tool such as Debezium wraps a changed row. Debezium puts a placeholder text in
the place of a long value that has not changed. A tombstone is a Kafka message without a value, and a snapshot is the
source's reading of a whole table. A fault is a reason to reject an event.

`operations.py` defines the events' operations. UPDATE has the old row and the new, under `before.` and `after.`. AMEND
has only the new row or its changed values. RETRACT and RENEW are an update's old and new row, as separate events.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.codes import RejectionCode
from sketchfit._base.feature_names import joined_key
from sketchfit._base.messages import Message
from sketchfit._changes.full_rows import full_rows_advice
from sketchfit._changes.operations import AMEND, RENEW, REPLACE, RETRACT, SNAPSHOT, TRUNCATE, UPDATE
from sketchfit._changes.placeholders import placeholders
from sketchfit._changes.upsert.partial import AWAITED, PartialRow, ValueLayout
from sketchfit._changes.upsert.stamps import UNORDERED, read_stamps
from sketchfit._changes.upsert.version_kinds import (
    CHANGE,
    CLEAR,
    ENDS_SNAPSHOT,
    PARTIAL,
    PATCH,
    POST_IMAGE,
    PRE_IMAGE,
    VOID,
    WHOLE,
)
from sketchfit._changes.upsert.versions import Ids
from sketchfit._events.batch import EventBatch, Versioning, concatenate
from sketchfit._events.dialects import FLATTENED, SQL_SERVER_LOG
from sketchfit._events.names import plain_name
from sketchfit._events.parsed import UNPARSED, Parsed
from sketchfit._events.rows import NO_MESSAGE_TIME, ids_of, read_rows, without_unused_keys
from sketchfit._events.spec import EventSpec, old_id_names
from sketchfit._formats.json_events import parse_json
from sketchfit._sketch.rows import ADD, DELETE, INSERT, Rows
from sketchfit._values.columns import Columns, from_records
from sketchfit._values.faults import Fault, Mask, listing, quote
from sketchfit._values.paths import cuts, leaves, lookup
from sketchfit._values.text import to_mask
from sketchfit._values.time_text import LATEST

NO_TIME = LATEST
"""The placeholder time of a removal, until its row has been looked up."""

LeftOut = dict[int, dict[str, bool]]
"""The fields that each event leaves out. A field maps to True if it is absent, and to False for Debezium's placeholder.

If no value is stored, an absent field may get a default such as 0, but a placeholder may not.
"""

# An event with one of these faults does not reach the store, and so leaves its row's stored version alone.
_UNUSABLE_CODES = (*UNPARSED, "not_an_object", "bad_avro", "bad_change", "bad_op")
_UNORDERED_TOMBSTONE = (
    "tombstones are skipped, because without its offset one could delete a later row. If the topic has any that follow "
    "no delete, read Kafka with `with_metadata=True`"
)


class Upserts(NamedTuple):
    """A batch of versions, with masks of the events that were skipped and of those that go to the store."""

    batch: EventBatch
    skipped: Mask
    stored: Mask
    """The events that go to the store, even if rejected.

    A rejected version counts among its window's rejected events until a later version replaces it.
    """


def read_upserts(
    parsed: Parsed, ops: NDArray[np.int8], skipped: Mask, tables: pa.Array | None, spec: EventSpec
) -> Upserts:
    """Reads parsed events as versions, with the stamps that order them.

    `ops` holds each event's operation, `skipped` marks the events to ignore, and `tables` names each one's table.
    """
    columns, faults, layout = parsed.columns, parsed.columns.faults, ValueLayout(spec)
    ops, skipped, tombstones = ops.copy(), skipped.copy(), np.zeros(columns.size, np.bool_)
    if (messages := parsed.messages).tombstones is not None and messages.keys:
        keyed = [event for event in np.flatnonzero(messages.tombstones).tolist() if messages.keys[event] is not None]
        if keyed and spec.enveloped and parsed.source.is_collection and messages.offsets is None:
            keyed, faults.warnings["unordered_tombstone"] = [], _UNORDERED_TOMBSTONE
        skipped[keyed], ops[keyed], tombstones[keyed] = False, DELETE, True
    faults.add_where(ops == ADD, "bad_op", "with --upsert an event holds the whole row, and cannot add to one")
    if parsed.records and len(amends := np.flatnonzero(ops == AMEND)):
        # An update whose `after` holds only nulls looks in the columns as if it had no `after`. Its record still tells.
        blank = amends[np.all([to_mask(columns[name].is_null())[amends] for name in layout.fields(())], axis=0)]
        ops[[event for event in blank.tolist() if isinstance(parsed.records[event].get("after"), dict)]] = UPDATE
    # Faults in the id and the stamp are collected apart, because an event that has one must not reach the store.
    own = columns.with_own_faults()
    (ids, old_ids), stamped = _ids(own, parsed, ops, spec), read_stamps(parsed, ops, tables, own.faults, spec)
    ops[(ops == RETRACT) & stamped.deletes_first] = DELETE
    _watch_for_swaps(parsed, ops, ids)
    is_old_row = (ops == RETRACT) & ~(skipped | own.faults.mask(columns.size) | faults.mask(columns.size))
    pre_images = _pre_images(columns, np.flatnonzero(is_old_row), ids, layout, spec)
    # An old row with a fault was never in the model, so its event changes nothing.
    skipped |= (ops == RETRACT) & ~np.isin(np.arange(columns.size), pre_images.events)
    for_store = ~(skipped | own.faults.mask(columns.size))
    for_store[[event for event, code, _ in faults if code in _UNUSABLE_CODES]] = False
    faults.adopt(own.faults, range(columns.size))

    plain, sent = np.isin(ops, (INSERT, REPLACE, SNAPSHOT, AMEND, RENEW)), None if spec.time_field else messages.times
    if sent is not None:
        faults.add_where((plain | (ops == UPDATE)) & (sent < 0), "missing_value", NO_MESSAGE_TIME)
    removals = [(old_ids != ids, old_ids, VOID), (ops == DELETE, ids, DELETE), (ops == TRUNCATE, ids, CLEAR)]
    puts, partials = [], dict[int, PartialRow]()
    for chosen, prefix in ((plain, ""), (ops == UPDATE, "after.")):
        events = np.flatnonzero(chosen & for_store)
        puts += _new_rows(parsed, events, prefix, ops[events], ids[events], partials, layout, spec)
    removed = (_removals(for_store & which, own_ids, sign, puts[0]) for which, own_ids, sign in removals)
    snapshot_ends = _removals(for_store & (stamped.marks & ENDS_SNAPSHOT != 0), ids, CLEAR, puts[0])
    batch = concatenate([*removed, pre_images, *puts, snapshot_ends])
    batch = without_unused_keys(batch[np.argsort(batch.events, kind="stable")])

    marks = CHANGE * (np.isin(ops, (AMEND, UPDATE, DELETE)) & ~tombstones & (old_ids == ids)) | WHOLE
    marks |= stamped.marks | POST_IMAGE * ((ops == RENEW) & ~stamped.deletes_first)
    notes = np.full(columns.size, None, object) if partials else None
    for event, partial in partials.items():
        marks[event] ^= WHOLE * bool(partial.code or partial.left_out) | PATCH * bool(partial.left_out)
        notes[event] = partial  # type: ignore[index]
    versioning = Versioning(stamped.stamps, stamped.sent, marks.astype(np.int16), notes)[batch.events]
    # The CLEAR at a snapshot's end is compared with every row, so it must not keep the last row's `--sequence_field`.
    if spec.sequence_field:
        versioning.stamps[(batch.rows.signs == CLEAR) & (versioning.marks & ENDS_SNAPSHOT != 0), 0] = UNORDERED
    times = batch.times if sent is None else np.where(sent < 0, NO_TIME, sent)[batch.events]
    return Upserts(replace(batch, times=times, versioning=versioning), skipped, for_store)


def _watch_for_swaps(parsed: Parsed, ops: NDArray[np.int8], ids: Ids) -> None:
    """Warns of SQL Server's updates that swap the ids of rows, if `__$command_id` is not there to order them.

    SQL Server logs an update of a key as a delete and an insert at one `__$seqval`, which therefore gives no order.
    """
    (commit, command, place), columns = SQL_SERVER_LOG.position, parsed.columns
    if place not in columns.given or command in columns.given:
        return
    places = ids_of(columns.with_own_faults(), [commit, place])[0]
    deletes, inserts = ops == DELETE, ops == INSERT
    moves = np.isin(places, np.intersect1d(places[deletes], places[inserts]))
    halves = [
        {*zip(ids[own].tolist(), places[own].tolist(), strict=True)} for own in (moves & deletes, moves & inserts)
    ]
    if {each for each, _ in halves[0] - halves[1]} & {each for each, _ in halves[1] - halves[0]}:
        doubt = f"some updates give a row the id that another had, and {place!r} does not tell their order"
        columns.faults.warnings["swapped_ids"] = f"{doubt}: export {command!r} too"


def _whole_rows(
    columns: Columns, events: NDArray[np.intp], ids: Ids, layout: ValueLayout, spec: EventSpec
) -> EventBatch:
    """Reads events as complete rows, with all the values that a store keeps."""
    batch = read_rows(columns, events.astype(np.int32), np.full(len(events), INSERT, np.int8), ids, spec)
    if layout.width == layout.in_model and batch.rows.groups is None:
        return batch
    values = [each for each in (batch.rows.features, batch.rows.groups, layout.factors(columns)) if each is not None]
    return replace(batch, rows=replace(batch.rows, values=np.hstack(values), groups=None))


def _pre_images(
    columns: Columns, events: NDArray[np.intp], ids: Ids, layout: ValueLayout, spec: EventSpec
) -> EventBatch:
    """Reads the old rows of updates, and drops those with faults. Like deletes, they have no time yet."""
    batch = _whole_rows(own := columns.select(events), events, ids[events], layout, spec)
    rows = replace(batch.rows, signs=np.full(len(events), PRE_IMAGE, np.int8))
    times = None if batch.times is None else np.full(len(events), NO_TIME)
    return replace(batch, rows=rows, times=times)[~own.faults.mask(len(events))]


def _new_rows(
    parsed: Parsed,
    events: NDArray[np.intp],
    prefix: str,
    ops: NDArray[np.int8],
    ids: Ids,
    partials: dict[int, PartialRow],
    layout: ValueLayout,
    spec: EventSpec,
) -> list[EventBatch]:
    """Reads the new rows under a prefix, as a batch of whole versions and, if there are any, one of partial versions.

    The `prefix` is `after.` or empty. Rows that are not whole are read again field by field, and are added to
    `partials` under their events' numbers.
    """
    columns, faults = parsed.columns.select(events, prefix), parsed.columns.faults
    whole = _whole_rows(columns, events, ids, layout, spec)
    faults.warnings |= columns.faults.warnings
    left_out = _left_out(parsed, columns, events, prefix, (ops == AMEND) | (ops == UPDATE), layout)
    refused = faults.mask(parsed.columns.size)[events]
    is_partial = columns.faults.mask(len(events)) | refused
    is_partial[list(left_out)] = True
    if not len(at := np.flatnonzero(is_partial)):
        return [whole]

    events, columns = events[at], columns.select(at)
    values, notes = layout.read(columns, [left_out.get(row, {}) for row in at.tolist()])
    values[refused[at]] = np.nan  # nothing tells which of their fields is at fault
    awaiting = np.zeros(len(at), np.bool_) if parsed.messages.awaiting is None else parsed.messages.awaiting[events]
    values[awaiting, 0] = AWAITED  # the label of these rows is still null, and a later update may bring it
    for row, code, reason in columns.faults:
        if not awaiting[row]:
            faults.add(events[row], code, "in the update's 'after', " * bool(prefix) + reason)
    codes = {event: code for event, code, _ in faults}
    for event, note in zip(events.tolist(), notes, strict=True):
        partials[event], note.code = note, codes.get(event)
    patches = [event for event in events.tolist() if partials[event].left_out and event not in codes]
    complaints: list[tuple[int, RejectionCode, str]] = [
        (event, "missing_value", _no_stored_value_reason(parsed, event, partials[event].left_out)) for event in patches
    ]
    for event, rejection in zip(patches, parsed.origin.rejections(complaints), strict=True):
        partials[event].rejection = rejection
    return [whole[~is_partial], _partial_rows(values, notes, whole[at])]


def _no_stored_value_reason(parsed: Parsed, event: int, names: tuple[str, ...]) -> str:
    """The reason for rejecting an update that leaves out fields for which no stored row has a value."""
    lack = f"the change leaves out {listing(names)}, or has a placeholder there, and no stored row has the value"
    return f"{lack}: send the whole row, or {full_rows_advice(parsed.envelopes and parsed.envelopes.payloads[event])}"


def _left_out(
    parsed: Parsed, columns: Columns, events: NDArray[np.intp], prefix: str, are_updates: Mask, layout: ValueLayout
) -> LeftOut:
    """The fields that each update leaves out, by the update's index in `events`.

    Only JSON and envelopes tell a field that is absent from a null.
    """
    names = [name for name in layout.fields(columns.given) if name not in columns.constants]
    found: LeftOut = {}
    if lacking := parsed.envelopes and parsed.envelopes.left_out:
        found = {row: dict.fromkeys(lacking[each], True) for row, each in enumerate(events.tolist()) if each in lacking}
    elif parsed.records and are_updates.any():
        # A flattened Debezium row has every field, so its nulls are real.
        are_updates = are_updates & to_mask(parsed.columns[FLATTENED.mark].is_null())[events]
        nulls = {name: to_mask(columns[name].is_null()) for name in names}
        for row in np.flatnonzero(are_updates & np.any([*nulls.values()], axis=0)).tolist():
            sent = _names_in(record := parsed.records[int(events[row])])
            absent = [name for name in names if nulls[name][row] and not _is_sent(name, prefix, sent)]
            if absent := layout.left_out(absent, functools.partial(_has, record, prefix, columns, row)):
                found[row] = dict.fromkeys(absent, True)
    for name in names:
        for row in np.flatnonzero(placeholders(parsed, prefix + name)[events]).tolist():
            found.setdefault(row, {})[name] = False
    return found


def _names_in(record: Mapping[str, Any]) -> set[str]:
    """The dotted paths of an event's values, in lower case and without spaces, underscores or hyphens."""
    return {plain_name(name) for name, _ in leaves(record)}


def _has(record: Mapping[str, Any], prefix: str, columns: Columns, row: int, name: str) -> bool:
    """Whether an update has sent a field. A name with a hyphen must match exactly, so that `x1` is not `x-1`."""
    if name in columns.constants or (name in columns.arrays and columns.arrays[name][row].is_valid):
        return True
    return prefix + name in dict(leaves(record)) if "-" in name else _is_sent(name, prefix, _names_in(record))


def _is_sent(name: str, prefix: str, sent: set[str]) -> bool:
    """Whether an update has sent a field, or a null or a list in place of the object that would hold it."""
    return any(plain_name(prefix + path) in sent for path in (name, *(head for head, _ in cuts(name))))


def _partial_rows(values: NDArray[np.float64], notes: list[PartialRow], like: EventBatch) -> EventBatch:
    """Builds a batch of partial versions, with the ids and event numbers of `like`.

    A version gets a time, which moves the watermark, only if it may enter the model and its key and time are known.
    """
    weights, is_placed = None if like.rows.weights is None else values[:, 1], values[:, 0] != AWAITED
    is_placed &= [note.code is None and note.time is not None and None not in note.key for note in notes]
    rows = Rows(like.rows.ids, np.full(len(notes), PARTIAL, np.int8), values[:, 2:], values[:, 0], weights)
    batch = replace(like, rows=rows, times=None if like.times is None else np.where(is_placed, like.times, NO_TIME))
    if like.key_codes is None:
        return batch
    keys, codes = np.unique(np.array([key_of(note) or "" for note in notes], object), return_inverse=True)
    return replace(batch, key_codes=codes.astype(np.int32), keys=keys.tolist())


def key_of(partial: PartialRow) -> str | None:
    """A partial version's key, or None if a part of it is not known."""
    parts = [part for part in partial.key if part is not None]
    return None if len(parts) < len(partial.key) else parts[0] if len(parts) == 1 else joined_key(parts)


def _removals(chosen: Mask, ids: Ids, sign: int, like: EventBatch) -> EventBatch:
    """Builds a batch of removals with this sign for the chosen events, in the same shape as `like`."""
    count = len(events := np.flatnonzero(chosen))
    zeros, features = np.zeros(count), np.zeros((count, like.rows.values.shape[1]))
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
    before, unknown = ids_of(columns.select(updates, "before."), spec.id_names)
    same = missing[updates] & ~unknown  # an update may leave out the id too
    ids[updates[same]], missing[updates[same]] = before[same], False
    if keys := parsed.messages.keys:
        for first in np.flatnonzero(~missing)[:1].tolist():
            parsed.columns.faults.warnings |= _about_key(keys[first], ids[first], spec)
        keyed = np.flatnonzero(missing)
        ids[keyed], missing[keyed] = _ids_of_keys([keys[event] for event in keyed.tolist()], spec)
    where = " or ".join([listing(spec.id_names)] * bool(spec.id_names) + ["the message's key"] * (keys is not None))
    reason = Message("{upsert} finds no id in {}: name the row's id with {id_field}", where or "the event")
    columns.faults.add_where(missing & (ops != TRUNCATE), "missing_id", reason)
    old_ids = ids.copy()
    old_ids[updates[~unknown]] = before[~unknown]
    if (names := old_id_names(spec)) and columns.given.issuperset(names):
        before, unknown = ids_of(columns.with_own_faults(), names)
        old_ids = np.where(((ops == AMEND) | (ops == DELETE)) & ~unknown, before, old_ids)
    return ids, old_ids


def _ids_of_keys(keys: list[Any], spec: EventSpec) -> tuple[Ids, Mask]:
    """Hashes message keys into row ids, and marks those that give none.

    A key with fields uses those of `--id_field`, or all of them if that is not given.
    """
    names = spec.id_names if spec.id_field else ()
    parts = [
        ([field_of(key, name) for name in names] or [*key.values()]) if isinstance(key, dict) else [key] for key in keys
    ]
    ids, missing = np.zeros(len(keys), np.uint64), np.ones(len(keys), np.bool_)
    for width in {len(names)} if names else set(map(len, parts)):
        places, fields = [place for place, each in enumerate(parts) if len(each) == width], [*map(str, range(width))]
        columns = from_records([dict(zip(fields, parts[place], strict=True)) for place in places], fields)
        ids[places], lacking = ids_of(columns, fields)
        missing[places] = lacking | columns.faults.mask(len(places))
    return ids, missing


def field_of(key: dict[str, Any], name: str) -> Any:
    """A field of a message's key.

    Debezium's key for a document of MongoDB has its `_id` as JSON text, under the name `id`.
    """
    if name == "_id" and key.keys() == {"id"} and isinstance(key["id"], str):
        with suppress(Fault):
            key = {name: parse_json(key["id"].encode(errors="replace"))}
    return lookup(key, name)


def _about_key(key: Any, row_id: np.uint64, spec: EventSpec) -> dict[str, str]:
    """The warning, by its code, if a message's key is not the id of its row."""
    if key is None or _ids_of_keys([key], spec)[0][0] == row_id:
        return {}
    doubt = f"a message's key, {quote(key)}, is not its row's {listing(spec.id_names)}, so a tombstone would miss"
    return {"key_is_no_id": f"{doubt} its row: if the keys identify the rows, pass --id_field ''"}
