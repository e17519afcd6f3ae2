"""Turns the rows that users pass (dicts, arrays and tables) into features. Only tables need Arrow.

A `FeatureEncoding` is a model's recipe for computing its features from the fields of a row.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import joined_key
from sketchfit._base.messages import counted
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit._terms.reading import TermReading
from sketchfit._terms.record_fields import RecordFields
from sketchfit._terms.sources import Fields
from sketchfit._values.faults import listing
from sketchfit._values.paths import as_dict, is_named, leaves
from sketchfit._values.spelling import one_spelling

if TYPE_CHECKING:
    from sketchfit._values.columns import Columns


def encoding_of(stored: Mapping[str, Any] | None, names: Sequence[str], reading: TermReading) -> FeatureEncoding:
    """Loads a stored encoding. A sketch built from bare arrays has none, and then each feature is a numeric column.

    `reading` says how the texts of computed features, such as `a-b`, are to be parsed.
    """
    if stored is None:
        return FeatureEncoding(tuple(names), {}, {}, missing="reject", label="y", positive=None, weight=None)
    return FeatureEncoding.from_json(json.dumps(stored), reading)


def key_by_value(key: object) -> str:
    """Converts a key to the text that a run gives it: `17.0` is `17`, and `True` is `true`.

    A tuple has the values of a key that consists of several fields.
    """
    if isinstance(key, tuple):
        return joined_key([one_spelling(str(part)) for part in key])
    return one_spelling(str(key))


def key_as_text(key: object) -> str | None:
    """Converts a key to text. A key that is text already is not respelt, so that two keys never become one."""
    if isinstance(key, bytes):
        return key.decode(errors="backslashreplace")
    return key if key is None or isinstance(key, str) else key_by_value(key)


def by_name(rows: Any, encoding: FeatureEncoding) -> Any:
    """Converts named tuples and dataclasses to dicts. Named tuples that lack the needed fields are left as arrays."""
    records = [rows] if is_named(rows) else rows
    if not isinstance(records, list | tuple) or not records or not is_named(records[0]):
        return rows
    dicts = [as_dict(record) for record in records]
    present = {name for name, _ in leaves(dicts[0])}
    if isinstance(records[0], tuple) and not present.issuperset(encoding.needs(present)):
        return rows
    return dicts if records is rows else dicts[0]


def feature_matrix(rows: Any, encoding: FeatureEncoding) -> tuple[NDArray[np.float64], dict[int, str]]:
    """Encodes rows as a feature matrix. An invalid row is all NaN, and the dict gives the reason under its index."""
    if is_array(rows):
        matrix = as_matrix(rows, encoding.names)
        if encoding.missing == "zero":
            matrix[np.isnan(matrix)] = 0
        reasons = dict.fromkeys(np.flatnonzero(~np.isfinite(matrix).all(axis=1)).tolist(), "a value is not finite")
    elif isinstance(rows, Mapping | list | tuple):
        matrix, reasons = _encoded(RecordFields([rows] if isinstance(rows, Mapping) else rows), encoding)
    else:
        from sketchfit._terms.column_fields import ColumnFields

        matrix, reasons = _encoded(ColumnFields(named_columns(rows, encoding)), encoding)
    if reasons:
        matrix[list(reasons)] = np.nan
    return matrix, reasons


def _encoded(fields: Fields, encoding: FeatureEncoding) -> tuple[NDArray[np.float64], dict[int, str]]:
    """The rows' feature matrix, and the reason why each invalid row is so, by its index."""
    return encoding.encode(fields)[0], {row: reason for row, _, reason in fields.faults}


def is_one_row(rows: Any) -> bool:
    return _is_record(rows) or (is_array(rows) and np.ndim(rows) == 1 and len(rows) > 0)


def is_array(rows: Any) -> bool:
    """Whether the rows are an array or plain sequences, whose columns are known by position and not by name."""
    if isinstance(rows, list | tuple):
        return not any(isinstance(row, Mapping) for row in rows) and len(rows) > 0
    return isinstance(rows, np.ndarray)


def as_matrix(rows: Any, names: Sequence[str]) -> NDArray[np.float64]:
    """Converts an array or plain sequences to a float matrix, and checks that it has a column for each name."""
    try:
        matrix = np.array(rows, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"an array must hold numbers, in rows of equal length: {error}") from None
    if matrix.shape[1:] != (len(names),):
        wanted = counted(len(names), "column")
        raise InputError(f"an array needs {wanted} ({listing(names)}), and its shape is {np.shape(rows)}")
    return matrix


def named_columns(
    rows: Any, encoding: FeatureEncoding, optional: Iterable[str] = (), is_checked: bool = True
) -> Columns:
    """Reads the encoding's fields, and any `optional` ones, from dicts or a table.

    With `is_checked`, a table that lacks a needed column raises `InputError`.
    """
    from sketchfit._values.columns import columns_of

    if _is_record(rows):
        rows = [dict(rows)]
    elif not isinstance(rows, list | tuple) and not hasattr(rows, "iloc") and not hasattr(rows, "__arrow_c_stream__"):
        raise InputError(f"rows must be dicts, a DataFrame, an Arrow table or an array, not {type(rows).__name__}")
    columns = columns_of(rows, [*encoding.fields, *optional])
    needed = encoding.needs(columns.arrays) if is_checked else []
    # Dicts may leave fields out. But a table that lacks a column is a mistake, even if a missing value counts as zero.
    if not isinstance(rows, list | tuple) and (absent := [name for name in needed if name not in columns.arrays]):
        # A doubt is a hint for a name that looks like a computed feature, such as `lgo(x)`, and may not be a column.
        doubts = [encoding.doubts[name] for name in absent if name in encoding.doubts][:1]
        lack = [f"the table has no column {listing(absent)}"] * (not any(each.is_certain for each in doubts))
        raise InputError("; ".join([*lack, *(each.reason for each in doubts)]))
    return columns


def _is_record(rows: Any) -> bool:
    """Whether this is a single record: a dict, or one row of a DataFrame."""
    return isinstance(rows, Mapping) or (hasattr(rows, "iloc") and rows.ndim == 1)
