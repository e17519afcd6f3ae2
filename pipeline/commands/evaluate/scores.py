"""Scores a key's windows with the last models that had seen none of their rows.

A series is one key's snapshots in order of time. The model of all keys is one fit to every key's rows, for comparison.
A window's best constant is the single prediction with the least loss there, which is the baseline for a model's score.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence

from sketchfit import Snapshot
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions, revised
from sketchfit._snapshots.document import Document, span_of, window_of
from sketchfit._snapshots.evaluation import Evaluation, evaluations_of, saved_sketch
from sketchfit._snapshots.releases import lacks_constant_of_0_1


class ModelsByTime:
    """The snapshots of a series that have a model, for look-up by when their windows ended."""

    def __init__(self, series: Iterable[Document] = ()) -> None:
        self._models = [each for each in series if each["coefficients"] is not None and each["window"]]
        self._ends = [window.end for each in self._models if (window := window_of(each))]

    def ended_by(self, time: int) -> Document | None:
        """The last snapshot whose window ended at or before this time, or None."""
        return self._models[count - 1] if (count := bisect_right(self._ends, time)) else None


def earlier_models(series: Sequence[Snapshot]) -> list[Document | None]:
    """The earlier model of each of a key's windows: the last whose window ended before that one began."""
    models = ModelsByTime(each.fields for each in series)
    return [models.ended_by(window.start) if (window := window_of(each.fields)) else None for each in series]


def evaluations(
    folder: str, series: Sequence[Snapshot], of_all_keys: ModelsByTime | None = None
) -> list[Evaluation | None]:
    """Each window's evaluation, from its saved sketch or, where there is none, as a stream has recorded it."""
    pairs = zip(earlier_models(series), (snapshot.fields for snapshot in series), strict=True)
    return [
        (earlier and _evaluate(folder, earlier, later, of_all_keys or ModelsByTime())) or later.get("evaluation")
        for earlier, later in pairs
    ]


def scored(
    rows: Analysis, own: Document, of_all_keys: Document | None, constant: float | None = None
) -> Evaluation | None:
    """Scores a key's `own` model on a window's `rows`. The model of all keys is scored in the field `all_keys`.

    `constant` is the best constant of the model's window, for a snapshot of release 0.1, which did not store it.
    """
    evaluation, *others = evaluations_of([(each, rows) for each in (own, of_all_keys) if each], constant)
    if evaluation and others and others[0]:
        evaluation["all_keys"] = {
            name: value for name, value in others[0].items() if name not in ("rows", "exact", "constant")
        }
    return evaluation


def options_of(document: Document) -> FitOptions:
    """The options that a snapshot was fitted with."""
    return revised(document["options"], {})


def _evaluate(folder: str, earlier: Document, later: Document, of_all_keys: ModelsByTime) -> Evaluation | None:
    """Scores the `earlier` model on the `later` window's saved sketch. None if a sketch that it needs is missing."""
    if (sketch := saved_sketch(folder, later)) is None:
        return None
    constant, is_cumulative = None, span_of(later).get("cumulative")
    if is_cumulative or lacks_constant_of_0_1(earlier):
        if (known := saved_sketch(folder, earlier)) is not None:
            sketch = sketch - known if is_cumulative else sketch
            if lacks_constant_of_0_1(earlier):
                constant = (analyse(known, options_of(earlier)).model.quality or {}).get("constant")
        elif is_cumulative:
            return None
    before, window = window_of(earlier), window_of(later)
    assert before and window
    pooled = of_all_keys.ended_by(before.end if is_cumulative else window.start)
    return scored(analyse(sketch, options_of(later)), earlier, pooled, constant)
