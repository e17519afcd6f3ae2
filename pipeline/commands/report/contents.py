"""What the report shows, as JSON values. Each series has one entry for each window of its key."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Container, Mapping, Sequence
from functools import reduce
from operator import getitem
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.commands.evaluate.scores import earlier_models, evaluations
from pipeline.commands.models import ALL_KEYS
from pipeline.commands.report.drift import LEAST_HISTORY, unusual
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.calendars import by_clocks
from sketchfit._base.storage import Folder
from sketchfit._base.weighted import Floats, weighted_quantile
from sketchfit._base.windows import is_small
from sketchfit._losses import SmoothLoss, loss_kind
from sketchfit._regression.inference.evaluation import FIGURES
from sketchfit._snapshots.document import listed_counts
from sketchfit._snapshots.evaluation import Evaluation
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.layout import rejection_files
from sketchfit._snapshots.precision import about_errors
from sketchfit.table import model_terms, terms

Z95 = 1.959964
_VAGUE = 5  # times the median error
_NAMED, _RECENT = 5, 3  # the features behind a mark; the windows for which it calls for attention
_QUALITY = ("loss", "intercept_only_loss", "auc", "mean_absolute_error")

Series = list[float | None]


def contents(path: str, by_key: Mapping[str | None, Sequence[Snapshot]]) -> dict[str, Any]:
    first, settings = next(iter(by_key.values()))[0].fields, SnapshotFolder(path).settings()
    return {
        "name": os.path.basename(os.path.abspath(path)),
        "label": (first.get("encoding") or {}).get("label"),
        "title": (loss := loss_kind(first["loss"])).title.format(**first["options"]),
        "of_quantile": not issubclass(loss, SmoothLoss),
        "window": settings.get("window"),
        "timezone": settings.get("window_timezone") or "UTC",
        "unjudged": LEAST_HISTORY + 1,
        "cumulative": bool(first["window"] and first["window"].get("cumulative")),
        "keys": [_of_key(key, series, path, settings.get("window_timezone")) for key, series in by_key.items()],
        "rejections": _rejections(Folder(path)),
    }


def _of_key(key: str | None, series: Sequence[Snapshot], path: str, timezone: str | None) -> dict[str, Any]:
    documents = [snapshot.fields for snapshot in series]
    values = [model_terms(snapshot) for snapshot in series]
    standard = [terms(document["standard_errors"]) for document in documents]
    sketching = [terms(document["sketch_errors"]) for document in documents]
    coefficients, names = [], list(dict.fromkeys(name for window in values for name in window))
    fitted, own, sketched = (
        np.array([[window.get(name) for name in names] for window in kind], float)
        for kind in (values, standard, sketching)
    )
    small = _small(np.array([each.rows for each in series]), len(names))
    fitted[small] = np.nan
    marks = unusual(fitted, np.hypot(own * _share_that_is_new(series)[:, None] ** 0.5, sketched), _stride(series))
    behind = {mark.place: _behind(mark.surprises) for mark in marks}
    for column, name in enumerate(names):
        value, *errors = ([window.get(name) for window in kind] for kind in (values, standard, sketching))
        total = [None if None in pair else math.hypot(*pair) for pair in zip(*errors, strict=True)]
        columns = {"value": value, "standard": errors[0], "sketching": errors[1], "total": total}
        about = {
            "name": name,
            "moved": [place for place in behind if column in behind[place]],
            "scale": scale(value, _without(total, small)),
        }
        coefficients.append(about | {column: _short(numbers) for column, numbers in columns.items()})
    scores = _fair(evaluations(path, series), series, small, len(names))
    return {
        "key": ALL_KEYS if is_of_all_keys(documents[0]) else key,
        "ends": [by_clocks(each["window"]["end"] if each["window"] else None, timezone) for each in documents],
        "rows": [snapshot.rows for snapshot in series],
        "small": np.flatnonzero(small).tolist(),
        "exact": sum(each["exact"] and each["coefficients"] is not None for each in documents),
        "precision": about_errors(documents),
        "provisional": [place for place, snapshot in enumerate(series) if not snapshot.final],
        "amended": sum(snapshot.amended for snapshot in series),
        "rejected": [sum(snapshot.rejected.values()) for snapshot in series],
        "lacks": [listed_counts(snapshot.rejected) for snapshot in series],
        "quality": {
            name: _short(_without([(each["quality"] or {}).get(name) for each in documents], small))
            for name in _QUALITY
        },
        "coefficients": coefficients,
        "next": _of_next(scores),
        "unusual": [
            {"place": place, "behind": [[names[each], round(surprises[each], 1)] for each in behind[place][:_NAMED]]}
            for place, surprises in marks
        ],
        "attention": attention(series, scores, list(behind), np.flatnonzero(small).tolist()),
        "warnings": _warnings(series),
    }


def attention(
    series: Sequence[Snapshot], scores: Sequence[Evaluation | None], marks: Sequence[int], small: Container[int] = ()
) -> list[tuple[int, str]]:
    """What is amiss with a key, and how grave that is. A last window that is open or small has had no fair chance."""
    last = max(range(len(series)), key=lambda place: (place not in small, series[place].final, place))
    score, found = scores[last], []
    if series[last].coefficients is None:
        found.append((4, f"has no model ({series[last].status})"))
    if score and score["loss"] is not None and score["loss"] >= ((score["constant"] or {}).get("loss") or math.inf):
        found.append((4, "the model before did no better than a constant"))
    if recent := [place for place in marks if last - _RECENT < place <= last]:
        found.append((2, "is unusual" if recent[-1] == last else "follows an unusual one"))
    return found + [(1, f"warns of {', '.join(series[last].warnings)}")] * bool(series[last].warnings)


def _small(rows: NDArray[np.int64], parameters: int) -> NDArray[np.bool_]:
    """Marks the windows that are small beside the one in which the median row lies."""
    sizes = np.maximum(rows, 0).astype(float)
    usual = float(weighted_quantile(sizes, sizes, 0.5)) if sizes.any() else 0
    return np.array([is_small(each, parameters, usual) for each in rows.tolist()], np.bool_)


def _fair(
    scores: Sequence[Evaluation | None], series: Sequence[Snapshot], small: NDArray[np.bool_], parameters: int
) -> list[Evaluation | None]:
    """The scores, with None for a small window's model and for one on few rows, such as a cumulative window's."""
    of_small = {id(each.fields) for each, is_so in zip(series, small, strict=True) if is_so}
    unfair = _small(np.array([each["rows"] if each else 0 for each in scores]), parameters) | small
    return _without(scores, unfair | [id(each) in of_small for each in earlier_models(series)])


def _without(series: Sequence[Any], left_out: NDArray[np.bool_]) -> list[Any]:
    return [None if is_out else each for each, is_out in zip(series, left_out.tolist(), strict=True)]


def _stride(series: Sequence[Snapshot]) -> int:
    """After how many windows one shares no time with the first."""
    first = series[0].end
    return max(sum(each.start is not None and first is not None and each.start < first for each in series), 1)


def _share_that_is_new(series: Sequence[Snapshot]) -> Floats:
    """A cumulative model moves only by its new rows, so by far less than its standard error."""
    rows = np.array([max(each.rows, 1) for each in series], float)
    is_cumulative = (window := series[0].fields["window"]) and window.get("cumulative")
    return np.clip(np.abs(np.diff(rows, prepend=0)) / rows, 1 / rows, 1) if is_cumulative else np.ones(len(rows))


def _behind(surprises: Floats) -> list[int]:
    """The coefficients that make a window unusual, the most surprising first."""
    order = np.argsort(-np.abs(surprises), kind="stable").tolist()
    return [order[0], *(column for column in order[1:] if abs(surprises[column]) >= 2)]


def _of_next(scores: Sequence[Evaluation | None]) -> dict[str, Any] | None:
    if not (known := [each for each in scores if each]):
        return None
    sides = {
        "model": [each or {} for each in scores],
        "constant": [(each or {}).get("constant") or {} for each in scores],
    }
    figures = {
        side: {name: _short([each.get(name) for each in own]) for name in FIGURES} for side, own in sides.items()
    }
    errors = {name: _short([each.get("sketch_errors", {}).get(name) for each in sides["model"]]) for name in FIGURES}
    loss, constant, auc = (_mean(scores, *own) for own in (("loss",), ("constant", "loss"), ("auc",)))
    overall = {"gain": 1 - loss / constant if loss is not None and constant else None, "auc": auc}
    return figures | {"errors": errors, "calibration": known[-1]["calibration"], "overall": overall}


def _mean(scores: Sequence[Evaluation | None], *path: str) -> float | None:
    """A figure's mean, weighted by rows, over the windows that have the model's loss and the constant's."""
    both = [each for each in scores if each and None not in (each["loss"], (each["constant"] or {}).get("loss"))]
    pairs = [(value, each["rows"]) for each in both if (value := reduce(getitem, path, each)) is not None]
    total = sum(rows for _, rows in pairs)
    return sum(value * rows for value, rows in pairs) / total if total > 0 else None


