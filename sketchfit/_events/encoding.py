"""From an event's columns to a model's features: the same code for fitting and for predicting."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import names_of
from sketchfit._events.columns import Columns
from sketchfit._events.faults import Fault, Faults, Mask, listing
from sketchfit._events.values.labels import is_same, plain_spelling
from sketchfit._events.values.numbers import PLAIN, read_numbers
from sketchfit._events.values.text import MISSING_MARKS, as_text, by_value, composed, parse_distinct, present

__all__ = ["FeatureEncoding"]


@dataclass(frozen=True)
class FeatureEncoding:
    """Stored as JSON in every sketch and snapshot."""

    columns: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]]
    """For the categorical columns with declared levels, the baseline first."""
    widths: Mapping[str, int]
    """For the hashed columns."""
    missing: str
    label: str
    positive: str | None
    weight: str | None
    by_value: bool = False
    """Whether `17.0` is hashed as `17`, and `True` as `true`. A model that does not say so was fitted without."""

    def to_json(self) -> str:
        stored = {name: value for name, value in asdict(self).items() if value is not False}
        return json.dumps(stored, sort_keys=True, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> FeatureEncoding:
        try:
            stored = json.loads(text)
            levels = {name: tuple(values) for name, values in stored["levels"].items()}
            return cls(**stored | {"columns": tuple(stored["columns"]), "levels": levels})
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"the feature encoding is damaged or from a newer release: {error}") from None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for column in self.columns for name in names_of(column, self.levels, self.widths))

    def encode(
        self, columns: Columns, decimal: str = "auto", adds: Mask | None = None
    ) -> tuple[NDArray[np.float64], Mask]:
        """The feature matrix, and which events name any feature. `adds` marks those that need not name all."""
        matrix = np.empty((columns.size, len(self.names)), order="F")
        unnamed = np.ones(columns.size, dtype=np.bool_)
        start = 0
        for name in self.columns:
            missing: Mask | None
            if name in self.levels or name in self.widths:
                width = len(names_of(name, self.levels, self.widths))
                chosen, missing = self._categories(columns[name], name, columns.faults)
                rows = np.flatnonzero(chosen >= 0)
                matrix[:, start : start + width] = 0
                matrix[rows, start + chosen[rows]] = 1
                if adds is not None:
                    reason = f"an add cannot change the category {name!r}: send an update"
                    columns.faults.add_where(adds & ~missing, "bad_op", reason)
            else:
                width = 1
                matrix[:, start], missing = read_numbers(columns[name], name, columns.faults, decimal)
            start += width
            unnamed &= False if missing is None else missing
            if missing is not None and self.missing == "reject":
                reason = f"{name!r} is missing: pass --missing zero to read that as 0"
                columns.faults.add_where(missing if adds is None else missing & ~adds, "missing_value", reason)
        return matrix, ~unnamed

    def _categories(self, column: pa.Array, name: str, faults: Faults) -> tuple[NDArray[np.int64], Mask]:
        """Which of the column's features is 1 in each event, or -1 for none; and which are missing."""
        texts = as_text(column, name, faults)
        if name in self.widths:
            from sketchfit._sketch.ids import hash_ids  # brings Numba, which --help and most predictions do not need

            encoded = (by_value(texts) if self.by_value else texts).fill_null("").dictionary_encode()
            of_distinct = (hash_ids(composed(encoded.dictionary)) % np.uint64(self.widths[name])).astype(np.int64)
            chosen, missing = of_distinct[encoded.indices.to_numpy()], ~present(texts)
        else:
            chosen, missing = parse_distinct(texts, _LevelReader(self.levels[name]).parse, np.int64, name, faults)
        return np.where(missing, -1, chosen), missing


class _LevelReader:
    def __init__(self, levels: tuple[str, ...]) -> None:
        self._levels = levels
        self._exact = {level: index - 1 for index, level in enumerate(levels)}
        plain = {plain_spelling(level): index for level, index in self._exact.items()}
        self._plain = plain if len(plain) == len(levels) else {}  # case counts where the levels differ by it

    def parse(self, text: str) -> int | None:
        plain = plain_spelling(text)
        if (index := self._exact.get(text, self._plain.get(plain))) is not None or plain in MISSING_MARKS:
            return index
        alike = [index for level, index in self._plain.items() if is_same(plain, level) or _is_equal(plain, level)]
        if len(alike) != 1:
            raise Fault("unknown_level", f"not one of its --categorical levels {listing(self._levels)}")
        return alike[0]


def _is_equal(*texts: str) -> bool:
    """Whether they are one fraction, as `1.5` and `1.50` are. Leading zeros make a code, and not a number."""
    return all("." in text and re.fullmatch(PLAIN, text) for text in texts) and len({*map(float, texts)}) == 1
