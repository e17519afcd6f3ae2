"""Goes through the versions of each row as they arrived, and decides which of them count.

A version is one state of a row, or its removal. It counts unless it is older than the row's current version. A clear is
a version that removes all older rows of its table. A version's stamp is the array of integers that orders it
(`stamps.py`), its sign says what it does, and its marks are bit flags (`version_kinds.py`). Here a snapshot is the
source's reading of a whole table.

## Order

With `--upsert`, the later of a row's two events wins. The first of these that both have, and in which they differ,
decides:

1. **`--sequence_field`**, which may be several fields, as in `day,version`. Each is a number of up to 35 digits, a
   time, or a log position of PostgreSQL, MySQL, SQL Server or Db2. If you name only a later part of a log position,
   such as MySQL's `source.pos`, the whole position is used, with its file. With `--sequence_field`, rules 3 and 4 are
   not used.
2. **The source's own order**, which is given with its [mark](docs/reference/changes.md#rows-with-a-mark) or
   [envelope](docs/reference/changes.md#envelopes). It needs no option. Within one commit of Delta or Iceberg, and at
   one position of SQL Server's change tables, deletes come before inserts. In Debezium's messages from MySQL or SQL
   Server, positions do not always increase within a commit, so there the order in which Debezium sent them is used. A
   log's positions can start again, as after a failover, so a change with a lower position still wins if its commit time
   is later.
3. **The offset**, within one Kafka partition.
4. **The time of sending**: Debezium's `ts_ms` or `ts_us`, Canal's `ts`, or else Kafka's timestamp. This matters when a
   row moves because its topic gets more partitions. The run warns of a tie between two partitions.
5. **Arrival.** One worker reads files in the order of their paths, with `changes-9` before `changes-10`. The run warns
   if a row follows its own update or delete, and nothing else orders them. Pub/Sub keeps no order, so it needs rule 1
   or 2.

With `--sequence_field`, an event that lacks the field is rejected, with two exceptions. A database often fills a
delete's sequence with null, 0 or 1970-01-01, and the rows of a Debezium snapshot may have none. Such events are ordered
by the next rule. A delete has at best its old row's sequence, so for any delete, rule 2 comes before rule 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._changes.upsert.stamps import ROW_IDS, SEQUENCE, UNORDERED, Integers, table_place
from sketchfit._changes.upsert.version_kinds import (
    CHANGE,
    CLEAR,
    COMMIT_FIELDS,
    ENDS_SNAPSHOT,
    HAS_PRE_IMAGE_DUE,
    MAY_SORT_EARLY,
    OF_ENDLESS_SNAPSHOT,
    PARTIAL,
    PATCH,
    POST_IMAGE,
    PRE_IMAGE,
    WHOLE,
)
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.ids import combine_ids
from sketchfit._sketch.rows import DELETE, INSERT

Small = NDArray[np.int16]
Records = NDArray[np.void]

NOTHING, STALE = -1, -2  # see `VersionChain.replaced`
# What can be noticed about a version, as bits. `resolve.py` turns them into warnings and rejections.
# - AFTER_ITS_CHANGE: the row comes after its own update or delete, and nothing tells their order.
# - BEHIND_A_PATCH: the version is outdated by an update that left columns out, so its values are lost.
# - OF_ANOTHER_TABLE: the id's current version is of another table. With ID_IS_TAKEN, both are rows of the model.
# - IN_TWO_PARTITIONS: the version ties with one from another Kafka partition.
# - READ_AGAIN: the version replaces a row, and is from a snapshot whose end will not be marked.
# - CLEARED, SPARED: the version is older than a clear of its own table, or of another table.
AFTER_ITS_CHANGE, BEHIND_A_PATCH, OF_ANOTHER_TABLE, ID_IS_TAKEN, IN_TWO_PARTITIONS, READ_AGAIN = 1, 2, 4, 8, 16, 32
CLEARED, SPARED = 64, 128


class VersionChain(NamedTuple):
    """The result of `follow`: which version each new one replaces."""

    replaced: Integers
    """The index of the version that each one replaces, or `NOTHING`. A stored or outdated version has `STALE`."""
    noticed: Small
    """Flags for each version, such as `ID_IS_TAKEN`, from which warnings and rejections are made."""
    latest: Integers
    """The index of each id's last version that counts, if that is a new one, in the order of the ids."""


