"""Gives each row of a batch the model that applies to it, and that model's prediction."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchfit import Snapshot
from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import parts_of
from sketchfit._base.times import BEGINNING, parse_instant
from sketchfit._events.rows import key_column
from sketchfit._snapshots.document import reading_of
from sketchfit._snapshots.unseen import unseen_rows
from sketchfit._terms.column_fields import ColumnFields
from sketchfit._values.columns import Columns, columns_of
from sketchfit._values.times import TimeReader
from sketchfit.features import encoding_of

_CHANGES = ("update", "delete", "add")


@dataclass(frozen=True)
class Score:
    prediction: float | None
    model: Snapshot | None
    problem: str | None = None


class Scorer:
    """Without a `time_field`, a row gets its key's last model. With one, the last that closed by the row's time."""

    def __init__(
        self,
        models: Mapping[str | None, Sequence[Snapshot]],
        key_field: str | None,
        time_field: str | None,
        times: TimeReader,
        op_field: str,
    ) -> None:
        self._models, self._key_field, self._time_field, self._times = models, key_field, time_field, times
        self._op_field = op_field
        self._ends = {key: np.array([_end(model) for model in series]) for key, series in models.items()}
        first, *others = (
            encoding_of(model.fields.get("encoding"), list(model.coefficients or ()), reading_of(model.fields))
            for series in models.values()
            for model in series
        )
        if any(other != first for other in others):
            raise InputError("the snapshots differ in their features, so they are not of one run")
        self._encoding = first
        self.used: dict[tuple[str | None, int], Snapshot] = {}
        self._key_parts = parts_of(key_field or "", ",")
        self.columns = list(dict.fromkeys(filter(None, (*first.fields, key_field, *self._key_parts, time_field))))

    def needs(self, present: Container[str]) -> list[str]:
        keys = [self._key_field] if (self._key_field or "") in present else self._key_parts or [self._key_field]
        return list(filter(None, (*self._encoding.needs(present), *keys, self._time_field)))

    def score(self, records: Sequence[Any]) -> list[Score]:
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
            if key not in self._ends:
                scores[row] = Score(None, None, f"there is no model for the key {key!r}")
            elif closed := int(self._ends[key].searchsorted(times[row], side="right")):
                groups.setdefault((key, closed - 1), []).append(row)
            else:
                scores[row] = Score(None, None, "no model had closed by the row's time")
        for (key, place), rows in groups.items():
            model = self.used[key, place] = self._models[key][place]
            predictions = model.predict(features[rows], invalid="nan").tolist()
            scores |= {row: Score(prediction, model) for row, prediction in zip(rows, predictions, strict=True)}
            unseen = unseen_rows(model.fields.get("unseen_levels", {}), self._encoding, features[rows])
            scores |= {rows[at]: Score(None, model, reason) for at, reason in unseen.items()}
        return [scores[row] for row in range(len(records))]

    def _keys(self, columns: Columns) -> list[str | None]:
        if self._key_field is None:
            return [next(iter(self._models))] * columns.size
        both = zip(*(key_column(columns, self._key_field, each).to_pylist() for each in (True, False)), strict=True)
        return [key if key in self._models else usual for key, usual in both]  # the run may have been --verbatim

    def _read_times(self, columns: Columns) -> NDArray[np.int64]:
        if (name := self._time_field) is None:
            return np.full(columns.size, -BEGINNING)
        times, missing = self._times.read(columns[name], name, columns.faults)
        columns.faults.add_where(missing, "missing_value", f"the time {name!r} is missing")
        return times


def _end(model: Snapshot) -> int:
    return parse_instant(model.fields["window"]["end"]) if model.fields["window"] else BEGINNING
