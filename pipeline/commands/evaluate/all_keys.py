"""Tells whether a model for each key predicts better than one model that is fitted to the rows of all keys."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from pipeline.commands.evaluate.scores import ModelsByTime, options_of
from pipeline.commands.models import ByKey
from sketchfit._base.windows import Window
from sketchfit._losses import SmoothLoss, loss_kind
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions
from sketchfit._regression.precision import needs_another_pass
from sketchfit._regression.union import fit_union
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document, snapshot_document, window_of
from sketchfit._snapshots.evaluation import saved_sketch

_TIE = 0.002  # two losses that differ by less than this share count as equal
_MEMORY = 100 * 10**6  # the bytes of rows that `_fitted` may hold


def models_of_all_keys(folder: str, by_key: ByKey) -> ModelsByTime:
    """Each window's model of all keys, fitted to the keys' saved sketches.

    A run with `--shrink_keys` has stored these models itself, under the key None.
    """
    if None in by_key or len(by_key) < 2:
        return ModelsByTime(each.fields for each in by_key.get(None, ()))
    by_window = defaultdict[Window, list[Document]](list)
    for document in (each.fields for series in by_key.values() for each in series):
        if window := window_of(document):
            by_window[window].append(document)
    return ModelsByTime(
        _fitted(parts, window, options_of(by_window[window][0])) for window, parts in _sketches(folder, by_window)
    )


def _fitted(parts: Sequence[Sketch], window: Window, options: FitOptions) -> Document:
    """One model of the keys' sketches together.

    A large sum keeps only a sample of its rows. If that makes its fit rough, the parts' own rows are fitted instead.
    """
    total = parts[0].copy()
    for part in parts[1:]:
        total += part
    analysis = analyse(total, options)
    if needs_another_pass(analysis, passes=1, before=None):
        analysis = fit_union(analysis, lambda: ((part, 1) for part in parts), _MEMORY)[0]
    return snapshot_document(analysis.model, total.shape, None, window)


def _sketches(folder: str, by_window: dict[Window, list[Document]]) -> Iterator[tuple[Window, list[Sketch]]]:
    """The saved sketches of all keys, for each window of which none is missing."""
    known = dict[str, Sketch | None]()
    for window in sorted(by_window):
        known = known if window.cumulative else {}  # a cumulative key that has no new rows may have no new snapshot
        known |= {each["key"] or "": saved_sketch(folder, each) for each in by_window[window]}
        # Two keys may use the same id, so `among_keys` makes each key's ids its own.
        parts = [sketch.among_keys(key) for key, sketch in known.items() if sketch is not None]
        if len(parts) == len(known):
            yield window, parts


def verdict(found: Sequence[dict[str, Any]], some: Document) -> str | None:
    """A sentence on whether the keys' own models predicted better than that of all keys, if that is known.

    `found` are the windows' evaluations, and `some` is any one of the run's snapshots.
    """
    if not (both := [each for each in found if each.get("all_keys", {}).get("loss") is not None]):
        return None
    rows = sum(each["rows"] for each in both)
    own = sum(each["rows"] * (math.inf if each["loss"] is None else each["loss"]) for each in both) / rows
    pooled = sum(each["rows"] * each["all_keys"]["loss"] for each in both) / rows
    said = f"On the {rows:,} rows that both scored, the mean loss is {own:.4g} with each key's own model"
    said += f", and {pooled:.4g} with that of all keys."
    if abs(own - pooled) <= _TIE * abs(pooled):
        return f"{said} The keys make no difference."
    if own < pooled:
        return f"{said} The keys help."
    may_shrink = issubclass(loss_kind(some["loss"]), SmoothLoss) and not some["options"].get("shrink_keys")
    return f"{said} The keys make predictions worse: {'pass --shrink_keys, or ' * may_shrink}leave out --key_field."