class _Arrays(NamedTuple):
    """The columns of the records that the kernels read."""

    stamps: Integers
    signs: Small
    marks: Small
    sent: Integers
    table: int
    """The index of the table's hash within a stamp."""
    shares_ids: bool
    """Whether an id means the same row in every table."""

    @staticmethod
    def of(records: Records, spec: EventSpec) -> _Arrays:
        stamps, signs, marks, sent = (records[name].copy() for name in ("stamp", "sign", "marks", "sent"))
        return _Arrays(stamps, signs, marks, sent, table_place(spec), spec.table is not None)


def follow(records: Records, first: int, spec: EventSpec) -> VersionChain:
    """Finds the version that each new one replaces, and updates the signs and marks of `records` in place.

    The records before `first` are stored, and the others are new. A pre-image (an update's old row) that counts becomes
    a delete, or an insert that changes nothing.
    """
    versions, ids = _Arrays.of(records, spec), records["id"].copy()
    clears, order = np.flatnonzero(versions.signs == CLEAR), np.argsort(ids, kind="stable")
    replaced, noticed, latest = np.full(len(ids), STALE), np.zeros(len(ids), np.int16), np.zeros(len(ids), np.bool_)
    _follow(versions, order, ids, _value_hashes(records, first), first, clears, replaced, noticed, latest)
    records["sign"], records["marks"] = versions.signs, versions.marks
    return VersionChain(replaced, noticed, order[latest[order]])


def before_clear(records: Records, spec: EventSpec) -> Small:
    """Flags the records that are older than the last record, which must be a clear.

    Those of the clear's table get `CLEARED`, and those of other tables get `SPARED`.
    """
    noticed = np.zeros(len(records) - 1, np.int16)
    _before_clear(_Arrays.of(records, spec), noticed)
    return noticed


def _value_hashes(records: Records, first: int) -> NDArray[np.uint64]:
    """A hash of each version's values. Only pre-images and post-images need it."""
    new = records[first:]
    if not ((new["sign"] == PRE_IMAGE) | (new["marks"] & POST_IMAGE != 0)).any():
        return np.zeros(len(records), np.uint64)
    return combine_ids(*(records["values"] + 0.0).T.copy().view(np.uint64))  # adding turns -0 into 0


@kernel
def _follow(
    versions: _Arrays,
    order: Integers,
    ids: NDArray[np.uint64],
    contents: NDArray[np.uint64],
    first: int,
    clears: Integers,
    replaced: Integers,
    noticed: Small,
    latest: NDArray[np.bool_],
) -> None:
    """The loop of `follow`, which fills in `replaced`, `noticed` and the mask `latest`.

    `order` sorts the versions by id and then by arrival, `contents` has the hashes of their values, and `clears` has
    the indexes of the clears.
    """
    current = NOTHING
    for place in range(len(order)):
        version = order[place]
        if place and ids[version] != ids[order[place - 1]]:
            current = NOTHING
        if version < first:
            current = version
            continue
        if _is_cleared(versions, version, clears, noticed):
            continue
        is_same = current != NOTHING and versions.signs[current] == INSERT and contents[version] == contents[current]
        if not _pair_images(versions, version, current, is_same):
            continue
        if current != NOTHING:
            if not _supersedes(versions, version, current, noticed):
                continue
            latest[current] = False
        replaced[version], latest[version], current = current, True, version


@kernel
def _before_clear(versions: _Arrays, noticed: Small) -> None:
    """The loop of `before_clear`, which fills in `noticed`."""
    clear = len(noticed)
    for version in range(clear):
        order = _compare(versions, clear, version)
        if order < 0 or _is_of_its_snapshot(versions, version, clear):
            continue
        if _differ_in_table(versions, version, clear):
            noticed[version] = SPARED
        else:
            noticed[version] = CLEARED | IN_TWO_PARTITIONS * (
                order == 0 and _are_in_two_partitions(versions, version, clear)
            )


