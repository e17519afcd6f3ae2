"""Reads each event's operation, such as insert or delete, from the field that names it.

A sketch knows three operations: INSERT, DELETE, and ADD, which adds amounts to a row's values. The others are defined
here. A dialect is the way in which one change-capture tool writes its events, and its mark is the field that names the
operation.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.messages import Message, Option
from sketchfit._events.dialects import MARKED, USUAL_WORDS
from sketchfit._events.spec import EventSpec
from sketchfit._sketch.rows import ADD, DELETE, INSERT
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Fault, Mask
from sketchfit._values.spelling import MISSING_MARKS, TRUTHS, is_same, plain_spelling
from sketchfit._values.text import as_text, parse_distinct, present, to_mask

UPDATE = 2
"""The event holds the old row and the new."""
REPLACE = 3
"""The event holds a whole row, which may or may not be new."""
RETRACT = 4
"""The event holds only an update's old row, and the new one is an event of its own."""
TRUNCATE = 5
"""The event empties its whole table."""
SNAPSHOT = 6
"""The event holds a row from a snapshot, which is a tool's reading of the whole table."""
AMEND = 7
"""The event holds an update's new row, or only what has changed."""
RENEW = 8
"""The event holds an update's whole new row, and the old row is an event of its own."""

# `_events/dialects.py` maps each tool's words to these letters. `_WORDS` has the operation for each usual word, and
# `_OWN_WORDS` has the same, by mark, for the tools that use other words.
_OPS = {"c": INSERT, "r": SNAPSHOT, "u": UPDATE, "d": DELETE, "-": RETRACT, "+": RENEW, "=": REPLACE}
_WORDS = {word: _OPS[letter] for word, letter in USUAL_WORDS.items()} | {"add": ADD}
_OWN_WORDS = {
    dialect.mark: {word: _OPS[letter] for word, letter in dialect.words.items()}
    for dialect in MARKED
    if dialect.words is not USUAL_WORDS
}
_DEBEZIUM = ("c", "r", "u", "d")  # never in capitals, where C and D may well be credit and debit
# The dates that stand for "not set" in a column such as `deleted_at`, if that cannot be null.
_DATES_FOR_NULL = ("0000-00-00", "0001-01-01", "1970-01-01", "9999-12-31")


def read_ops(columns: Columns, spec: EventSpec, is_snapshot: bool = False) -> NDArray[np.int8]:
    """Reads each event's operation, which is INSERT by default. In a table's snapshot, an insert is a SNAPSHOT."""
    ops = np.full(columns.size, INSERT, dtype=np.int8)
    for name in reversed(spec.op_fields):
        if name in columns.arrays and columns[name].null_count < columns.size:
            texts = as_text(columns[name], name, columns.faults)
            named, missing = parse_distinct(texts, partial(_parse, name), np.int8, name, columns.faults)
            ops = np.where(missing, ops, named)
            if (letters := to_mask(pc.is_in(texts, pa.array(_DEBEZIUM)))).any():
                wrapped = _has_side(columns, "before") | _has_side(columns, "after") | spec.label.startswith("after.")
                reason = Message(
                    "{!r} is one of Debezium's letters, beside 'before' or 'after': pass {format:debezium}", name
                )
                columns.faults.add_where(letters & wrapped, "bad_op", reason)
    if (updates := ops == UPDATE).any():
        ops[updates & ~_has_side(columns, "after" if spec.upsert else "before")] = AMEND
    for dialect in MARKED:  # some tools write an update as a delete and an insert, and flag both in another field
        if (flag := dialect.pre_image) and flag in columns.arrays:
            is_update = _flagged(columns, flag, None)
            ops[(ops == DELETE) & is_update], ops[(ops == INSERT) & is_update] = RETRACT, RENEW
    if is_snapshot:
        ops[ops == INSERT] = SNAPSHOT
    if spec.delete_when:
        ops[soft_deletes(columns, spec)] = DELETE
    return ops


def soft_deletes(columns: Columns, spec: EventSpec) -> Mask:
    """The events that `--delete_when` marks."""
    name, value = spec.deletion
    return _flagged(columns, name, value) if name else np.zeros(columns.size, np.bool_)


def marks_deletion(text: str, value: str | None) -> bool:
    """Whether the field of `--delete_when` has that option's value or, if it names none, is set at all."""
    text = plain_spelling(text)
    if value is not None:
        return is_same(text, plain_spelling(value))
    return text not in MISSING_MARKS and TRUTHS.get(text) != 0 and not text.startswith(_DATES_FOR_NULL)


def _flagged(columns: Columns, name: str, value: str | None) -> Mask:
    """Marks the events whose field has this value or, if `value` is None, is set at all."""
    texts = as_text(columns[name], name, columns.faults)
    return parse_distinct(texts, partial(marks_deletion, value=value), np.bool_, name, columns.faults)[0]


def is_operation(word: str) -> bool:
    """Whether a text names an operation, such as `insert` or `D`."""
    return word in _DEBEZIUM or word.lower() in _WORDS


def _parse(name: str, text: str) -> int | None:
    """Parses the text of the field `name` as an operation, or as None if it is empty."""
    word, words = text.strip().lower(), _OWN_WORDS.get(name.rpartition(".")[2], _WORDS)
    if word in words or not word:
        return words.get(word)
    if text in _DEBEZIUM:
        return _OPS[text]
    if word in TRUTHS:
        raise Fault(
            "bad_op",
            Message("which is not an operation: for a flag, pass {op_field:''} {}", Option("delete_when", name)),
        )
    cure = "if it is data, pass {op_field:''}, and add {} if one of its values deletes"
    raise Fault("bad_op", "not insert, delete, update or add: " + Message(cure, Option("delete_when", f"{name}=VALUE")))


def _has_side(columns: Columns, side: str) -> Mask:
    """Marks the events that have any value under `side`, which is `before` or `after`."""
    fields = (present(array) for name, array in columns.arrays.items() if name.startswith(f"{side}."))
    return np.any([np.zeros(columns.size, np.bool_), *fields], axis=0)
