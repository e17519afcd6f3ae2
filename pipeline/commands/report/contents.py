"""All that the report shows, as JSON values."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from pipeline.commands.evaluate.all_keys import models_of_all_keys, verdict
from pipeline.commands.evaluate.scores import ModelsByTime
from pipeline.commands.models import ByKey, has_keys
from pipeline.commands.report.activity import Activity
from pipeline.commands.report.attention import concerns_of
from pipeline.commands.report.drift import LEAST_HISTORY
from pipeline.commands.report.history import KeyHistory
from pipeline.commands.report.key_page import key_page, model_table
from pipeline.commands.report.notices import notices_of
from pipeline.commands.report.numbers import loss_ratio, shortened
from pipeline.commands.report.periods import Periods
from pipeline.commands.report.rejections import rejections_in
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.storage import Folder
from sketchfit._losses import SmoothLoss, loss_kind
from sketchfit._snapshots.document import is_cumulative, window_of
from sketchfit._snapshots.evaluation import Evaluation


def contents(
    path: str,
    by_key: ByKey,
    last: int | None = None,
    others: ByKey | None = None,
    cut_keys: Collection[str | None] = (),
) -> dict[str, Any]:
    """Builds the report's data from each key's `last` windows.

    `others` are the snapshots of the keys that `--key` leaves out. They are not shown, but tell how far the run has
    got. `cut_keys` are the keys whose earliest windows were not read.
    """
    first, settings = next(iter(by_key.values()))[0].fields, SnapshotFolder(path).settings()
    everyone, last = (others or {}) | by_key, last or max(map(len, by_key.values()))
    periods = Periods((each for series in everyone.values() for each in series), settings.get("window_timezone"))
    pooled, is_keyed = models_of_all_keys(path, by_key), has_keys(by_key)
    histories = {
        key: KeyHistory(path, series, [*map(periods.place_of, series)], None if key is None else pooled)
        for key, series in everyone.items()
    }
    ends = {key: window.end for key, series in everyone.items() if (window := window_of(series[-1].fields))}
    activity, rejections = Activity(histories, periods, cut_keys), rejections_in(Folder(path), ends)
    pages = [
        key_page(histories[key], last)
        | {"attention": concerns_of(histories[key], activity.rows[key], activity, periods, rejections[key])}
        | {"rejections": rejections[key].causes}
        for key in by_key
    ]
    keyed = [histories[key] for key in by_key if key is not None]
    return {
        "name": os.path.basename(os.path.abspath(path)),
        "label": (first.get("encoding") or {}).get("label"),
        "title": (loss := loss_kind(first["loss"])).title.format(**first["options"]),
        "unit": "log-odds" if loss.predicts_probability else "the logarithm of the mean" if loss.has_log_link else None,
        "of_quantile": not issubclass(loss, SmoothLoss),  # whether the model predicts a quantile, as l1 loss does
        "window": settings.get("window"),
        "slide": settings.get("slide"),
        "cumulative": is_cumulative(first),
        "timezone": settings.get("window_timezone") or "UTC",
        "unjudged": LEAST_HISTORY + 1,  # a key's first windows, which cannot be marked as unusual
        "periods": [each._asdict() for each in periods],
        "has_keys": is_keyed,
        "keys": pages,
        "rejections": rejections[None].causes,
        "notices": [*notices_of(activity, periods, rejections)],
        "overview": _overview(keyed, last) if is_keyed else None,
        "pooled": None if None in by_key else _pooled_model(pooled, keyed, periods),
    }


def _overview(keys: Sequence[KeyHistory], last: int) -> dict[str, Any]:
    """The overview's series, with an entry for each window of the run, whose index is in `places`.

    `own` is the loss of the keys' own earlier models on that window, as a share of the loss of predicting a constant.
    `all_keys` is the same for one model of all keys.
    """
    rows, scores = defaultdict[int, int](int), defaultdict[int, list[Evaluation]](list)
    for key in keys:
        for place, snapshot, score in [*zip(key.places, key.series, key.scores, strict=True)][-last:]:
            rows[place] += snapshot.rows
            scores[place] += [score] if score else []
    places = sorted(rows)[-last:]  # older ones would have only the keys that have stopped
    return {
        "places": places,
        "with_few_rows": sum(key.has_few_rows for key in keys),
        "rows": [rows[place] for place in places],
        "own": shortened(loss_ratio(scores[place]) for place in places),
        "all_keys": shortened(loss_ratio(scores[place], "all_keys") for place in places),
        "verdict": verdict([each for place in places for each in scores[place]], keys[0].series[0].fields)
        if keys
        else None,
    }


def _pooled_model(pooled: ModelsByTime, keys: Sequence[KeyHistory], periods: Periods) -> dict[str, Any] | None:
    """One model fitted to all keys' saved sketches, for the window in which most keys have their latest model."""
    ends = sorted(
        window.end for key in keys if key.latest is not None and (window := window_of(key.series[key.latest].fields))
    )
    if not ends or not (document := pooled.ended_by(ends[len(ends) // 2])):
        return None
    return {"place": periods.place_of(model := Snapshot(document)), **model_table(model)}
