"""Warns when a table's changes may not give its true rows: after a schema change, a second snapshot or a tombstone.

Here a snapshot is a tool's reading of a whole table, and a tombstone is a Kafka message without a value. The chosen
table is the one that `--table` names. Maxwell, Canal and GoldenGate are tools that, like Debezium, publish changes.

## Debezium and dropped partitions

Debezium sends no deletes when a partition of a database table is removed, so its rows stay in the models. Delete the
rows first.

- **MySQL and MariaDB.** This applies to a partition that is dropped or truncated. **The run warns only if the
  connector's topic of schema changes is routed into the table's topic.**
- **PostgreSQL.** This applies to a partition that is dropped or detached, and to one that is truncated if the
  publication has `publish_via_partition_root`. **There is no warning.**
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchfit._base.messages import Message
from sketchfit._changes.envelopes import Change
from sketchfit._changes.tables import is_chosen
from sketchfit._events.dialects import ENVELOPES, SNAPSHOT_ENDS, SNAPSHOT_STARTS
from sketchfit._events.names import plain_name
from sketchfit._events.spec import EventSpec
from sketchfit._values.faults import Mask, listing, quote
from sketchfit._values.paths import lookup

_MOVES_ROWS = re.compile(
    r"\b(?:(?:truncate|drop|exchange|detach)\s+partition|drop\s+(?:table|database|schema)|rename\s+table)\b"
    r"|\balter\s+table\s+\S+\s+rename\s+(?!column|index|key)",
    re.IGNORECASE,
)
_RENAMES_COLUMN = re.compile(
    r"\b(?:rename\s+column\s+(\S+)\s+to|change\s+(?:column\s+)?(\S+))\s+([^\s,;]+)", re.IGNORECASE
)
_DROPS_DATABASE = re.compile(r"\bdrop\s+(?:database|schema)\b", re.IGNORECASE)

# The values of `SnapshotWatch.stages`.
_DURING, _PAST = "in its snapshot", "past its snapshot"
_READ_AGAIN = (
    "the table is being read again: a row counts twice unless this run has just read it, with the same values, in "
    "another snapshot. Start a new output from this snapshot on, or one with --upsert"
)

_IGNORED = Message("tombstones are ignored, so the rows that they delete stay in the models: pass {upsert}")


def about_statement(message: Mapping[str, Any], table: str, spec: EventSpec) -> dict[str, str]:
    """Warns if a message's SQL moves rows into or out of the chosen table, or renames a column that is in use."""
    sql = message.get(ENVELOPES[spec.format].statement or "")
    if not isinstance(sql, str) or not (_MOVES_ROWS.search(sql) or _renames(sql, spec.row_fields)):
        return {}
    # Debezium begins a snapshot with a DROP TABLE for each table, which deletes no real rows.
    if lookup(message, "source.snapshot") not in (None, "false"):
        return {}
    names = (table, *re.findall(r"\w+", sql))  # a rename has two tables, and the drop of a database names none
    if not (_DROPS_DATABASE.search(sql) or any(is_chosen(name, spec.table) for name in names)):
        return {}
    effect = "may have changed the table's rows without an event for each"
    return {"schema_change": f"{quote(sql)} {effect}: if it did, start a new output from a new snapshot"}


def _renames(sql: str, fields: Iterable[str]) -> bool:
    """Whether a statement gives one of these fields' names to another column, or takes it away."""
    used = {plain_name(name.partition(".")[0]) for name in fields}
    pairs = ({plain_name(name.strip('`"')) for name in found if name} for found in _RENAMES_COLUMN.findall(sql))
    return any(len(names) > 1 and names & used for names in pairs)


class TypeWatch:
    """Notices when a column that the model reads changes its type."""

    def __init__(self, fields: Iterable[str], known: dict[str, str]) -> None:
        """Sets up the watch. `known` has the last type of each table's columns, and is kept up to date."""
        self._used, self._known = {plain_name(name.partition(".")[0]) for name in fields}, known
        self._last: dict[str, Mapping[str, str]] = {}

    def warnings(self, table: str, types: Mapping[str, str]) -> dict[str, str]:
        """Warns if the column types of a table's next message differ from those last seen."""
        if self._last.get(table) is types:  # the messages of one schema share the same `types` object
            return {}
        self._last[table] = types
        table = table.encode(errors="replace").decode()  # so that JSON can hold it
        own = {f"{table}.{name}": kind for name, kind in types.items() if plain_name(name) in self._used}
        changed = [name for name, kind in own.items() if self._known.get(name, kind) != kind]
        self._known.update(own)
        cure = "if that has changed the values of older rows, start a new output from a new snapshot"
        text = f"{listing(changed)} has changed its type, which sends no event for each row: {cure}"
        return {"changed_type": text} if changed else {}


