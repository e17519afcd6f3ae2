"""Builds the stamps that order the versions of a row under `--upsert`. `follow.py` compares them.

A version is one state of a row, or its removal, and its marks are bit flags (`version_kinds.py`). Its stamp is an array
of integers, whose trailing zeros are left off. A lane is one numbering of the changes: either `--sequence_field`, or
the offsets of one Kafka partition. Numbers from different lanes cannot be compared.

| Index | Holds |
| --- | --- |
| 0 | A lane: `SEQUENCE`, the odd hash of a Kafka partition, or `UNORDERED` |
| from 1 | The order in that lane: two integers for each field of the sequence, or the offset and the event's number |
| `table_place` | A hash of the names of the table and its connector, or 0 |
| then | A hash of the source's own log, or 0; the time of the commit; two integers for each field of the position |

A position is a change's place in the source database's own log. Beside its stamp, a version has the time at which it
was sent, or 0. That orders versions whose stamps do not. Here a snapshot is the source's reading of a whole table.

## Debezium snapshots

A snapshot is Debezium's reading of a whole table. **With `--upsert`,** each of its rows replaces the stored one. When
its last row arrives, the stored rows that it did not send are deleted, with a warning. If the topic has several
partitions, a row that is still unread in another one is missing from the model until it arrives. There are two
exceptions:

- If a snapshot's end is not marked, deleted rows stay, with a warning. This applies to incremental snapshots, to
  MongoDB, to flattened rows that lack the field `snapshot` or the log position, and to tools other than Debezium.
- If a new snapshot finds a table empty, or the first table that it reads has only one row, no row is marked as that
  table's last. **The older rows then stay, with no warning.**

**Without `--upsert`,** the run warns. A row that exactly repeats an earlier snapshot's message (`op` is `r`) is
dropped, so it does not count twice if the connector restarts its snapshot. Any other row that is already in the model
counts twice, with the warning `duplicate_ids`. Rows that were deleted in the meantime stay in the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.messages import Message
from sketchfit._changes.operations import RETRACT, SNAPSHOT, TRUNCATE
from sketchfit._changes.upsert.version_kinds import COMMIT_FIELDS, ENDS_SNAPSHOT, MAY_SORT_EARLY, OF_ENDLESS_SNAPSHOT
from sketchfit._events.batch import EXPORT_SENT_AT
from sketchfit._events.dialects import ENVELOPES, FLATTENED, MARKED_LOGS, SNAPSHOT_ENDS, SourceLog
from sketchfit._events.parsed import Parsed
from sketchfit._events.spec import EventSpec, change_rules, fields_in
from sketchfit._sketch.ids import combine_ids, hash_ids
from sketchfit._sketch.rows import DELETE, INSERT
from sketchfit._values.columns import Columns, from_records
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.ids import read_ids
from sketchfit._values.sequences import read_sections, read_sequence
from sketchfit._values.text import as_text, to_mask
from sketchfit._values.times import TimeReader

Integers = NDArray[np.int64]

SEQUENCE, UNORDERED = 0, -1
ROW_IDS = 2
"""Takes the place of a log's hash, which is always odd, if the log's positions are ids of rows and give no order."""
LEAST_DEPTH = 3
"""The fewest integers that a stamp has."""

_EPOCH_DAY = 86_400  # 1970-01-01 in any zone is within so many seconds of 0


class Stamped(NamedTuple):
    """The stamp, the sending time and the marks of each event of a batch."""

    stamps: Integers
    sent: Integers
    marks: Integers
    """The versions' marks that concern their order."""
    deletes_first: Mask
    """The events whose log puts a delete before the insert of the same commit."""


def table_place(spec: EventSpec) -> int:
    """The index of the table's hash within a stamp."""
    return 1 + 2 * max(len(fields_in(spec.sequence_field)), 1)


