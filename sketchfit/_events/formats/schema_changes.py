"""Signs of a change to a table's schema that moves rows or values without sending an event for each."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

from sketchfit._events.dialects import ENVELOPES
from sketchfit._events.faults import listing, quote
from sketchfit._events.formats.envelopes import Change
from sketchfit._events.names import plain_name
from sketchfit._events.paths import lookup
from sketchfit._events.spec import EventSpec
from sketchfit._events.tables import is_chosen

_MOVES_ROWS = re.compile(
    r"\b(?:(?:truncate|drop|exchange|detach)\s+partition|drop\s+(?:table|database|schema)|rename\s+table)\b"
    r"|\balter\s+table\s+\S+\s+rename\s+(?!column|index|key)",
    re.IGNORECASE,
)
_RENAMES_COLUMN = re.compile(
    r"\b(?:rename\s+column\s+(\S+)\s+to|change\s+(?:column\s+)?(\S+))\s+([^\s,;]+)", re.IGNORECASE
)
_DROPS_DATABASE = re.compile(r"\bdrop\s+(?:database|schema)\b", re.IGNORECASE)


def about_statement(message: Mapping[str, Any], table: str, spec: EventSpec) -> dict[str, str]:
    """A warning, if a message's SQL takes rows out of the chosen table, puts others in, or renames a column in use."""
    sql = message.get(ENVELOPES[spec.format].statement or "")
    if not isinstance(sql, str) or not (_MOVES_ROWS.search(sql) or _renames(sql, spec.row_fields)):
        return {}
    if lookup(message, "source.snapshot") not in (
        None,
        "false",
    ):  # a snapshot describes each table by dropping it first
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
    """Notices when a column that holds one of some fields gets another type."""

    def __init__(self, fields: Iterable[str], known: dict[str, str]) -> None:
        """`known` has the last type of each table's columns, and is kept up to date."""
        self._used, self._known = {plain_name(name.partition(".")[0]) for name in fields}, known
        self._last: dict[str, Mapping[str, str]] = {}

    def warnings(self, table: str, types: Mapping[str, str]) -> dict[str, str]:
        if self._last.get(table) is types:  # the messages of one schema share it
            return {}
        self._last[table] = types
        table = table.encode(errors="replace").decode()  # so that JSON can hold it
        own = {f"{table}.{name}": kind for name, kind in types.items() if plain_name(name) in self._used}
        changed = [name for name, kind in own.items() if self._known.get(name, kind) != kind]
        self._known.update(own)
        cure = "if that has changed the values of older rows, start a new output from a new snapshot"
        text = f"{listing(changed)} has changed its type, which sends no event for each row: {cure}"
        return {"changed_type": text} if changed else {}


def about_left_out(change: Change, left_out: list[str], id_names: Container[str]) -> dict[str, str]:
    """A warning, if an update lacks some columns although it repeats others that have not changed."""
    if not (left_out and isinstance(change.before, dict)):
        return {}
    shared = [name for name in change.after if name in change.before and name not in id_names]
    if len({change.before[name] == change.after[name] for name in shared}) < 2:
        return {}
    lack = f"some updates look like whole rows but lack {listing(left_out)}, so the stored values are kept"
    return {"absent_column": f"{lack}: if a column was renamed or dropped, those are outdated, so start a new output"}
