"""Builds what the report shows of one key, as JSON values. Each series has an entry for each window that is shown.

`at` is an index among the key's snapshots. The values of "place" and "places" are indices among the windows of the
whole run, and those of "small", "open", "modelless" and "moved" are indices among the windows that are shown.
"""

from __future__ import annotations

from itertools import islice
from typing import Any

from pipeline.commands.evaluate.scores import earlier_models
from pipeline.commands.report.attention import WITHOUT_MODEL
from pipeline.commands.report.curves import curve_of, curved_terms, has_curve
from pipeline.commands.report.history import KeyHistory
from pipeline.commands.report.numbers import Series, estimates_of, in_words, loss_ratio, scale, shortened
from sketchfit import Snapshot
from sketchfit._regression.inference.evaluation import FIGURES
from sketchfit._snapshots.evaluation import Evaluation
from sketchfit._snapshots.inference import Parameter, notes_on_model, parameters_of
from sketchfit._snapshots.precision import about_errors, remedy_for

_QUALITY = ("loss", "intercept_only_loss", "auc", "mean_absolute_error")
_EARLIER_CURVES = 4
_CAVEATS = {
    "separable": "some values are unbounded",
    "overdispersed": "its intervals are too narrow",
    "absent_baseline": "a category's first level had no rows",
    "heavy_tails": "its sketch has lost its most extreme rows",
    "uneven_weights": "a few rows carry most of the weight",
}


def key_page(key: KeyHistory, last: int) -> dict[str, Any]:
    """Shows the `last` windows. Which are unusual or have too few rows is decided on the key's whole history."""
    shown = range(max(len(key.series) - last, 0), len(key.series))
    series, latest = [key.series[at] for at in shown], key.latest
    curves, in_curves = [], set[str]()
    for term in [] if latest is None else curved_terms(key.series[latest]):
        usable = (at for at in range(latest or 0, -1, -1) if at == latest or not key.is_too_small[at])
        if drawn := [*islice((at for at in usable if has_curve(term, key.series[at])), 1 + _EARLIER_CURVES)]:
            newest, *earlier = (key.series[at] for at in drawn)
            curves.append(curve_of(term, newest, earlier) | {"place": key.places[drawn[0]]})
            in_curves.update(term.factors[0].names)
    return {
        "key": series[0].key,
        "places": [key.places[at] for at in shown],
        "rows": [each.rows for each in series],
        "rejected": [sum(each.rejected.values()) for each in series],
        "small": [place for place, at in enumerate(shown) if key.is_too_small[at]],
        "open": [place for place, each in enumerate(series) if not each.final],
        "modelless": [place for place, each in enumerate(series) if each.coefficients is None],
        "amended": sum(each.amended for each in series),
        "precision": about_errors([each.fields for each in series]),
        "latest": None if latest is None else {"place": key.places[latest], **model_table(key.series[latest])},
        "curves": curves,
        "coefficients": [_coefficient(key, name, shown) for name in key.names if name not in in_curves],
        "quality": {name: _quality(key, name, shown) for name in _QUALITY},
        "next": _next_windows([key.scores[at] for at in shown]),
        "why_no_scores": _why_no_scores(key),
        "unusual": [{"place": key.places[at], "behind": [*key.moves[at].items()]} for at in shown if at in key.moves],
        "warnings": _warnings(key, shown),
    }


def model_table(snapshot: Snapshot) -> dict[str, Any]:
    """One model, with a line for each parameter: its name, its value, the ends of its interval and its p-value."""
    estimates, lines = estimates_of(snapshot), []
    for name in parameters_of(snapshot.fields):
        own = estimates.get(name)
        lines.append([name, *shortened([own and own.value, *_interval(own), own and own.p_value])])
    caveats = [code for code in _CAVEATS if code in snapshot.warnings]
    notes = [*notes_on_model(snapshot.fields), *(f"Warning: {snapshot.warnings[code]}." for code in caveats)]
    remedy = remedy_for(snapshot.fields)
    rough = [f"it is a rough estimate from a sketch, and {remedy} would help"] if remedy else []
    return {
        "rows": snapshot.rows,
        "lines": lines,
        "notes": notes,
        "caveat": ", ".join([*map(_CAVEATS.__getitem__, caveats), *rough]),
    }


def _interval(parameter: Parameter | None) -> tuple[float | None, float | None]:
    return (parameter and parameter.interval(0.05)) or (None, None)


def _coefficient(key: KeyHistory, name: str, shown: range) -> dict[str, Any]:
    """One coefficient over the shown windows: its values, its intervals, where it moved sharply, and its axis."""
    own = [key.estimates[at].get(name) for at in shown]
    lows, highs = (shortened(ends) for ends in zip(*map(_interval, own), strict=True))
    return {
        "name": name,
        "value": shortened(each and each.value for each in own),
        "low": lows,
        "high": highs,
        "moved": [place for place, at in enumerate(shown) if name in key.moves.get(at, ())],
        "scale": scale([None if key.is_too_small[at] else low for at, low in zip(shown, lows, strict=True)], highs),
    }


def _quality(key: KeyHistory, name: str, shown: range) -> Series:
    """One figure, such as the AUC, of each shown model on the rows that it was fitted on."""
    return shortened(None if key.is_too_small[at] else (key.series[at].quality or {}).get(name) for at in shown)


def _next_windows(scores: list[Evaluation | None]) -> dict[str, Any] | None:
    """How well each window's rows were predicted by the model before, as series and overall. None without scores."""
    if not (known := [each for each in scores if each]):
        return None
    by_kind = {"model": [each or {} for each in scores]}
    by_kind |= {name: [each.get(name) or {} for each in by_kind["model"]] for name in ("constant", "all_keys")}
    by_kind["errors"] = [each.get("sketch_errors", {}) for each in by_kind["model"]]
    figures = {
        kind: {name: shortened(each.get(name) for each in own) for name in FIGURES} for kind, own in by_kind.items()
    }
    ranked = [each for each in known if each.get("auc") is not None]
    auc = sum(each["auc"] * each["rows"] for each in ranked) / sum(each["rows"] for each in ranked) if ranked else None
    overall = {"ratio": (ratio := loss_ratio(known)), "words": None if ratio is None else in_words(ratio), "auc": auc}
    return figures | {"calibration": known[-1]["calibration"], "overall": overall}


def _why_no_scores(key: KeyHistory) -> str:
    if not any(earlier_models(key.series)):
        return "No model has a next window yet."
    if any(key.unfiltered_scores):
        return "The windows that could be scored here are too small to judge by."
    return "These figures need the windows' sketches: run with --save_sketch."


def _warnings(key: KeyHistory, shown: range) -> list[dict[str, Any]]:
    """Each code with its windows and its latest message. A window without a model counts as one, under its status."""
    found: dict[str, dict[str, Any]] = {}
    for at in shown:
        status, warnings = (snapshot := key.series[at]).status, snapshot.warnings
        if snapshot.coefficients is None:
            warnings = {status: f"the window has no model, because {WITHOUT_MODEL.get(status, status)}"} | warnings
        for code, message in warnings.items():
            entry = found.setdefault(code, {"code": code, "places": []})
            entry["places"].append(key.places[at])
            entry["message"] = message
    return list(found.values())