def read_stamps(
    parsed: Parsed, ops: NDArray[np.int8], tables: pa.Array | None, faults: Faults, spec: EventSpec
) -> Stamped:
    """Builds each event's stamp from its sequence or Kafka offset, its table, and its position in the source's log."""
    size, at = parsed.columns.size, table_place(spec)
    logs = (*MARKED_LOGS, *(ENVELOPES[spec.format].logs if spec.enveloped else ()))
    ends, is_marked = _snapshot_marks(parsed, spec)
    found = _positions(parsed, ops, (ops == SNAPSHOT) | ends, logs)
    depth = at + 1 + max((words.shape[1] for _, _, words in found), default=0)
    stamps, deletes_first = np.zeros((size, depth), np.int64), np.zeros(size, np.bool_)
    stamps[:, 0], marks = UNORDERED, np.zeros(size, np.int64)
    for log, has, words in found:
        stamps[has, at + 1 : at + 1 + words.shape[1]], deletes_first[has] = words[has], log.deletes_first
        marks[has] = COMMIT_FIELDS * log.commit_fields
        if log.commit_fields and parsed.source.is_ordered:
            marks[has & ((ops == INSERT) | (not log.only_inserts_sort_early))] |= MAY_SORT_EARLY
    if tables is not None:
        stamps[:, at] = _table_hashes(parsed, tables, spec)
    marks |= _snapshot_flags(stamps[:, at:], ops == SNAPSHOT, ends, is_marked & change_rules(spec).stores_tables)

    sectioned = {log.position[0]: log for log in logs if log.sections}
    for name in sectioned.keys() & parsed.columns.arrays.keys():  # it exists only to give order, so it must be valid
        read_sections(parsed.columns[name], name, faults, sectioned[name].sections)
    # MySQL's `pos` begins again in each file. So a sequence that names a later part of a position stands for all of it.
    is_position = spec.sequence_field in sectioned or any(
        has.any() and name in log.position[1:] for log, has, _ in found for name in fields_in(spec.sequence_field)[:1]
    )
    if spec.sequence_field and not is_position:
        _fill_in_sequence(stamps, parsed, ops, faults, spec, logs)
    elif parsed.messages.offsets is not None and not spec.sequence_field:
        stamps[:, :LEAST_DEPTH] = parsed.messages.offsets
    sent = _times_sent(parsed, spec)
    if parsed.source.disorder:
        is_told = [stamps[:, 0] != UNORDERED, *(has for log, has, _ in found if not (log.is_row_id or log.commit))]
        _check_order(parsed, ~np.any(is_told, axis=0) & (ops != SNAPSHOT), sent, faults, spec)
    if parsed.source.is_collection:
        sent = np.where(ops == SNAPSHOT, np.maximum(sent, EXPORT_SENT_AT), sent)
    used = np.flatnonzero(stamps.any(axis=0)).max(initial=LEAST_DEPTH - 1)
    return Stamped(stamps[:, : max(used + 1, LEAST_DEPTH)], sent, marks, deletes_first)


def _check_order(parsed: Parsed, is_untold: Mask, sent: Integers, faults: Faults, spec: EventSpec) -> None:
    """Warns of the changes that have no field to order them (the mask `is_untold`), in an input that keeps no order.

    The command refuses such an input if its options name no order. What a PCollection holds is not known beforehand, so
    there each such change is rejected, unless it has a time of sending or the spec has a `sequence_field`.
    """
    source, skipped = parsed.source, parsed.messages.skipped
    if source.is_collection and skipped is not None and spec.enveloped:
        is_untold = is_untold & ~skipped
    cure = Message("pass a {sequence_field} that every change has, such as its time")
    if source.is_collection and not spec.sequence_field:
        cure += ", or read Kafka with `with_metadata=True`. Give the rows of an export the op 'r'"
        faults.add_where(
            is_untold & (sent == 0),
            "unordered",
            f"{source.disorder}, and the change has no field that orders it: " + cure,
        )
        is_untold = is_untold & (sent != 0)
    if is_untold.any():
        faults.warnings["unordered"] = f"{source.disorder}, and some changes have no field that orders them: " + cure