class ColumnWatch:
    """Notices a renamed column, in formats where an update may also leave out a column that has not changed."""

    def __init__(self, spec: EventSpec, remembered: dict[str, str]) -> None:
        """Sets up the watch.

        `remembered` has the columns that each table has had since its first insert, and is kept up to date.
        """
        self._id_names = {name.removeprefix("data.") for name in spec.id_names}
        self._old_is_whole, self._remembered = ENVELOPES[spec.format].old_is_whole, remembered
        self._columns: dict[str, set[str]] = {}

    def warnings(self, change: Change, left_out: Sequence[str]) -> dict[str, str]:
        """Warns of a renamed column, given the next insert or update and the model's fields that it lacks."""
        new_columns = self._new_columns(change)
        if left_out and self._looks_whole(change):
            sign = "look like whole rows"
        elif left_out and new_columns:
            sign = f"have the new column {listing(new_columns)}"
        else:
            return {}
        lack = f"some updates {sign} but lack {listing(left_out)}, so the stored values are kept"
        cure = "if a column was renamed or dropped, those are outdated, so start a new output"
        return {"absent_column": f"{lack}: {cure}"}

    def _looks_whole(self, change: Change) -> bool:
        """Whether an update seems to hold its whole row, and not only the columns that have changed."""
        if not isinstance(change.before, dict):
            return False
        shared = [name for name in change.after if name in change.before and name not in self._id_names]
        have_changed = {change.before[name] != change.after[name] for name in shared}
        # Maxwell and Canal have an old value other than the id's only if MySQL logs whole rows. GoldenGate can send
        # just the values that changed, so its update looks whole only if it also repeats an unchanged one.
        return len(have_changed) == 2 if self._old_is_whole else True in have_changed

    def _new_columns(self, change: Change) -> list[str]:
        """The columns of a change that its table has not had before. They are remembered from now on."""
        name = f"the columns of {change.table!a}"
        if name not in self._columns:
            if change.letter == "u" and name not in self._remembered:
                return []
            self._columns[name] = set(json.loads(self._remembered.get(name, "[]")))
        if new := sorted(change.after.keys() - self._columns[name]):
            self._columns[name].update(new)
            self._remembered[name] = json.dumps(sorted(self._columns[name]))
        return new


@dataclass
class SnapshotWatch:
    """Notices a table's second snapshot, which without `--upsert` adds its rows again and deletes none."""

    stages: dict[str, str]
    """Whether each table is in or past its snapshot, in each partition or file. It is kept up to date."""

    def warnings(self, name: str, is_read: bool, mark: object) -> dict[str, str]:
        """Warns if a table's next change in a partition is from a second snapshot.

        `name` names the table and the partition. `is_read` says whether the row comes from a snapshot, and `mark` is
        the value of Debezium's `source.snapshot`, such as `first` or `last`.
        """
        stage = self.stages.get(name)
        self.stages[name] = (stage or _DURING) if is_read and mark not in SNAPSHOT_ENDS else _PAST
        is_again = stage == _PAST or mark == "incremental" or (stage == _DURING and mark in SNAPSHOT_STARTS)
        return {"second_snapshot": _READ_AGAIN} if is_read and is_again else {}


@dataclass
class TombstoneWatch:
    """Notices a tombstone that follows no delete, because without `--upsert` it deletes nothing."""

    expects_deletes: bool
    """Whether a tombstone that is the first message to be read may be taken to follow a delete."""
    _ends_in_delete: dict[str, bool] = field(default_factory=dict)

    def warnings(self, source: str, tombstones: Mask, deletes: Mask) -> dict[str, str]:
        """Warns if the next messages of a partition or a file hold a tombstone that is ignored."""
        follows_delete = np.append(self._ends_in_delete.get(source, self.expects_deletes), deletes)
        self._ends_in_delete[source] = bool(follows_delete[-1])
        return {"ignored_tombstones": _IGNORED} if (tombstones & ~follows_delete[:-1]).any() else {}
