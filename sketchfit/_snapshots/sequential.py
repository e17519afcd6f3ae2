"""Counts a snapshot's effective rows, for the sequential test.

The test takes a t statistic to be about normal. That is far from so while few events, few rows of a small group or few
clusters decide it. So the rows are counted by what they tell, and an interval is unbounded until that is enough.
"""

from __future__ import annotations

from typing import NamedTuple

from sketchfit._base.errors import InputError
from sketchfit._losses import loss_named
from sketchfit._snapshots.document import Document, by_parameter, cluster_field_of

_ROWS_FOR_EACH_DEGREE = 10
"""How many effective rows give a robust error one degree of freedom."""


class Effective(NamedTuple):
    rows: float
    freedom: float


def effective_rows(document: Document, freedom: float, is_robust: bool) -> list[Effective]:
    """The effective rows and degrees of freedom of each parameter. `freedom` is that of the ordinary tests."""
    rows, width = document["rows"], 1 + sum(value != 0 for value in (document["coefficients"] or {}).values())
    count = rows * _telling_share(document, width)
    if not cluster_field_of(document):  # clusters can grow without becoming more, and the test must widen as they do
        count = min(count, _ROWS_FOR_EACH_DEGREE * (freedom + 1))
    freedom = min(freedom, rows - width)
    balances = by_parameter(document, document.get("balance"))
    if not is_robust:
        return [Effective(count, min(freedom, count))] * len(balances)
    if not document.get("balance"):
        raise InputError(
            "a sequential interval with robust errors needs the field balance, which the release that wrote this "
            "snapshot did not store: fit the window again"
        )
    freedom = min(freedom, count / _ROWS_FOR_EACH_DEGREE)
    return [Effective(count * (balance or 0), freedom * (balance or 0)) for balance in balances]


def _telling_share(document: Document, width: int) -> float:
    """The share of a snapshot's rows that count as effective, as its loss estimates it."""
    quality = dict(document.get("quality") or {})
    if dispersion := quality.get("dispersion"):  # as a plain mean, it does not depend on the scale of the weights
        quality["dispersion"] = dispersion * (1 - width / (quality.get("weight") or document["rows"]))
    loss = loss_named(document["loss"], document.get("options") or {})
    trials = (quality.get("weight") or 0) / max(document["rows"], 1) if loss.has_trials else 1
    return min(loss.effective_share(quality) * trials, 1.0)
