"""Reads the two classes of a logistic label, and finds the levels (distinct values) of a column in memory.

## Classes

A logistic label may be 0 or 1, ±1, true or false, or yes or no, in any case. Other values are rejected. If over a
quarter of the first events have one, a run on files or a new local stream stops, unless `--max_rejected_share` is set.

With `--positive spam`, every other value is negative, and a third distinct value causes a warning. Add `--negative ham`
to reject third values, or `--negative '*'` to accept them silently.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.levels import OTHERS
from sketchfit._base.messages import Message, Option, advice, counted
from sketchfit._values.faults import Fault, Faults, Mask, listing
from sketchfit._values.limits import MAX_FEATURES
from sketchfit._values.spelling import MISSING_MARKS, TRUTHS, is_same, plain_spelling
from sketchfit._values.text import as_text, parse_distinct

_SHARE = re.compile(r"0?[.,]\d+|[\d.,]+(e-\d+| ?%)")  # such as 0.25, 2e-3 or 25%
_USUAL_CLASSES = TRUTHS | {"-1": 0.0}
_SQUARED_LOSS = Option("loss", "squared", "logistic=False")


@dataclass(frozen=True)
class ClassReader:
    """Reads a logistic label as 1 or 0. Without `positive`, it accepts 0/1, ±1, true/false and yes/no."""

    positive: str | None = None
    negative: str | None = None
    twins: Mapping[str, str] = field(default_factory=dict)
    """Maps a class as a 32- or 16-bit float gives it, such as `0.30000001192092896`, to the class's name, `0.3`."""

    def parse(self, text: str) -> float | None:
        """A label's class as 1 or 0, or None if the text marks a missing label."""
        text = plain_spelling(self.twins.get(text, text))
        for name, value in ((self.positive, 1.0), (self.negative, 0.0)):
            if name is not None and is_same(text, plain_spelling(name)):
                return value
        if text in MISSING_MARKS:
            return None
        if self.positive is None:
            if text in _USUAL_CLASSES:
                return _USUAL_CLASSES[text]
            raise Fault("bad_label", "not 0/1, ±1, true/false or yes/no" + _advice_on(text))
        if self.negative in (None, OTHERS):
            return 0.0
        raise Fault(
            "bad_label", f"neither {self.positive!r} nor {self.negative!r}" + advice("see {positive} and {negative}")
        )

    def read(self, column: pa.Array, name: str, faults: Faults) -> tuple[NDArray[np.float64], Mask | None]:
        """Reads a column as 0 and 1. Also returns a mask of the missing labels, or None if none can be missing."""
        kind = column.type
        numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
        if numeric and self.positive is None and not column.null_count:
            values = column.to_numpy(zero_copy_only=False)
            positive = values == 1
            if (positive | (values == 0)).all() or (positive | (values == -1)).all():
                return positive.astype(np.float64), None
        texts = as_text(column, name, faults)
        if complaint := self.third_class(pc.unique(texts).drop_null().to_pylist(), name):
            faults.warnings["third_class"] = complaint
        return parse_distinct(texts, self.parse, np.float64, name, faults)

    def third_class(self, texts: list[str], name: str) -> str | None:
        """A warning if several different classes among these labels would all be read as negative, or else None."""
        others = {plain_spelling(self.twins.get(text, text)) for text in texts} - MISSING_MARKS
        others = {text for text in others if not is_same(text, plain_spelling(self.positive or ""))}
        if self.positive is None:
            others &= {"0", "-1"}
        if self.negative is not None or len(others) < 2:
            return None
        cure = advice("name two with {positive} and {negative}, or pass {negative:'*'} for one against the rest")
        effect = f"only two are fitted, so {listing(sorted(others))} would all count as negative"
        return f"{name!r} has more than two classes, and {effect}" + cure


def _advice_on(label: str) -> Message:
    """The advice for a label that is not one of the usual spellings of two classes."""
    if _SHARE.fullmatch(label):
        return advice("for a share, make the label the number of successes, and name the trials with {trials_field}")
    cure = "for a count of successes, name the trials with {trials_field}; otherwise " * label.isdecimal()
    cure += "name one class against the rest with {positive}, or pass {}"
    return ", and only two classes are fitted" + advice(cure, _SQUARED_LOSS)


def spelt_levels(levels: Iterable[Any]) -> list[str]:
    """Converts levels to texts, and drops the null that a column's `unique()` may hold."""
    if isinstance(levels, str):
        raise InputError(f"a column's levels must be a list, not the text {levels!r}")
    return [str(each) for each in levels if isinstance(each, str) or str(each).lower() not in MISSING_MARKS]


def levels_in(rows: Any, name: str, column: pa.Array) -> list[str]:
    """Finds the levels of a categorical column, with the baseline (the level without a coefficient) first.

    A pandas category or a polars Enum keeps its own order. Otherwise the most common value is first, and the rest are
    sorted.
    """
    kind = rows[name].dtype if hasattr(rows, "dtypes") and name in getattr(rows, "columns", ()) else None
    if kind is not None and type(kind).__name__ in ("CategoricalDtype", "Enum"):
        return spelt_levels(kind.categories)
    counts, spellings = Counter[str](), dict[str, str]()
    for each in pc.value_counts(as_text(column, name, Faults()).drop_null()).to_pylist():
        if (plain := plain_spelling(each["values"])) not in MISSING_MARKS:
            counts[spellings.setdefault(plain, each["values"])] += each["counts"]
    if not 2 <= len(counts) <= MAX_FEATURES:
        found = counted(len(counts), "level")
        raise InputError(f"the first rows have {found} of {name!r}: list them, or use `hashed` or `absorb`")
    baseline = min(counts, key=lambda text: (-counts[text], text))
    return [baseline, *sorted(counts.keys() - {baseline})]
