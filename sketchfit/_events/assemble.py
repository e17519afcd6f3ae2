"""From columns of fields to a batch of signed rows. Every format ends here, so all give events one meaning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._events.batch import Decoded, EventBatch, Place, concatenate, lacks_of
from sketchfit._events.columns import Columns
from sketchfit._events.faults import Fault, Faults, Mask
from sketchfit._events.origins import Events
from sketchfit._events.spec import DEFAULT_ID, SIDES, EventSpec
from sketchfit._events.values.labels import ClassReader
from sketchfit._events.values.names import read_ids, read_keys
from sketchfit._events.values.numbers import read_numbers
from sketchfit._events.values.text import as_text, parse_distinct
from sketchfit._events.values.times import TimeReader
from sketchfit._sketch.ids import combine_ids, hash_ids
from sketchfit._sketch.rows import ADD, DELETE, INSERT, Rows

UPDATE = 2
_UNPARSED = ("bad_json", "bad_csv", "too_large", "too_deep")  # whatever fields these yielded cannot be trusted
_OPS = {"insert": INSERT, "delete": DELETE, "add": ADD, "update": UPDATE}


@dataclass
class Parsed:
    """What a format's parser hands over. Every array has one entry per event."""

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


def assemble(parsed: Parsed, spec: EventSpec) -> Decoded:
    columns = parsed.columns
    ops = read_ops(columns, spec) if parsed.ops is None else parsed.ops
    events = np.arange(columns.size, dtype=np.int32)
    if (ops == UPDATE).any():
        batch = _with_updates(parsed, ops, spec)
    else:
        batch = _read_rows(columns, events, ops, parsed, spec)
    if spec.time_field is None and parsed.times is not None:
        columns.faults.add_where(parsed.times < 0, "missing_value", "the message has no time: pass --time_field")
        batch = replace(batch, times=parsed.times[batch.events])
    if spec.deduplicates:
        batch = replace(batch, event_ids=_event_ids(parsed, spec)[batch.events])

    skipped = np.zeros(columns.size, dtype=np.bool_) if parsed.skipped is None else parsed.skipped
    faults = [fault for fault in columns.faults if not skipped[fault[0]]]
    placed = zip(parsed.origin.rejections(faults), _places_of(faults, parsed, spec), strict=True)
    rejections = [replace(rejection, counted_at=place) for rejection, place in placed]
    if rejections or skipped.any():
        batch = _without_unused_keys(batch[~(columns.faults.mask(columns.size) | skipped)[batch.events]])
    batch = replace(batch, origin=parsed.origin, lacks=lacks_of(rejections))
    return Decoded(batch, columns.size, rejections, int(skipped.sum()), columns.faults.warnings)


def read_ops(columns: Columns, spec: EventSpec) -> NDArray[np.int8]:
    column = columns[spec.op_field]
    if not spec.op_field or column.null_count == columns.size:
        return np.full(columns.size, INSERT, dtype=np.int8)
    texts = as_text(column, spec.op_field, columns.faults)
    ops, missing = parse_distinct(texts, _parse_op, np.int8, spec.op_field, columns.faults)
    ops[missing] = INSERT
    return ops


def _parse_op(text: str) -> int | None:
    text = text.strip().lower()
    if text in _OPS or not text:
        return _OPS.get(text)
    hint = "pass --format debezium" if text in ("c", "r", "u", "d") else "pass --op_field '' if it is no operation"
    raise Fault("bad_op", f"not insert, delete, update or add: {hint}")


def _with_updates(parsed: Parsed, ops: NDArray[np.int8], spec: EventSpec) -> EventBatch:
    """Reads plain events, old rows and new rows apart, since their columns differ, and restores their order."""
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
    if parsed.mirrors_table:
        parts[1:] = _without_incomplete(parts[1], parts[2], faults[1], faults[2])
    columns.faults.adopt(faults[0], plain)
    for side, found in zip(SIDES, faults[1:], strict=True):
        columns.faults.adopt(found, updates, f"in the update's {side!r}, ")
    batch = concatenate(parts)
    return batch[np.argsort(batch.events, kind="stable")]


def _without_incomplete(old: EventBatch, new: EventBatch, old_faults: Faults, new_faults: Faults) -> list[EventBatch]:
    """A table's row is in the model while it has all its values: an update can bring it in, or take it out."""
    old_faulty, new_faulty = old_faults.mask(len(old)), new_faults.mask(len(new))
    entering, leaving = old_faults.excuse("missing_value", ~new_faulty), new_faults.excuse("missing_value", ~old_faulty)
    if leaving.any():
        new_faults.warnings["emptied_row"] = "some updates leave a row without a value that it needs, and so remove it"
    return [_without_unused_keys(old[~entering]), _without_unused_keys(new[~leaving])]


def _without_unused_keys(batch: EventBatch) -> EventBatch:
    if batch.key_codes is None:
        return batch
    used = np.bincount(batch.key_codes, minlength=len(batch.keys)) > 0
    renumbered = (np.cumsum(used) - 1).astype(np.int32)
    return replace(
        batch, key_codes=renumbered[batch.key_codes], keys=[batch.keys[k] for k in np.flatnonzero(used).tolist()]
    )