@helper
def _is_cleared(versions: _Arrays, version: int, clears: Integers, noticed: Small) -> bool:
    """Whether a version is older than a clear of its table that has already arrived."""
    for place in range(len(clears)):
        clear = clears[place]
        if not (_differ_in_table(versions, version, clear) or _is_of_its_snapshot(versions, version, clear)):
            order = _compare(versions, version, clear)
            if order < 0:
                return True
            noticed[version] |= IN_TWO_PARTITIONS * (order == 0 and _are_in_two_partitions(versions, version, clear))
    return False


@helper
def _pair_images(versions: _Arrays, version: int, current: int, is_same: bool) -> bool:
    """Handles an update's old row (pre-image) or new row (post-image). Returns False if the version does nothing.

    The two come in either order, and may differ in their id. A pre-image deletes the row that it shows, unless a
    post-image with the very same values has just taken that row's place.
    """
    signs, marks = versions.signs, versions.marks
    if signs[version] == PRE_IMAGE:
        if not is_same:
            return False
        signs[version] = INSERT if marks[current] & HAS_PRE_IMAGE_DUE else DELETE
    elif is_same and marks[version] & POST_IMAGE:
        # If the post-image has a higher sequence than the row, its pre-image will be skipped as outdated anyway.
        is_higher = versions.stamps[version, 0] == SEQUENCE and _compare_in_lane(versions, version, current) > 0
        marks[version] |= HAS_PRE_IMAGE_DUE * (not is_higher)
    return True


@helper
def _supersedes(versions: _Arrays, version: int, current: int, noticed: Small) -> bool:
    """Whether a version replaces the `current` one of its id. It also updates the version's marks and flags."""
    stamps, signs, marks = versions.stamps, versions.signs, versions.marks
    has_row, had_row = _is_row(signs[version]), _is_row(signs[current])
    if not versions.shares_ids and _differ_in_table(versions, version, current):
        is_taken = had_row and marks[current] & WHOLE != 0
        noticed[version] |= OF_ANOTHER_TABLE | ID_IS_TAKEN * (is_taken and signs[version] == INSERT)
        return has_row and not is_taken
    order = _compare(versions, version, current)
    if order < 0:
        noticed[version] |= BEHIND_A_PATCH * (has_row and marks[current] & PATCH != 0)
        return False
    log = _log(versions, version)
    is_alike = log == _log(versions, current) and (log != 0 or stamps[version, 0] == stamps[current, 0])
    if not (has_row or had_row or is_alike or (log == 0 == _log(versions, current) and order > 0)):
        return False  # a tombstone (an empty message after a delete) must not replace the delete's better stamp
    if order == 0 and has_row and marks[current] & ~marks[version] & CHANGE:
        noticed[version] |= AFTER_ITS_CHANGE
    if order == 0 and (has_row or had_row) and _are_in_two_partitions(versions, version, current):
        noticed[version] |= IN_TWO_PARTITIONS
    if marks[version] & OF_ENDLESS_SNAPSHOT and had_row and not _share_position(versions, version, current):
        noticed[version] |= READ_AGAIN
    # CHANGE stays only if every version so far has had it, and WHOLE is inherited from the row that is replaced.
    marks[version] &= marks[current] | ~CHANGE
    marks[version] |= marks[current] & WHOLE * had_row
    return True


@helper
def _compare(versions: _Arrays, one: int, other: int) -> int:
    """Orders two versions by the rules at the top of this file. `one` must be the one that arrived later.

    Returns -1 if `one` is the older version, 1 if it is the newer, and 0 if only their arrival orders them.
    """
    stamps, signs, table = versions.stamps, versions.signs, versions.table
    in_lane, by_sending, log = (
        _compare_in_lane(versions, one, other),
        _compare_sent_times(versions, one, other),
        _log(versions, one),
    )
    has_sequence = stamps[one, 0] == SEQUENCE or stamps[other, 0] == SEQUENCE
    # A delete has at best the sequence of its old row, so for a delete the log's position comes first.
    if in_lane and has_sequence and signs[one] != DELETE and signs[other] != DELETE:
        return in_lane
    otherwise = in_lane or by_sending * (not has_sequence)
    if log == 0 or log != _log(versions, other):
        return otherwise
    in_log = _compare_from(stamps, one, other, table + 3, stamps.shape[1])
    if log == ROW_IDS:
        return -1 if in_log and signs[one] == DELETE else otherwise or abs(in_log)
    if in_log and versions.sent[one] and versions.sent[other] and _share_commit(versions, one, other):
        return by_sending or ((in_lane or 1) if versions.marks[one] & MAY_SORT_EARLY else in_log)
    # If a later change can have a lower position than a snapshot, the snapshot's commit time is stored negated. Any
    # change then has a later time than the snapshot.
    own_time, time = _at(stamps, one, table + 2), _at(stamps, other, table + 2)
    if by_sending and (own_time < 0) != (time < 0):
        return by_sending
    is_later = time != 0 and abs(own_time) > time and by_sending >= 0 and not (in_lane < 0 and has_sequence)
    return 1 if in_log < 0 and is_later else in_log or otherwise


