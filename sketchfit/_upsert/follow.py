"""Goes through each id's versions, and decides which of them count. `_events/stamps.py` has a stamp's layout."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.jit import helper, kernel
from sketchfit._events.stamps import ROW_IDS, SEQUENCE, UNORDERED
from sketchfit._events.upserts import CHANGE, CLEAR, PARTIAL, PATCH, WHOLE
from sketchfit._sketch.rows import DELETE, INSERT

Integers = NDArray[np.int64]
Small = NDArray[np.int16]

NOTHING, STALE = -1, -2
# What was noticed of a version, as bits.
AFTER_ITS_CHANGE, BEHIND_A_PATCH, OF_ANOTHER_TABLE, ID_IS_TAKEN = 1, 2, 4, 8


class Followed(NamedTuple):
    replaced: Integers
    """The version that each one replaces, or `NOTHING`. It is `STALE` for any that is stored, or does not count."""
    noticed: Small
    latest: Integers
    """Each id's last version that counts, if that is a new one, in the order of the ids."""


def follow(records: NDArray[np.void], first: int, table_place: int) -> Followed:
    """Those before `first` are stored, and the others new. Their marks are brought up to date."""
    ids, stamps, signs, marks = (np.ascontiguousarray(records[name]) for name in ("id", "stamp", "sign", "marks"))
    clears, order = np.flatnonzero(signs == CLEAR), np.argsort(ids, kind="stable")
    replaced, noticed, latest = np.full(len(ids), STALE), np.zeros(len(ids), np.int16), np.zeros(len(ids), np.bool_)
    clear = int(clears[0]) if len(clears) else NOTHING
    _follow(order, ids, stamps, signs, marks, first, clear, table_place, replaced, noticed, latest)
    records["marks"] = marks
    return Followed(replaced, noticed, order[latest[order]])


@kernel
def _follow(
    order: Integers,
    ids: NDArray[np.uint64],
    stamps: Integers,
    signs: Small,
    marks: Small,
    first: int,
    clear: int,
    table: int,
    replaced: Integers,
    noticed: Small,
    latest: NDArray[np.bool_],
) -> None:
    current = NOTHING
    for place in range(len(order)):
        version = order[place]
        if place and ids[version] != ids[order[place - 1]]:
            current = NOTHING
        if version < first:
            current = version
            continue
        is_cleared = clear != NOTHING and not _differ_in_table(stamps, version, clear, table)
        if is_cleared and _compare(stamps, signs, version, clear, table) < 0:
            continue
        if current != NOTHING:
            if not _counts(stamps, signs, marks, version, current, table, noticed):
                continue
            latest[current] = False
        replaced[version], latest[version], current = current, True, version


@helper
def _counts(
    stamps: Integers, signs: Small, marks: Small, version: int, current: int, table: int, noticed: Small
) -> bool:
    has_row, had_row = _is_row(signs[version]), _is_row(signs[current])
    if _differ_in_table(stamps, version, current, table):
        is_taken = had_row and marks[current] & WHOLE != 0
        noticed[version] = OF_ANOTHER_TABLE | ID_IS_TAKEN * (is_taken and signs[version] == INSERT)
        return has_row and not is_taken
    order = _compare(stamps, signs, version, current, table)
    if order < 0:
        noticed[version] = BEHIND_A_PATCH * (has_row and marks[current] & PATCH != 0)
        return False
    log = _at(stamps, version, table + 1)
    is_alike = log == _at(stamps, current, table + 1) and (log != 0 or stamps[version, 0] == stamps[current, 0])
    if not (has_row or had_row or is_alike):
        return False  # a tombstone must not erase what the delete knew of the order
    if order == 0 and has_row and marks[current] & ~marks[version] & CHANGE:
        noticed[version] = AFTER_ITS_CHANGE
    marks[version] &= marks[current] | ~CHANGE
    marks[version] |= marks[current] & WHOLE * had_row
    return True


@helper
def _compare(stamps: Integers, signs: Small, one: int, other: int, table: int) -> int:
    """-1 if `one` is the earlier, 1 if it is the later, and 0 if nothing tells."""
    lane, log = stamps[one, 0], _at(stamps, one, table + 1)
    in_lane = _compare_from(stamps, one, other, 1, table) if lane == stamps[other, 0] and lane != UNORDERED else 0
    # The sequence of a delete is that of the old row at best, so there the log knows better.
    if in_lane and lane == SEQUENCE and signs[one] != DELETE and signs[other] != DELETE:
        return in_lane
    if log == 0 or log != _at(stamps, other, table + 1):
        return in_lane
    in_log = _compare_from(stamps, one, other, table + 3, stamps.shape[1])
    if log == ROW_IDS:
        return -1 if in_log and signs[one] == DELETE else in_lane or abs(in_log)
    # A snapshot that a change may overtake has a negative time, so that any change is later by the clock.
    time = _at(stamps, other, table + 2)
    is_later = time != 0 and abs(_at(stamps, one, table + 2)) > time and not (in_lane < 0 and lane == SEQUENCE)
    return 1 if in_log < 0 and is_later else in_log or in_lane


@helper
def _compare_from(stamps: Integers, one: int, other: int, start: int, end: int) -> int:
    for place in range(start, min(end, stamps.shape[1])):
        if stamps[one, place] != stamps[other, place]:
            return -1 if stamps[one, place] < stamps[other, place] else 1
    return 0


@helper
def _differ_in_table(stamps: Integers, one: int, other: int, table: int) -> bool:
    own, theirs = _at(stamps, one, table), _at(stamps, other, table)
    return own != theirs and own != 0 and theirs != 0


@helper
def _at(stamps: Integers, version: int, place: int) -> int:
    return stamps[version, place] if place < stamps.shape[1] else 0


@helper
def _is_row(sign: int) -> bool:
    return sign in (INSERT, PARTIAL)