def _read_rows(
    columns: Columns, events: NDArray[np.int32], signs: NDArray[np.int8], placed: Parsed | None, spec: EventSpec
) -> EventBatch:
    """One row for each event. Rows without an id get their place in `placed`, if they may."""
    faults = columns.faults
    adds = signs == ADD
    ids = _row_ids(columns, events, signs, placed, spec)
    targets, has_target = _targets(columns, adds, spec)
    features, has_feature = spec.feature_encoding.encode(columns, spec.decimal, adds)
    faults.add_where(adds & ~has_feature & ~has_target, "missing_value", "the add names no feature to change")
    rows = Rows(ids, signs, features, targets, _weights(columns, adds, spec))
    return EventBatch(rows, events, _times(columns, spec), *_keys(columns, spec))


def _times(columns: Columns, spec: EventSpec) -> NDArray[np.int64] | None:
    if (name := spec.time_field) is None:
        return None
    reader = TimeReader(spec.time_unit, spec.time_format, spec.timezone)
    times, missing = reader.read(columns[name], name, columns.faults)
    columns.faults.add_where(missing, "missing_value", f"the time {name!r} is missing")
    return times


def _keys(columns: Columns, spec: EventSpec) -> tuple[NDArray[np.int32] | None, Sequence[str]]:
    if (name := spec.key_field) is None:
        return None, ()
    keys = read_keys(columns[name], name, columns.faults).fill_null("").dictionary_encode()
    return keys.indices.to_numpy(), keys.dictionary.to_pylist()


def _places_of(faults: list[tuple[int, str, str]], parsed: Parsed, spec: EventSpec) -> list[Place | None]:
    """Where rejected events belong, as far as their key and time can be read. An update goes by its old row first."""
    places: list[Place | None] = [None] * len(faults)
    needs_fields = spec.time_field or spec.key_field
    left = np.flatnonzero([not (needs_fields and code in _UNPARSED) for _, code, _ in faults])
    events = np.array([event for event, _, _ in faults], np.intp)
    for prefix in ("", *(f"{side}." for side in SIDES)):
        if not len(left):
            break
        columns = parsed.columns.select(events[left], prefix)
        times, (codes, keys) = _times(columns, spec), _keys(columns, spec)
        unread = columns.faults.mask(columns.size)
        if times is None and parsed.times is not None:
            times = parsed.times[events[left]]
            unread |= times < 0
        for row in np.flatnonzero(~unread).tolist():
            key = None if codes is None else keys[codes[row]]
            places[left[row]] = Place(key, None if times is None else int(times[row]))
        left = left[unread]
    return places


def _row_ids(
    columns: Columns, events: NDArray[np.int32], signs: NDArray[np.int8], placed: Parsed | None, spec: EventSpec
) -> NDArray[np.uint64]:
    faults = columns.faults
    if spec.id_field:
        parts = []
        for name in spec.id_field:
            ids, missing = read_ids(columns[name], name, faults)
            faults.add_where(missing, "missing_id", f"the id {name!r} is missing")
            parts.append(ids)
        return parts[0] if len(parts) == 1 else combine_ids(*parts)

    ids, missing = read_ids(columns[DEFAULT_ID], DEFAULT_ID, faults)
    if not missing.any():
        return ids
    if placed is None or placed.places is None:
        faults.add_where(missing, "missing_id", f"the row has no {DEFAULT_ID!r}: name its id with --id_field")
        return ids
    reason = f"the row has no {DEFAULT_ID!r}, and only inserts work without one: name its id with --id_field"
    faults.add_where(missing & (signs != INSERT), "missing_id", reason)
    source = np.repeat(hash_ids(pa.array([placed.source])), len(events))
    return np.where(missing, combine_ids(source, placed.places[events].astype(np.uint64)), ids)


def _targets(columns: Columns, adds: Mask, spec: EventSpec) -> tuple[NDArray[np.float64], Mask]:
    """The targets, and which events name one that an add can change."""
    name, faults = spec.label, columns.faults
    if spec.logistic:
        targets, missing = ClassReader(spec.positive, spec.negative).read(columns[name], name, faults)
    else:
        targets, missing = read_numbers(columns[name], name, faults, spec.decimal)
    if missing is None:
        return targets, np.full(columns.size, not spec.logistic)
    faults.add_where(missing if spec.logistic else missing & ~adds, "missing_value", f"the label {name!r} is missing")
    return targets, ~missing & (not spec.logistic)


def _weights(columns: Columns, adds: Mask, spec: EventSpec) -> NDArray[np.float64] | None:
    name, faults = spec.weight_field, columns.faults
    if name is None:
        return None
    weights, missing = read_numbers(columns[name], name, faults, spec.decimal)
    if missing is not None:
        faults.add_where(missing & ~adds, "missing_value", f"the weight {name!r} is missing")
    faults.add_where(weights < 0, "out_of_range", f"the weight {name!r} is negative")
    faults.add_where(adds & (weights != 0), "bad_op", f"an add cannot carry the weight {name!r}: send an update")
    return weights


def _event_ids(parsed: Parsed, spec: EventSpec) -> NDArray[np.uint64]:
    name, columns = spec.event_id_field, parsed.columns
    if name is None:
        return np.zeros(columns.size, dtype=np.uint64) if parsed.event_ids is None else parsed.event_ids
    ids, missing = read_ids(columns[name], name, columns.faults)
    if (missing & ~columns.faults.mask(columns.size)).any():
        columns.faults.warnings["missing_event_id"] = f"some events have no {name!r}, so their duplicates would count"
    return np.where(missing, np.uint64(0), np.maximum(ids, np.uint64(1)))
