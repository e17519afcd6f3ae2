"""Counts a snapshot's effective rows, for the sequential test that `_base/anytime.py` implements.

The test takes a t statistic to be about normal. That is far from true while it depends on a few rare outcomes, a few
rows of a small group or a few clusters. So the test uses the effective rows, a smaller count that reflects how much
information the rows carry, and an interval is unbounded until there are enough. A unit test reproduces the example of
the R package avlm, and `tests/benchmarks/README.md` has the measured false alarms and power.

## Sequential intervals

A sequential interval stays valid however often you look at a growing window, if its rows or clusters are independent.
It is the anytime-valid t-test of Lindon, Ham, Tingley and Bojinov (arXiv:2210.08589), as in their R package
[avlm](https://github.com/michaellindon/avlm). With n rows, ν degrees of freedom and the significance level α, it
extends to each side of the estimate by the coefficient's error (standard and sketch error combined) times:

```text
√(ν (1 − s) / (s − r)),  where r = g / (g + n), s = (α² r)^(1 / (ν + 1)) and g = 300
```

With too few rows, the interval is `(-inf, inf)` and the p-value is 1. For a 95% interval the factor is later a little
over 3, and grows slowly to about 3.8 at a million rows.

For data that is not normal, the guarantee holds only in the limit of many rows. So sketchfit lowers n and ν, by its own
rules, which are based on simulation:

- If an outcome is rare, n is about four times the number of rows that have it: 50 purchases in 10,000 rows count as
  about 200 rows. A very skewed target of least squares lowers n too.
- With robust or clustered errors, ν is at most n / 10. Such errors are too small while a group has few rows, so n and ν
  are also multiplied by the coefficient's **balance**. For a feature that is 1 in a share q of the rows or clusters,
  that is 4q(1 − q). Snapshots of release 0.3 or earlier lack the balance, and then give no interval.
- ν never exceeds the ordinary test's degrees of freedom. Without clusters, n is at most about ten times those.

These rules do not depend on the units of a feature or of the label. But a row of weight w counts as w rows, so pass
`--robust_errors` if your weights are not counts.
"""

from __future__ import annotations

from typing import NamedTuple

from sketchfit._base.errors import InputError
from sketchfit._losses import loss_named
from sketchfit._snapshots.document import Document, by_parameter, cluster_field_of

_ROWS_FOR_EACH_DEGREE = 10
"""How many effective rows give a robust error one degree of freedom."""


class Effective(NamedTuple):
    """The number of rows and the degrees of freedom that one parameter's sequential test uses."""

    rows: float
    freedom: float


def effective_rows(document: Document, freedom: float, is_robust: bool) -> list[Effective]:
    """The effective rows and degrees of freedom of each parameter. `freedom` is that of the ordinary tests."""
    rows, width = document["rows"], 1 + sum(value != 0 for value in (document["coefficients"] or {}).values())
    count = rows * _effective_share(document, width)
    # With clusters, `freedom` follows their number, which may stay the same while they gain rows. The interval must
    # keep widening as they do, so the count is then not capped by `freedom`.
    if not cluster_field_of(document):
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


def _effective_share(document: Document, width: int) -> float:
    """The share of a snapshot's rows that count as effective, as its loss estimates it.

    `width` is the number of parameters that are not 0.
    """
    quality = dict(document.get("quality") or {})
    # Undo the dispersion's correction for degrees of freedom, which depends on the scale of the weights.
    if dispersion := quality.get("dispersion"):
        quality["dispersion"] = dispersion * (1 - width / (quality.get("weight") or document["rows"]))
    loss = loss_named(document["loss"], document.get("options") or {})
    trials = (quality.get("weight") or 0) / max(document["rows"], 1) if loss.has_trials else 1
    return min(loss.effective_share(quality) * trials, 1.0)