def _metadata(parsed: Parsed, paths: Sequence[str]) -> Columns:
    """Reads fields that describe the changes, from their envelopes or else from the rows' own columns."""
    if parsed.envelopes is None:
        return parsed.columns
    payloads, arrays = parsed.envelopes.payloads, dict[str, pa.Array]()
    for head in dict.fromkeys(path.rpartition(".")[0] for path in paths):
        objects = [each.get(head) if head and type(each) is dict else each for each in payloads]
        names = {name: path for path in paths for own, _, name in [path.rpartition(".")] if own == head}
        found = from_records([each if type(each) is dict else {} for each in objects], names)
        arrays |= {names[name]: array for name, array in found.arrays.items()}
    return Columns(len(payloads), arrays)


def _table_hashes(parsed: Parsed, tables: pa.Array, spec: EventSpec) -> Integers:
    """A hash of each change's table and connector, since two connectors may read tables of one name."""
    hashes, unnamed = read_ids(tables, "", Faults())
    names = [*FLATTENED.connector, *(ENVELOPES[spec.format].connector if spec.enveloped else ())]
    columns = _metadata(parsed, names)
    for name in (name for name in names if name in columns.arrays and change_rules(spec).tells_connectors_apart):
        connectors, missing = read_ids(columns[name], "", Faults())
        hashes = np.where(missing, hashes, combine_ids(hashes, connectors))
    return np.where(unnamed, 0, hashes.view(np.int64) | 1)


def _snapshot_marks(parsed: Parsed, spec: EventSpec) -> tuple[Mask, Mask]:
    """Two masks: the rows that end a table's snapshot, and all rows of snapshots whose end will be marked."""
    names = [*FLATTENED.snapshot, *(ENVELOPES[spec.format].snapshot if spec.enveloped else ())]
    columns, (ends, is_marked) = _metadata(parsed, names), np.zeros((2, parsed.columns.size), np.bool_)
    for name in columns.given.intersection(names):
        texts = as_text(columns[name], name, Faults())
        ends |= to_mask(pc.is_in(texts, pa.array(SNAPSHOT_ENDS)))
        is_marked |= to_mask(pc.not_equal(texts, "incremental"))
    return ends, is_marked


def _snapshot_flags(stamps: Integers, is_read: Mask, ends: Mask, is_marked: Mask) -> Integers:
    """Marks a snapshot's last row `ENDS_SNAPSHOT`, or its rows `OF_ENDLESS_SNAPSHOT` if its end cannot be recognised.

    A snapshot's rows are known by the position that they share. `stamps` begin at the table's hash. `is_read` is a mask
    of the rows from snapshots, and `ends` and `is_marked` come from `_snapshot_marks`.
    """
    will_end = is_marked & stamps[:, 1:].any(axis=1)
    follows_row = is_read[:-1] & ~ends[:-1] & (stamps[1:, 0] == stamps[:-1, 0])
    # A last row whose position differs from that of the row before it cannot tell which rows its snapshot had.
    will_end[1:] &= ~(ends[1:] & follows_row & (stamps[1:, 3:] != stamps[:-1, 3:]).any(axis=1))
    return ENDS_SNAPSHOT * (ends & will_end) | OF_ENDLESS_SNAPSHOT * (is_read & ~will_end)


def _times_sent(parsed: Parsed, spec: EventSpec) -> Integers:
    """The time at which each change was sent, or 0 where it is not known."""
    columns = parsed.columns
    sent = np.zeros(columns.size, np.int64) if parsed.messages.sent is None else np.maximum(parsed.messages.sent, 0)
    for name in (name for name in reversed(FLATTENED.sent) if name in columns.arrays and not spec.enveloped):
        times = TimeReader("us" if name.endswith("_us") else "ms").read(columns[name], name, Faults())[0]
        sent = np.where(times > 0, times, sent)
    return sent


