"""From events' columns to a model's features. `sketchfit/features.py` does the same for single records."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.feature_names import names_of
from sketchfit._base.messages import Message
from sketchfit._events.columns import Columns
from sketchfit._events.encoding import FeatureEncoding
from sketchfit._events.faults import Faults, Mask
from sketchfit._events.values.numbers import admissible, read_numbers
from sketchfit._events.values.spelling import LevelReader
from sketchfit._events.values.text import as_text, by_value, composed, parse_distinct, present


def encode(
    encoding: FeatureEncoding, columns: Columns, decimal: str = "auto", adds: Mask | None = None
) -> tuple[NDArray[np.float64], Mask]:
    """The feature matrix, and which events name any feature. `adds` marks those that need not name all."""
    matrix = np.empty((columns.size, len(encoding.names)), order="F")
    unnamed = np.ones(columns.size, dtype=np.bool_)
    start = 0
    for name in encoding.columns:
        missing: Mask | None
        if name in encoding.levels or name in encoding.widths:
            width = len(names_of(name, encoding.levels, encoding.widths))
            chosen, missing = _categories(encoding, columns[name], name, columns.faults)
            rows = np.flatnonzero(chosen >= 0)
            matrix[:, start : start + width] = 0
            matrix[rows, start + chosen[rows]] = 1
            if adds is not None:
                reason = f"an add cannot change the category {name!r}: send an update"
                columns.faults.add_where(adds & ~missing, "bad_op", reason)
        else:
            width = 1
            matrix[:, start], missing = _numbers(encoding, columns, name, decimal, adds)
        start += width
        unnamed &= False if missing is None else missing
        if missing is not None and encoding.missing == "reject":
            reason = Message("{!r} is missing: pass {missing:zero} to read that as 0", name)
            columns.faults.add_where(missing if adds is None else missing & ~adds, "missing_value", reason)
    return matrix, ~unnamed


def _categories(
    encoding: FeatureEncoding, column: pa.Array, name: str, faults: Faults
) -> tuple[NDArray[np.int64], Mask]:
    """Which of the column's features is 1 in each event, or -1 for none; and which are missing."""
    texts = as_text(column, name, faults)
    if name in encoding.widths:
        from sketchfit._sketch.ids import hash_ids  # brings Numba, which --help and most predictions do not need

        encoded = texts.fill_null("").dictionary_encode()
        distinct = composed(by_value(encoded.dictionary) if encoding.by_value else encoded.dictionary)
        of_distinct = (hash_ids(distinct) % np.uint64(encoding.widths[name])).astype(np.int64)
        chosen, missing = of_distinct[encoded.indices.to_numpy()], ~present(texts)
    else:
        chosen, missing = parse_distinct(texts, LevelReader(encoding.levels[name]).parse, np.int64, name, faults)
    return np.where(missing, -1, chosen), missing


def _numbers(
    encoding: FeatureEncoding, columns: Columns, name: str, decimal: str, adds: Mask | None
) -> tuple[NDArray[np.float64], Mask | None]:
    values, missing = read_numbers(columns[name], name, columns.faults, decimal)
    if missing is None or not (factors := encoding.factors(name)):
        return values, missing
    product, lacking = np.ones(columns.size), np.zeros(columns.size, np.bool_)
    for factor in factors:
        own, absent = read_numbers(columns[factor], factor, columns.faults, decimal)
        absent = np.zeros(columns.size, np.bool_) if absent is None else absent
        product, lacking = product * own, lacking | absent
        if adds is not None:
            reason = f"an add cannot change a factor of {name!r}: send an update"
            columns.faults.add_where(adds & missing & ~absent, "bad_op", reason)
    return admissible(np.where(missing, product, values), name, columns.faults), missing & lacking
