"""Signs of a change to a table's schema that moves rows or values without sending an event for each."""

from __future__ import annotations

import re
from collections.abc import Container

from sketchfit._events.faults import listing, quote
from sketchfit._events.formats.envelopes import Change

_MOVES_ROWS = re.compile(
    r"\b(?:(?:truncate|drop|exchange|detach)\s+partition|drop\s+(?:table|database|schema)|rename\s+table)\b"
    r"|\balter\s+table\s+\S+\s+rename\s+(?!column|index|key)",
    re.IGNORECASE,
)


def about_statement(sql: object) -> dict[str, str]:
    """A warning, if a statement takes rows out of a table or puts others in."""
    if not isinstance(sql, str) or not _MOVES_ROWS.search(sql):
        return {}
    effect = "may have changed the table's rows without an event for each"
    return {"schema_change": f"{quote(sql)} {effect}: if it did, start a new output from a new snapshot"}


def about_left_out(change: Change, left_out: list[str], id_names: Container[str]) -> dict[str, str]:
    """A warning, if an update lacks some columns although it repeats others that have not changed."""
    if not (left_out and isinstance(change.before, dict)):
        return {}
    shared = [name for name in change.after if name in change.before and name not in id_names]
    if len({change.before[name] == change.after[name] for name in shared}) < 2:
        return {}
    lack = f"some updates look like whole rows but lack {listing(left_out)}, so the stored values are kept"
    return {"absent_column": f"{lack}: if a column was renamed or dropped, those are outdated, so start a new output"}
