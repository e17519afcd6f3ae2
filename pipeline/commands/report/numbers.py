"""Which estimates the report shows, how it rounds its numbers, and how it says its scores in words."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from statistics import median

from sketchfit import Snapshot
from sketchfit._snapshots.evaluation import Evaluation
from sketchfit._snapshots.inference import Parameter, parameters_of

Series = list[float | None]

_VAGUE = 5  # an interval this many times wider than the median one does not stretch a chart's axis


def estimates_of(snapshot: Snapshot) -> dict[str, Parameter]:
    """A model's parameters, without those that its rows do not determine, such as a constant feature's.

    The fit sets such a one to 0, and gives it no standard error. If a category's baseline had no rows, its other levels
    and the intercept are measured from another level, so they cannot be compared with other windows and are left out
    too.
    """
    has_lasso, found = (snapshot.fields.get("options") or {}).get("lasso"), parameters_of(snapshot.fields)
    unseen = snapshot.fields.get("unseen_levels", {})
    moved = tuple(f"{term}=" for term, own in unseen.items() if any(f"{term}={level}" not in found for level in own))
    return {
        name: each
        for name, each in found.items()
        if (each.value or each.standard_error is not None or has_lasso)
        and not (moved and (name == "intercept" or name.startswith(moved)))
    }


def shortened(values: Iterable[float | None]) -> Series:
    """Six digits are more than a chart shows, and halve the page's data. What is not finite becomes None."""
    return [float(f"{each:.6g}") if each is not None and math.isfinite(each) else None for each in values]


def scale(lows: Series, highs: Series) -> tuple[float, float] | None:
    """The range of a chart's axis for these intervals. Very wide ones are left out, or they would hide the others."""
    known = [
        (low, high)
        for low, high in zip(lows, highs, strict=True)
        if low is not None and high is not None and high > low
    ]
    if not known:
        return None
    limit = _VAGUE * median(high - low for low, high in known)
    edges = [edge for low, high in known if high - low <= limit for edge in (low, high)]
    margin = (max(edges) - min(edges)) / 20
    return min(edges) - margin, max(edges) + margin


def loss_ratio(scores: Sequence[Evaluation | None], side: str | None = None) -> float | None:
    """The models' total loss on some windows, as a share of the loss of predicting a constant.

    With `side="all_keys"`, it is that of the model of all keys instead. Each window counts by its rows.
    """
    totals = [0.0, 0.0]
    for score in filter(None, scores):
        own, constant = (score.get(side) or {} if side else score).get("loss"), (score["constant"] or {}).get("loss")
        if own is not None and constant is not None:
            totals = [totals[0] + score["rows"] * own, totals[1] + score["rows"] * constant]
    return ratio if totals[1] > 0 and math.isfinite(ratio := totals[0] / totals[1]) else None


def in_words(ratio: float) -> str:
    """Compares a model with a constant, from the ratio of their losses."""
    if ratio >= 2:
        return "over a million times worse" if ratio > 1e6 else f"{roughly(ratio)} times worse"
    return "no better" if abs(ratio - 1) < 0.005 else f"{abs(ratio - 1):.0%} {'better' if ratio < 1 else 'worse'}"


def roughly(number: float) -> str:
    """A number as text, rounded to two significant digits, such as "1,200"."""
    return f"{float(f'{number:.2g}'):,.15g}"