@helper
def _compare_in_lane(versions: _Arrays, one: int, other: int) -> int:
    """Orders two versions by their sequence, or by their offsets in one Kafka partition, as -1 or 1.

    The result is 0 if they tie, or do not have the same lane (a sequence, or the same partition).
    """
    stamps = versions.stamps
    is_shared = stamps[one, 0] == stamps[other, 0] and stamps[one, 0] != UNORDERED
    return _compare_from(stamps, one, other, 1, versions.table) if is_shared else 0


@helper
def _compare_sent_times(versions: _Arrays, one: int, other: int) -> int:
    """Orders two versions by the times at which they were sent. It gives 0 if those are equal or unknown."""
    own, theirs = versions.sent[one], versions.sent[other]
    return 0 if own == 0 or theirs == 0 or own == theirs else -1 if own < theirs else 1


@helper
def _compare_from(stamps: Integers, one: int, other: int, start: int, end: int) -> int:
    """Compares two stamps from index `start` up to `end`, as -1, 0 or 1."""
    for place in range(start, min(end, stamps.shape[1])):
        if stamps[one, place] != stamps[other, place]:
            return -1 if stamps[one, place] < stamps[other, place] else 1
    return 0


@helper
def _share_commit(versions: _Arrays, one: int, other: int) -> bool:
    """Whether two versions are of one commit, in a log whose positions do not always give the order within it."""
    start, fields = versions.table + 3, versions.marks[one] // COMMIT_FIELDS
    return fields > 0 and _compare_from(versions.stamps, one, other, start, start + 2 * fields) == 0


@helper
def _share_position(versions: _Arrays, one: int, other: int) -> bool:
    """Whether two versions have the same position in the same log."""
    stamps, log = versions.stamps, _log(versions, one)
    is_same_log = log != 0 and log == _log(versions, other)
    return is_same_log and _compare_from(stamps, one, other, versions.table + 3, stamps.shape[1]) == 0


@helper
def _is_of_its_snapshot(versions: _Arrays, version: int, clear: int) -> bool:
    """Whether a version is of the snapshot that a clear ends. All rows of one snapshot have one position."""
    return versions.marks[clear] & ENDS_SNAPSHOT != 0 and _share_position(versions, version, clear)


@helper
def _are_in_two_partitions(versions: _Arrays, one: int, other: int) -> bool:
    """Whether two versions come from different partitions, and are not one change that was delivered to both."""
    own, theirs = versions.stamps[one, 0], versions.stamps[other, 0]
    are_partitions = own not in (SEQUENCE, UNORDERED) and theirs not in (SEQUENCE, UNORDERED)
    return are_partitions and own != theirs and not _share_position(versions, one, other)


@helper
def _differ_in_table(versions: _Arrays, one: int, other: int) -> bool:
    """Whether the tables of two versions are both known, and are different."""
    own, theirs = _at(versions.stamps, one, versions.table), _at(versions.stamps, other, versions.table)
    return own != theirs and own != 0 and theirs != 0


@helper
def _log(versions: _Arrays, version: int) -> int:
    """The hash of the log in which a version has its position, or 0 if it has none."""
    return _at(versions.stamps, version, versions.table + 1)


@helper
def _at(stamps: Integers, version: int, place: int) -> int:
    """One integer of a stamp, or 0 beyond its end."""
    return stamps[version, place] if place < stamps.shape[1] else 0


@helper
def _is_row(sign: int) -> bool:
    """Whether a version with this sign holds a row, and is not a removal."""
    return sign in (INSERT, PARTIAL)
