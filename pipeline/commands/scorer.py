"""Chooses a model for each row of `predict`, by its key and its time, and computes the row's prediction."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit import Snapshot
from sketchfit._base.errors import InputError
from sketchfit._base.times import BEGINNING, parse_instant
from sketchfit._events.rows import key_column, required_times
from sketchfit._events.spec import fields_in
from sketchfit._snapshots.document import reading_of
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.serving import Choice
from sketchfit._snapshots.unseen import unseen_rows
from sketchfit._terms.column_fields import ColumnFields
from sketchfit._values.columns import Columns, columns_of
from sketchfit._values.times import TimeReader
from sketchfit.features import encoding_of

# The operations that change an existing row, and so give no row to predict. An `add` adds amounts to a row's values.
_CHANGES = ("update", "delete", "add")


@dataclass(frozen=True)
class Score:
    """One row's prediction with its model and interval, or the `problem` that kept it from having one."""

    prediction: float | None
    model: Snapshot | None
    problem: str | None = None
    ends: tuple[float | None, ...] = (None, None)
    """The lower and the upper end of the interval."""


class Scorer:
    """Gives each row the prediction of its key's last model, or of the last that closed by the row's `time_field`.

    Where a key has no such model, it takes the one that `--shrink_keys` fits to all keys' rows, whose key is None.
    """

    def __init__(
        self,
        models: Mapping[str | None, Sequence[Choice[Snapshot]]],
        key_field: str | None,
        time_field: str | None,
        times: TimeReader,
        op_field: str,
    ) -> None:
        self._models, self._key_field, self._time_field, self._times = models, key_field, time_field, times
        self._op_field = op_field
        self._ends = {key: np.array([_end(each.model) for each in series]) for key, series in models.items()}
        first, *others = (
            encoding_of(
                each.model.fields.get("encoding"), list(each.model.coefficients or ()), reading_of(each.model.fields)
            )
            for series in models.values()
            for each in series
        )
        if any(other != first for other in others):
            raise InputError("the snapshots differ in their features, so they are not of one run")
        self._encoding = first
        self.has_all_keys = None in models and is_of_all_keys(models[None][0].model.fields)
        self.used: dict[tuple[str | None, int], Choice[Snapshot]] = {}
        """The models that have scored a row so far, by their key and their index among that key's models."""
        self.columns = list(dict.fromkeys(filter(None, (*first.fields, key_field, *fields_in(key_field), time_field))))

    def needs(self, present: Container[str]) -> list[str]:
        """The columns to read from a file that has the `present` ones."""
        keys = fields_in(self._key_field, present)
        return list(filter(None, (*self._encoding.needs(present), *keys, self._time_field)))

    def score(self, records: Sequence[Any], alpha: float | None = None) -> list[Score]:
        """Scores each record. With an `alpha`, each score has the ends of its interval too."""
        columns = columns_of(records, self.columns)
        for row, record in enumerate(records):
            if isinstance(record, dict) and (op := str(record.get(self._op_field)).strip().lower()) in _CHANGES:
                columns.faults.add(row, "bad_op", f"this is a change ({op}), not a row")
        features, named = self._encoding.encode(ColumnFields(columns))
        if not named.any():  # where missing values are zeros, a wrong file would get the intercept throughout
            columns.faults.add_where(~named, "missing_value", "no row names any of the model's features")
        keys, times = self._keys(columns), self._read_times(columns)
        scores = {row: Score(None, None, reason) for row, _, reason in columns.faults}

        groups: dict[tuple[str | None, int], list[int]] = {}
        for row, key in enumerate(keys):
            if row in scores:
                continue
            if chosen := self._place(key, times[row]) or (self.has_all_keys and self._place(None, times[row])):
                groups.setdefault(chosen, []).append(row)
            elif key in self._ends or self.has_all_keys:
                scores[row] = Score(None, None, "no model had closed by the row's time")
            else:
                scores[row] = Score(None, None, f"there is no model for the key {key!r}")
        for (key, place), rows in groups.items():
            model = self.used.setdefault((key, place), self._models[key][place]).model
            predictions = model.predict(features[rows], invalid="nan").tolist()
            scores |= {row: Score(prediction, model) for row, prediction in zip(rows, predictions, strict=True)}
            if alpha:
                intervals = model.predict_interval(features[rows], alpha, invalid="nan").tolist()
                for row, ends in zip(rows, intervals, strict=True):
                    scores[row] = replace(scores[row], ends=tuple(end if math.isfinite(end) else None for end in ends))
            unseen = unseen_rows(model.fields.get("unseen_levels", {}), self._encoding, features[rows])
            scores |= {rows[at]: Score(None, model, reason) for at, reason in unseen.items()}
        return [scores[row] for row in range(len(records))]

    def _place(self, key: str | None, time: int) -> tuple[str | None, int] | None:
        """The key with the index of its last model that had closed by the time, or None if none had."""
        closed = int(self._ends[key].searchsorted(time, side="right")) if key in self._ends else 0
        return (key, closed - 1) if closed else None

    def _keys(self, columns: Columns) -> list[str | None]:
        """Each row's key, spelt as the models have it."""
        if self._key_field is None:
            return [next(iter(self._models))] * columns.size
        if self.has_all_keys:  # a row without a usable key gets the model of all keys, so that is no error
            columns = columns.with_own_faults()
        # A run normalises keys, so that `17.0` is `17`, unless it had `--verbatim`. So try the key as written first.
        spellings = (key_column(columns, self._key_field, verbatim).to_pylist() for verbatim in (True, False))
        both = zip(*spellings, strict=True)
        return [written if written in self._models else normalised for written, normalised in both]

    def _read_times(self, columns: Columns) -> NDArray[np.int64]:
        """Each row's time or, without a time field, a time after every window, which chooses the last model."""
        if (name := self._time_field) is None:
            return np.full(columns.size, -BEGINNING)
        return required_times(columns, name, self._times)


def _end(model: Snapshot) -> int:
    """The end of a model's window or, if it has none, a time before every row."""
    return parse_instant(model.fields["window"]["end"]) if model.fields["window"] else BEGINNING
