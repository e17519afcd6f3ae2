"""The levels of a categorical column, from what a notebook has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sketchfit._base.errors import InputError
from sketchfit._values.faults import Faults
from sketchfit._values.limits import MAX_FEATURES
from sketchfit._values.spelling import MISSING_MARKS, plain_spelling
from sketchfit._values.text import as_text


def spelt_levels(levels: Iterable[Any]) -> list[str]:
    """Without the null that a column's `unique()` may hold."""
    if isinstance(levels, str):
        raise InputError(f"a column's levels must be a list, not the text {levels!r}")
    return [str(each) for each in levels if isinstance(each, str) or str(each).lower() not in MISSING_MARKS]


def levels_in(rows: Any, name: str, column: pa.Array) -> list[str]:
    """Those of a pandas category or a polars Enum, in their order. Otherwise the most common, and the rest in order."""
    kind = rows[name].dtype if hasattr(rows, "dtypes") and name in getattr(rows, "columns", ()) else None
    if kind is not None and type(kind).__name__ in ("CategoricalDtype", "Enum"):
        return spelt_levels(kind.categories)
    counts, spellings = Counter[str](), dict[str, str]()
    for each in pc.value_counts(as_text(column, name, Faults()).drop_null()).to_pylist():
        if (plain := plain_spelling(each["values"])) not in MISSING_MARKS:
            counts[spellings.setdefault(plain, each["values"])] += each["counts"]
    if not 2 <= len(counts) <= MAX_FEATURES:
        raise InputError(f"the first rows have {len(counts):,} levels of {name!r}: list its levels, or use `hashed`")
    baseline = min(counts, key=lambda text: (-counts[text], text))
    return [baseline, *sorted(counts.keys() - {baseline})]
