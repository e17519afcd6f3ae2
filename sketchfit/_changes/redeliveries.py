"""Computes the event ids by which a change that a connector sends again is counted only once.

A change is known by its table, log position and values. Where a commit has only one position, a row that goes from A to
B, back to A and to B again gives two equal changes. The second is numbered, and so gets an id of its own. A connector
that sends the commit again may thereby take the row through its values once more, but the row ends with the same ones.

## Debezium and compressed transactions

Without `--upsert`, a change that Debezium sends twice (a redelivery) is recognised by its log position and its values.
But all changes of a compressed MySQL transaction share one position. So if a row goes from A to B, back to A, and to B
again, the third change is a real repeat that looks like a redelivery. sketchfit counts the second of two equal changes
only if the row has gone back to its old values in between. `--upsert` avoids the problem.

The run cannot tell a repeat from a redelivery, and warns, if the transaction:

- changes more than 10,000 rows of one table in one Kafka partition;
- changes a row several times, at the edge of a file or of a range into which a large file is split;
- changes a row several times, and also changes an id, comes from Pub/Sub or an unordered Beam input, or is in a stream
  begun by release 0.3.

If you export a topic, keep each partition's messages together. If a file has a table's other transactions in the middle
of a compressed one, **a repeat is dropped with no warning**.
"""

from __future__ import annotations

import hashlib
from typing import Any

import msgspec

from sketchfit._base.messages import Message
from sketchfit._changes.envelopes import Change, Envelope, identity_of
from sketchfit._changes.row_values import Row, RowReader
from sketchfit._events.dialects import DEBEZIUM_POSITION, ENVELOPES
from sketchfit._events.spec import EventSpec, change_rules

MOST_ROWS = 10_000
"""How many rows of one commit are tracked. Each checkpoint of a stream holds them."""

_FILE, _POS = map(DEBEZIUM_POSITION.split().index, ("file", "pos"))
_ABSENT = 0  # stands for the hash of a row that does not exist


def doubt_about_repeats(cause: str) -> dict[str, str]:
    """The warning that a commit's repeated changes may not all have counted, as {code: message}."""
    risk = "so a change that repeats an earlier one of that commit may be dropped as a redelivery"
    return {"repeated_change": f"{cause}, {risk}: start a new output with --upsert"}


class _History(msgspec.Struct, array_like=True):
    """What one commit has done to one row."""

    version: int
    """A hash of the row's present values."""
    repeats: dict[int, int]
    """How often each change has been repeated, by the event id of its first occurrence."""


class _Commit(msgspec.Struct):
    """A table's changes at one position of the log, by the hash of each row's id."""

    position: str
    rows: dict[int, _History] = {}
    changes_a_row_twice: bool = False
    changes_an_id: bool = False


class EventIds:
    """Gives each change its event id, and tracks the latest commit of each table to number its repeated changes."""

    def __init__(self, spec: EventSpec, rows: RowReader, remembered: dict[str, str]) -> None:
        """Sets up the ids. `remembered` holds each table's latest commit in each partition, as `save` left it."""
        self._spec, self._dialect, self._rows, self._remembered = spec, ENVELOPES[spec.format], rows, remembered
        self._latest: dict[str, _Commit] = {}
        self._first: dict[str, _Commit] = {}
        self._unsaved: set[str] = set()
        self._stream, self._obstacle = "", ""

    def begin(self, stream: str, disorder: str) -> None:
        """Starts a batch of this partition or file. `disorder` says why it may be out of order, or is ""."""
        self._stream = stream
        self._obstacle = f"and {disorder}" if disorder else change_rules(self._spec).obstacle_to_repeats

    def save(self) -> None:
        """Ends a batch, and writes the commits that it has changed to `remembered`."""
        self._remembered.update({name: msgspec.json.encode(self._latest[name]).decode() for name in self._unsaved})
        self._unsaved.clear()

    def is_unsure_at_edges(self, start: bool, end: bool) -> bool:
        """Whether the first or last commit that was read changes a row twice, and may have been read only in part.

        `start` says that the input has more before what was read here, and `end` that it has more after it.
        """
        edges = [*self._first.values()] * start + [*self._latest.values()] * end
        return any(commit.changes_a_row_twice for commit in edges)

    def of(self, change: Change, envelope: Envelope, fields: Row | None, old: Row | None, new: Row | None) -> int:
        """A change's event id, or 0 if it has none.

        `fields` are the values that are hashed into the id. `old` and `new` are the row before and after the change,
        and each is None if the row is not in the model at that point.
        """
        table, position = identity_of(envelope.payload, self._dialect)
        if change.letter == "r":  # a row of a whole-table read, whose position changes if the read is restarted
            return _hash(change.letter, table, (), fields)
        if position.count(None) == len(position):
            risk = Message("so without {upsert} a redelivery would count twice")
            self._rows.warn("missing_event_id", "some changes have no source position, " + risk)
            return 0
        first_id = _hash(change.letter, table, position, fields)
        if old == new or not (in_binlog := self._binlog_position(position)):
            return first_id
        repeats = self._repeats(self._commit(table, in_binlog), first_id, old, new)
        return _hash(first_id, repeats) if repeats else first_id

    def _binlog_position(self, position: tuple[Any, ...]) -> str | None:
        """A change's position in MySQL's binlog as text, or None for any other database."""
        if self._spec.format == "debezium" and position[_FILE] is not None:
            return ascii((position[_FILE], position[_POS]))
        return ascii(position) if self._spec.format == "maxwell" else None

    def _commit(self, table: tuple[Any, ...], position: str) -> _Commit:
        """The record of the table's commit at this position, which replaces that of any earlier commit."""
        name = f"the commit of {table!a} in {self._stream}"
        commit = self._latest.get(name)
        if commit is None and name in self._remembered:
            commit = msgspec.json.decode(self._remembered[name], type=_Commit)
        if commit is None or commit.position != position:
            commit = _Commit(position)
        self._latest[name] = commit
        self._first.setdefault(name, commit)
        self._unsaved.add(name)
        return commit

    def _repeats(self, commit: _Commit, first_id: int, old: Row | None, new: Row | None) -> int:
        """How often the commit has made this change before."""
        ids = [[row[name] for name in self._spec.id_names] for row in (old, new) if row]
        commit.changes_an_id |= ids[0] != ids[-1]
        if (history := commit.rows.get(row_id := _hash(ids[0]))) is None:
            if len(commit.rows) < MOST_ROWS:
                commit.rows[row_id] = _History(_version(new), {first_id: 0})
            else:
                self._warn_of_repeats(f"a commit changes more than {MOST_ROWS:,} rows at one position of the log")
            return 0
        is_new = first_id not in history.repeats
        commit.changes_a_row_twice |= is_new
        if obstacle := self._obstacle or "and also a row's id" * commit.changes_an_id:
            if commit.changes_a_row_twice:
                self._warn_of_repeats(f"a commit changes a row several times at one position of the log, {obstacle}")
            return 0
        if is_new or history.version == _version(old):
            history.version, history.repeats[first_id] = _version(new), history.repeats.get(first_id, -1) + 1
        return history.repeats[first_id]

    def _warn_of_repeats(self, cause: str) -> None:
        self._rows.warnings |= doubt_about_repeats(cause)


def _version(row: Row | None) -> int:
    """A hash of a row's values, or `_ABSENT` for no row."""
    return _ABSENT if row is None else _hash(row)


def _hash(*parts: Any) -> int:
    """A hash that is never 0. A stream's state holds these, so it must not change."""
    return int.from_bytes(hashlib.blake2b(ascii(parts).encode(), digest_size=8).digest(), "little") or 1
