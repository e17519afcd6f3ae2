"""Detects the placeholders that Debezium sends for long PostgreSQL values which an update did not change.

Each column type has its own form of the same text, and `PLACEHOLDERS` lists them all.

## Debezium and long values

Without `REPLICA IDENTITY FULL`, Debezium sends an unchanged long (TOAST) value of PostgreSQL as a placeholder, such as
`__debezium_unavailable_value`. `--upsert` then keeps the value that it has stored for the row. But an update of the
primary key arrives as an insert under the new id. No value is stored for that id, so the insert is rejected.

For an unchanged long array of floats, decimals, small integers, booleans or times, Debezium sends a null instead of a
placeholder. So a null array keeps its stored values too, with a warning, unless the schema shows a type that has a
placeholder. If you ever set such an array to null, or flatten the rows, use `REPLICA IDENTITY FULL`.
"""

from __future__ import annotations

import base64
import hashlib
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchfit._events.dialects import FLATTENED
from sketchfit._events.parsed import Parsed
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.paths import cuts, lookup, place_of
from sketchfit._values.text import MIXED, as_text, to_mask

UNAVAILABLE = "__debezium_unavailable_value"

_BYTES = UNAVAILABLE.encode()
_UUID = str(uuid.UUID(bytes=hashlib.md5(_BYTES, usedforsecurity=False).digest(), version=3))
_TEXTS = (UNAVAILABLE, base64.b64encode(_BYTES).decode(), _UUID, f'{{"{UNAVAILABLE}":"{UNAVAILABLE}"}}')
PLACEHOLDERS = (
    *(form for single in (*_TEXTS, _BYTES) for form in (single, [single])),
    list(_BYTES),  # the placeholder of an array of integers or dates
    {UNAVAILABLE: UNAVAILABLE},  # the placeholder of an hstore, PostgreSQL's map of texts
)


def placeholders(parsed: Parsed, name: str) -> Mask:
    """A mask of the events in which the field `name` is a placeholder, or lies inside one."""
    column = parsed.columns[name]
    found = _among_texts(column).copy()
    # The rest is for a dotted path in a flattened row, which is a change without Debezium's envelope (its `before` and
    # `after`). Paths in envelopes are checked by `row_values.py`.
    if not cuts(name) or parsed.columns.arrays.keys().isdisjoint((FLATTENED.mark, "__deleted")):
        return found
    # An integer array's placeholder holds the character codes of the text. So an item that is such a code, or is
    # missing, is suspect, and its whole event is checked.
    place = place_of(name.rpartition(".")[2])
    is_suspect = to_mask(column.is_null())
    if 0 <= place < len(_BYTES):
        is_suspect |= to_mask(pc.is_in(as_text(column, name, Faults()), pa.array([f"{_BYTES[place]}"])))
    suspects = np.flatnonzero(is_suspect).tolist()
    if not suspects:
        return found
    records = [parsed.records[event] for event in suspects] if parsed.records else parsed.origin.fetch(suspects)
    for event, record in zip(suspects, records, strict=True):
        found[event] |= isinstance(record, Mapping) and lies_in_placeholder(record, name)
    return found


def lies_in_placeholder(row: Mapping[str, Any], path: str) -> bool:
    """Whether a dotted path leads into a list or map that is a placeholder."""
    outer = (lookup(row, head) for head, _ in cuts(path))
    return any((each.tolist() if isinstance(each, np.ndarray) else each) in PLACEHOLDERS for each in outer)


def _among_texts(column: pa.Array) -> Mask:
    """A mask of the column's values that are one of the placeholder's text forms."""
    texts = column.flatten()[1] if column.type == MIXED else column
    if not (pa.types.is_string(texts.type) or pa.types.is_large_string(texts.type) or pa.types.is_binary(texts.type)):
        return np.zeros(len(column), np.bool_)
    return to_mask(pc.is_in(texts, pa.array(_TEXTS).cast(texts.type)))
