"""Makes the reference's table of "Rows with a mark" from the entries of `sketchfit/_events/dialects.py`.

A mark is the field in which a change data capture tool says whether a row is an insert, an update or a delete.
"""

from __future__ import annotations

from collections.abc import Mapping

from infra.reference.docstrings import in_code_font, table
from sketchfit._events.dialects import MARKED, USUAL_WORDS, ChangeDialect

# The heading of each column, and the letters by which `dialects.py` names the operations that belong in it.
# c, r, u and d are Debezium's. + and - are an update's new and old row, and = is a whole row that replaces another.
_EFFECTS = {"Inserts": "cr+", "Deletes": "d-", "Needs `--upsert`": "u="}
_TRUTHS = ("true", "false")


def marks_table() -> str:
    """Returns a Markdown table of each tool's field, the effects of its values, and the fields that order its changes.

    Most tools share one set of values, which the first row lists.
    """
    rows = [["*The usual values*", "", *_values(USUAL_WORDS), ""]]
    for dialect in MARKED:
        values = ["Usual"] * len(_EFFECTS) if dialect.words is USUAL_WORDS else _values(dialect.words)
        rows.append([dialect.title, f"`{dialect.mark}`", *values, _order(dialect)])
    return table(["Tool", "Field", *_EFFECTS, "[Order](#order)"], rows)


def _values(words: Mapping[str, str]) -> list[str]:
    """The cells of the columns in `_EFFECTS`. For a boolean field, they give only one of each value's spellings."""
    shown = _TRUTHS if words.keys() >= {*_TRUTHS} else words
    return [in_code_font(word for word in shown if words[word] in letters) for letters in _EFFECTS.values()]


def _order(dialect: ChangeDialect) -> str:
    """The table's cell that lists the fields by which a tool's changes are ordered.

    Flattened Debezium has each field under two prefixes, so the cell lists one and mentions the other.
    """
    positions = [log.position for log in dialect.logs if not log.is_row_id]
    short = [fields for fields in positions if not fields[0].startswith("__source_")]
    return "; or ".join(map(in_code_font, short)) + ". Each may instead start with `__source_`" * (short != positions)
