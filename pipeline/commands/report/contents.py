"""What the report shows, as JSON values. Each series has one entry for each window of its key."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import Any

from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.calendars import by_clocks
from sketchfit._base.storage import Folder
from sketchfit._snapshots.document import listed_counts
from sketchfit._snapshots.layout import REJECTED
from sketchfit.table import ERRORS, model_terms, terms

Z95 = 1.959964
_VAGUE = 5  # times the median error
_QUALITY = ("loss", "intercept_only_loss", "auc", "mean_absolute_error")

Series = list[float | None]


def contents(path: str, by_key: Mapping[str | None, Sequence[Snapshot]]) -> dict[str, Any]:
    first, settings = next(iter(by_key.values()))[0].fields, SnapshotFolder(path).settings()
    return {
        "name": os.path.basename(os.path.abspath(path)),
        "label": (first.get("encoding") or {}).get("label"),
        "loss": first["loss"],
        "quantile": first["options"]["quantile"],
        "window": settings.get("window"),
        "timezone": settings.get("window_timezone") or "UTC",
        "cumulative": bool((first["window"] or {}).get("cumulative")),
        "keys": [_of_key(key, series, settings.get("window_timezone")) for key, series in by_key.items()],
        "rejections": _rejections(Folder(path)),
    }


def _of_key(key: str | None, series: Sequence[Snapshot], timezone: str | None) -> dict[str, Any]:
    documents = [snapshot.fields for snapshot in series]
    values = [model_terms(snapshot) for snapshot in series]
    standard, sketching = ([terms(document[kind]) for document in documents] for kind in ERRORS)
    coefficients = []
    for name in dict.fromkeys(name for window in values for name in window):
        value, *errors = ([window.get(name) for window in kind] for kind in (values, standard, sketching))
        total = [None if None in pair else math.hypot(*pair) for pair in zip(*errors, strict=True)]
        columns = {"value": value, "standard": errors[0], "sketching": errors[1], "total": total}
        about = {"name": name, "moved": moves(value, total), "scale": scale(value, total)}
        coefficients.append(about | {column: _short(numbers) for column, numbers in columns.items()})
    return {
        "key": key,
        "ends": [by_clocks((document["window"] or {}).get("end"), timezone) for document in documents],
        "rows": [snapshot.rows for snapshot in series],
        "exact": sum(each["exact"] and each["coefficients"] is not None for each in documents),
        "provisional": [place for place, snapshot in enumerate(series) if not snapshot.final],
        "amended": sum(snapshot.amended for snapshot in series),
        "rejected": [sum(snapshot.rejected.values()) for snapshot in series],
        "lacks": [listed_counts(snapshot.rejected) for snapshot in series],
        "quality": {name: _short([(each["quality"] or {}).get(name) for each in documents]) for name in _QUALITY},
        "coefficients": coefficients,
        "warnings": _warnings(series),
    }


def moves(values: Series, errors: Series) -> list[int]:
    """The windows that differ from the last model before them by more than the difference's 95% interval."""
    known = [(place, value, errors[place]) for place, value in enumerate(values) if value is not None]
    return [
        place
        for (_, before, error_before), (place, value, error) in pairwise(known)
        if error is not None
        and error_before is not None
        and abs(value - before) > Z95 * math.hypot(error, error_before)
    ]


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
    for name in folder.names(REJECTED):
        for line in (folder.read(name) or b"").splitlines() if name.endswith(".jsonl") else ():
            try:
                rejection = json.loads(line)
                code, reason = str(rejection["code"]), str(rejection["reason"])
            except (ValueError, TypeError, KeyError):
                code, reason = "unreadable", "A line of this file is not a rejection."
            found.setdefault(code, {"code": code, "count": 0, "reason": reason, "file": name})["count"] += 1
    return sorted(found.values(), key=lambda entry: -entry["count"])