def scale(values: Series, errors: Series) -> tuple[float, float] | None:
    """The span of the well-determined windows' bands. One separable window would flatten all the others."""
    known = [(value, error) for value, error in zip(values, errors, strict=True) if value is not None and error]
    if not known:
        return None
    limit = _VAGUE * median(error for _, error in known)
    edges = [value + side * Z95 * error for value, error in known if error <= limit for side in (-1, 1)]
    margin = (max(edges) - min(edges)) / 20
    return min(edges) - margin, max(edges) + margin


def _short(series: Series) -> Series:
    """Six digits are more than a chart shows, and halve the page's data."""
    return [value and float(f"{value:.6g}") for value in series]


def _warnings(series: Sequence[Snapshot]) -> list[dict[str, Any]]:
    """Each code with its windows and its latest message. A window without a model counts as one, under its status."""
    found: dict[str, dict[str, Any]] = {}
    for place, snapshot in enumerate(series):
        lacking = {snapshot.status: "The window has no model."} if snapshot.coefficients is None else {}
        for code, message in (lacking | snapshot.warnings).items():
            entry = found.setdefault(code, {"code": code, "windows": []})
            entry["windows"].append(place)
            entry["message"] = message
    return list(found.values())


def _rejections(folder: Folder) -> list[dict[str, Any]]:
    """Each code with its count and its first case. The events themselves stay out of a page that gets passed on."""
    found: dict[str, dict[str, Any]] = {}
    for name in rejection_files(folder):
        for line in (folder.read(name) or b"").splitlines():
            try:
                rejection = json.loads(line)
                code, reason = str(rejection["code"]), str(rejection["reason"])
            except (ValueError, TypeError, KeyError):
                code, reason = "unreadable", "A line of this file is not a rejection."
            found.setdefault(code, {"code": code, "count": 0, "reason": reason, "file": name})["count"] += 1
    return sorted(found.values(), key=lambda entry: -entry["count"])