def _fill_in_sequence(
    stamps: Integers,
    parsed: Parsed,
    ops: NDArray[np.int8],
    faults: Faults,
    spec: EventSpec,
    logs: tuple[SourceLog, ...],
) -> None:
    """Writes each event's `--sequence_field` into its stamp.

    A delete, a truncate or a snapshot's row may lack it, and is then unordered: it counts when it arrives.
    """
    columns, own = parsed.columns, Faults()
    names = fields_in(spec.sequence_field, columns.given)
    times = TimeReader(format=spec.time_format, timezone=spec.timezone)
    in_hex = {name for log in logs if log.in_hex for name in log.position}
    pairs, missing = zip(*(read_sequence(columns[n], n, own, times, n in in_hex) for n in names), strict=True)
    lacking = missing[0] | own.mask(columns.size)
    if (deletes := ops == DELETE).any():  # a database that logs only a delete's key fills in 0 or 1970-01-01
        is_time = not pa.types.is_integer(columns[names[0]].type) and spec.timezone != "UTC"
        lacking |= deletes & (np.abs(pairs[0][:, 0]) <= _EPOCH_DAY * is_time) & (pairs[0][:, 1] == 0)
    stamps[:, 0] = np.where(lacking, UNORDERED, SEQUENCE)
    stamps[:, 1 : 1 + 2 * len(pairs)] = np.hstack(pairs)

    needs_none = deletes | (ops == TRUNCATE) | (ops == SNAPSHOT)
    for event, code, reason in own:
        if not deletes[event]:
            faults.add(event, code, reason)
    if not any(names[0] in log.position for log in logs):  # a full load of DMS has that column, but empty
        faults.add_where(missing[0] & ~needs_none, "missing_value", f"the sequence {names[0]!r} is missing")


def _positions(
    parsed: Parsed, ops: NDArray[np.int8], of_snapshot: Mask, logs: tuple[SourceLog, ...]
) -> list[tuple[SourceLog, Mask, Integers]]:
    """Each log that any event names, with a mask of those events and their part of the stamp.

    The user did not ask for these positions, so one that cannot be read is ignored and causes no rejection.
    """
    firsts, found = _metadata(parsed, [log.position[0] for log in logs]), []
    for log in logs:
        if (first := firsts.arrays.get(log.position[0])) is None or first.null_count == len(first):
            continue
        columns, faults = _metadata(parsed, [name for name in (*log.position, log.time, log.commit) if name]), Faults()
        if log.is_row_id:
            ids, missing = read_ids(first, "", faults)
            words = [np.full(len(ids), ROW_IDS), np.zeros(len(ids), np.int64), ids.view(np.int64)]
        else:
            read = [
                read_sections(columns[name], name, faults, log.sections)
                if log.sections
                else read_sequence(columns[name], name, faults, TimeReader(), log.in_hex)
                for name in log.position
            ]
            missing, times = read[0][1], _commit_times(parsed, columns, log)
            if log.overtakes_snapshot:
                times = np.where(of_snapshot, -np.maximum(times, 1), times)
            words = [_log_hashes(parsed, columns, log), times, *(pairs for pairs, _ in read)]
            words += [(ops != DELETE) & (ops != RETRACT)] * log.deletes_first
        found.append((log, ~missing & ~faults.mask(columns.size), np.column_stack(words).astype(np.int64)))
    return found


def _commit_times(parsed: Parsed, columns: Columns, log: SourceLog) -> Integers:
    """The times of the commits, with 0 where they are not known."""
    if parsed.envelopes:
        return np.maximum(parsed.envelopes.commit_times, 0)
    return np.maximum(TimeReader().read(columns[log.time or ""], "", Faults())[0], 0)


def _log_hashes(parsed: Parsed, columns: Columns, log: SourceLog) -> Integers:
    """The hash of the log for each event. If positions restart in each export, the export or commit is hashed in."""
    lanes = np.repeat(hash_ids([f"{log.name}{parsed.source.export * bool(log.commit)}"]), columns.size)
    if log.commit and not parsed.source.export:
        commits, unknown = read_ids(columns[log.commit], "", Faults())
        return np.where(unknown, 0, combine_ids(lanes, commits).view(np.int64) | 1)
    return lanes.view(np.int64) | 1
