"""Rows as a notebook has them: dicts, tables and arrays."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._events.columns import Columns, as_dict, columns_of, is_named, leaves
from sketchfit._events.encoding import FeatureEncoding
from sketchfit._events.faults import listing
from sketchfit._events.values.text import by_value


def encoding_of(stored: Mapping[str, Any] | None, names: Sequence[str]) -> FeatureEncoding:
    """A sketch that was built from bare arrays stores no encoding: each feature is a numeric column."""
    if stored is None:
        return FeatureEncoding(tuple(names), {}, {}, missing="reject", label="y", positive=None, weight=None)
    return FeatureEncoding.from_json(json.dumps(stored))


def key_by_value(key: object) -> str:
    """As a run spells it: `17.0` is `17`, and `True` is `true`."""
    return str(by_value(pa.array([str(key).encode(errors="replace").decode()]))[0])


def by_name(rows: Any, columns: Sequence[str]) -> Any:
    """Named tuples and dataclasses as dicts. Tuples whose fields are not these columns stay arrays, known by place."""
    records = [rows] if is_named(rows) else rows
    if not isinstance(records, list | tuple) or not records or not is_named(records[0]):
        return rows
    dicts = [as_dict(record) for record in records]
    if isinstance(records[0], tuple) and not {name for name, _ in leaves(dicts[0])}.issuperset(columns):
        return rows
    return dicts if records is rows else dicts[0]


def feature_matrix(rows: Any, encoding: FeatureEncoding) -> tuple[NDArray[np.float64], dict[int, str]]:
    """The rows' features, and the reason for each row that is NaN instead."""
    if is_array(rows):
        matrix = as_matrix(rows, encoding.names)
        if encoding.missing == "zero":
            matrix[np.isnan(matrix)] = 0
        reasons = dict.fromkeys(np.flatnonzero(~np.isfinite(matrix).all(axis=1)).tolist(), "a value is not finite")
    else:
        columns = named_columns(rows, encoding.columns)
        matrix, _ = encoding.encode(columns)
        reasons = {row: reason for row, _, reason in columns.faults}
    matrix[list(reasons)] = np.nan
    return matrix, reasons


def is_one_row(rows: Any) -> bool:
    return _is_record(rows) or (is_array(rows) and np.ndim(rows) == 1 and len(rows) > 0)


def is_array(rows: Any) -> bool:
    """Whether the columns are known by their place, and not by name."""
    if isinstance(rows, list | tuple):
        return not any(isinstance(row, Mapping) for row in rows) and len(rows) > 0
    return isinstance(rows, np.ndarray)


def as_matrix(rows: Any, names: Sequence[str]) -> NDArray[np.float64]:
    try:
        matrix = np.array(rows, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"an array must hold numbers, in rows of equal length: {error}") from None
    if matrix.shape[1:] != (len(names),):
        raise InputError(f"an array needs {len(names)} columns ({listing(names)}), and its shape is {np.shape(rows)}")
    return matrix


def named_columns(rows: Any, needed: Sequence[str], optional: Iterable[str] = ()) -> Columns:
    if _is_record(rows):
        rows = [dict(rows)]
    elif not isinstance(rows, list | tuple) and not hasattr(rows, "iloc") and not hasattr(rows, "__arrow_c_stream__"):
        raise InputError(f"rows must be dicts, a DataFrame, an Arrow table or an array, not {type(rows).__name__}")
    columns = columns_of(rows, [*needed, *optional])
    # Dicts may be sparse. A table without a column is a mistake, even where a missing value counts as zero.
    if not isinstance(rows, list | tuple) and (absent := [name for name in needed if name not in columns.arrays]):
        raise InputError(f"the table has no column {listing(absent)}")
    return columns


def _is_record(rows: Any) -> bool:
    """A dict, or one row of a DataFrame."""
    return isinstance(rows, Mapping) or (hasattr(rows, "iloc") and rows.ndim == 1)
