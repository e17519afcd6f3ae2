"""Works out what the report knows of one key's windows: the estimates, the scores, and which windows are unusual.

A window's score tells how well the last earlier model predicted its rows: the loss, the AUC and so on, each also for a
constant prediction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pipeline.commands.evaluate.scores import ModelsByTime, earlier_models, evaluations
from pipeline.commands.report.curves import curved_terms
from pipeline.commands.report.drift import unusual
from pipeline.commands.report.numbers import estimates_of
from sketchfit import Snapshot
from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._base.windows import is_small
from sketchfit._losses import loss_kind
from sketchfit._snapshots.document import is_cumulative
from sketchfit._snapshots.evaluation import Evaluation
from sketchfit._snapshots.inference import Parameter, parameters_of
from sketchfit._snapshots.serving import without_tail

_NAMED = 5  # how many terms are named as the cause of an unusual window
_RECENT, _ROWS_PER_PARAMETER = 8, 20


@dataclass(eq=False)
class KeyHistory:
    """One key's snapshots in order of time. Each list and array has an entry for each of them."""

    folder: str
    series: Sequence[Snapshot]
    places: list[int]
    """Each snapshot's place among the report's periods."""
    of_all_keys: ModelsByTime | None = None
    """The models that were fitted to all keys' rows together, which are scored beside the key's own."""

    @cached_property
    def estimates(self) -> list[dict[str, Parameter]]:
        """Each window's intercept and coefficients with their errors, without those that its rows do not determine."""
        return [estimates_of(each) for each in self.series]

    @cached_property
    def names(self) -> list[str]:
        """The intercept and the features, or nothing if no window has a model."""
        return next((list(parameters_of(each.fields)) for each in self.series if each.coefficients is not None), [])

    @cached_property
    def new_rows(self) -> NDArray[np.int64]:
        """Each window's rows or, if it is cumulative, those that it has gained."""
        rows = np.array([each.rows for each in self.series])
        return np.diff(rows, prepend=0) if is_cumulative(self.series[0].fields) else rows

    @cached_property
    def new_rejections(self) -> NDArray[np.int64]:
        """The rejected events that belong to each window's `new_rows`."""
        counts = np.array([sum(each.rejected.values()) for each in self.series])
        return np.diff(counts, prepend=0).clip(min=0) if is_cumulative(self.series[0].fields) else counts

    @cached_property
    def has_few_rows(self) -> bool:
        """Whether the key's windows are usually too small for a model of its own. Rare outcomes count as fewer rows."""
        recent = self.series[-_RECENT:]
        rows = np.array([each.rows for each in recent], float)
        if loss_kind(recent[-1].fields["loss"]).has_classes:
            rows *= [((each.quality or {}).get("intercept_only_loss") or 0) / np.log(2) for each in recent]
        is_shrunk = "shrinkage" in recent[-1].fields  # under --shrink_keys, a key borrows from the others' rows
        return not is_shrunk and bool(np.quantile(rows, 0.75) < _ROWS_PER_PARAMETER * max(len(self.names), 1))

    @cached_property
    def is_too_small(self) -> NDArray[np.bool_]:
        """Whether each window has too few rows to judge by: few for each coefficient, and far fewer than usual."""
        return _are_too_small([each.rows for each in self.series], len(self.names))

    @cached_property
    def complete(self) -> list[int]:
        """The indices of the windows that have closed, except the sliding ones that reach past the key's last event."""
        kept = {id(each) for each in without_tail(reversed(self.series))}
        return [at for at, each in enumerate(self.series) if each.final and id(each) in kept]

    @cached_property
    def latest(self) -> int | None:
        """The index of the window whose model is shown: the last complete one with enough rows, if there is one."""
        fitted, whole = [at for at, each in enumerate(self.estimates) if each], set(self.complete)
        return max(fitted, key=lambda at: (not self.is_too_small[at], at in whole, at), default=None)

    @cached_property
    def unfiltered_scores(self) -> list[Evaluation | None]:
        """Each window's score, or None if it has no earlier model or no saved sketch."""
        return evaluations(self.folder, self.series, self.of_all_keys)

    @cached_property
    def scores(self) -> list[Evaluation | None]:
        """Each window's score, or None if it or the window of the model has too few rows to judge by."""
        small = {id(each.fields) for each, is_so in zip(self.series, self.is_too_small, strict=True) if is_so}
        unfair = (
            _are_too_small([each["rows"] if each else 0 for each in self.unfiltered_scores], len(self.names))
            | self.is_too_small
        )
        unfair |= [id(each) in small for each in earlier_models(self.series)]
        return [None if is_so else each for each, is_so in zip(self.unfiltered_scores, unfair.tolist(), strict=True)]

    @cached_property
    def moves(self) -> dict[int, dict[str, float]]:
        """For each unusual window's index: the terms that moved, and by how many of their usual deviations."""
        values, standard, sketching = (self._table(field) for field in ("value", "standard_error", "sketch_error"))
        values[self.is_too_small] = np.nan
        rows = np.array([max(each.rows, 1) for each in self.series], float)
        # A cumulative model moves only by its new rows, so by far less than its standard error.
        new_shares = np.clip(np.abs(self.new_rows) / rows, 1 / rows, 1)
        marks = unusual(values, np.hypot(standard * new_shares[:, None] ** 0.5, sketching), self._stride)
        return {mark.place: self._behind(mark.surprises) for mark in marks}

    @property
    def _stride(self) -> int:
        """How many windows apart two must be in order not to overlap. It is 1 unless they slide."""
        first = self.series[0].end
        return max(sum(each.start is not None and first is not None and each.start < first for each in self.series), 1)

    def _table(self, field: str) -> Floats:
        """One field of the estimates, with a row for each window, a column for each parameter, and NaN if unknown."""
        lines = [[getattr(own.get(name), field, None) for name in self.names] for own in self.estimates]
        return np.array(lines, float).reshape(len(self.series), len(self.names))

    def _behind(self, surprises: Floats) -> dict[str, float]:
        """The terms whose coefficients moved most, each with its move. A spline or bins count as one term."""
        curves = curved_terms(self.series[self.latest or 0])
        terms, found = {name: term.text for term in curves for name in term.names}, dict[str, float]()
        for column in np.argsort(-np.abs(surprises), kind="stable").tolist():
            if not found or (abs(surprises[column]) >= 2 and len(found) < _NAMED):
                found.setdefault(terms.get(name := self.names[column], name), round(float(surprises[column]), 1))
        return found


def _are_too_small(counts: Sequence[int], parameters: int) -> NDArray[np.bool_]:
    """Whether each window has too few rows to judge by, compared with the window that a typical row is in.

    That typical size is capped at the upper quartile, so that one huge window does not make all others too small.
    """
    rows = np.maximum(counts, 0).astype(float)
    usual = float(weighted_quantile(rows, rows, 0.5)) if rows.any() else 0
    if np.count_nonzero(rows) > 2:
        usual = min(usual, float(np.quantile(rows[rows > 0], 0.75, method="lower")))
    return np.array([is_small(each, parameters, usual) for each in counts], np.bool_)
