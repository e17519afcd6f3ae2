"""Defines the metrics that the steps count, each with its meaning.

## Metrics on a cluster

A job on a cluster reports Beam metrics in the namespace `sketchfit`. Their times are in milliseconds, as in `fit_ms`.
They have no labels: the code of a rejection or a warning is part of the name, as in `rejections_late`, and the other
metrics with labels are left out. So are `healthy`, `checkpoint_age_seconds` and `disk_free_bytes`. A cluster's only
scores of models are `next_loss_permille` and `snapshots_no_better`. Dataflow shows the metrics in its console, and the
Flink clusters in `infra/` serve Flink's metrics on port 9249. After a cluster restores a checkpoint, the metrics may
count some events twice, but a sketch never does.
"""

from __future__ import annotations

from collections import Counter, deque
from functools import cache
from typing import Any

from apache_beam.metrics import Metrics, MetricsFilter

from sketchfit._base.times import SECOND, now
from sketchfit._snapshots.fields import Document

NAMESPACE = "sketchfit"

IN_PROCESS: Counter[str] = Counter()
"""The metrics of the steps that run in this process, for a status line that cannot wait for the runner's report."""


LAG: dict[str, int] = {}
"""The number of unread messages in each Kafka partition, for the readers in this process."""
STALLS: dict[str, str] = {}
"""A message for each stalled partition or subscription, for the readers in this process."""
KINDS: dict[str, tuple[str, str]] = {}
"""Each metric's kind ("counter" or "gauge") and its meaning, by its name."""
LAST_IMPRECISE: deque[Document] = deque(maxlen=1)
"""The last snapshot that this process wrote whose coefficients may be far from those of a fit on all rows."""
WARNED: dict[str, str] = {}
"""The latest message for each warning's code, for the snapshots that this process has written."""
EVALUATED: dict[str | None, tuple[int, dict[str, Any]]] = {}
"""For each key, the end of its latest window, and how well the previous model predicted that window."""
MOST_KEYS = 100
"""How many keys `EVALUATED` holds. They are the first that this process has fitted."""
BY_CODE, BY_WARNING = "rejections_", "warnings_"
"""The prefixes of the counters for each code of a rejection, and for each code of a warning."""
SAVED_AT = "saved_at"
"""The key in `IN_PROCESS` of the last time at which a local stream's checkpoint was up to date."""
SLOW_SAVE_SECONDS = 300
"""How long a local stream may go without a checkpoint before it warns and `/healthz` fails."""


class _Counter:
    """A Beam counter that also counts in `IN_PROCESS`. Given a `meaning`, it is listed in `KINDS`."""

    def __init__(self, name: str, meaning: str | None = None) -> None:
        self._name, self._metric = name, Metrics.counter(NAMESPACE, name)
        if meaning:
            KINDS[name] = "counter", meaning

    def inc(self, amount: int = 1) -> None:
        if amount:
            self._metric.inc(int(amount))
            IN_PROCESS[self._name] += amount


class _Distribution:
    """A Beam distribution. `IN_PROCESS` keeps only its latest value, so Prometheus sees a gauge."""

    def __init__(self, name: str, meaning: str) -> None:
        self._name, self._metric = name, Metrics.distribution(NAMESPACE, name)
        KINDS[name] = "gauge", meaning

    def update(self, value: int) -> None:
        self._metric.update(value)
        IN_PROCESS[self._name] = value


class _Gauge:
    """A Beam gauge that also keeps its value in `IN_PROCESS`."""

    def __init__(self, name: str, meaning: str) -> None:
        self._name, self._metric = name, Metrics.gauge(NAMESPACE, name)
        KINDS[name] = "gauge", meaning

    def set(self, value: int) -> None:
        self._metric.set(value)
        IN_PROCESS[self._name] = value


READ = _Counter(
    "events_read",
    "Events read. Each is then sketched, rejected or skipped. With `--upsert`, a rejected event that removes its row's "
    "earlier version also counts as sketched",
)
READ_AGAIN = _Counter("events_read_again", "Events that later passes over files have read")
SKETCHED = _Counter("events_sketched", "Events added to a sketch")
REJECTED = _Counter("events_rejected", "Events saved in `rejected/`")
SKIPPED = _Counter(
    "events_skipped", "Events that change nothing, such as duplicates, outdated upserts, tombstones and heartbeats"
)
LATE = _Counter("events_late", "Events accepted after their window's end")
TOO_LATE = _Counter("events_rejected_late", "Events rejected because their window can no longer be amended")
OVERTAKEN = _Counter("changes_overtaken", "On a cluster, changes that arrived after their window's sketch was deleted")
GAPS = _Counter("input_gaps", "Stretches of lost events that the run has gone on without")
SHUFFLED = _Counter("bytes_shuffled", "On a cluster, bytes of partial sums that are shuffled between steps")
SPILT = _Counter("bytes_spilt", "For files, bytes that went to disk because they did not fit in `--memory`")
ROWS_COPIED = _Counter("upsert_rows_copied", "On a cluster, stored rows that workers have read back from the runner")
SNAPSHOTS = _Counter("snapshots_written", "Snapshots written, with each revision counted again")
NOT_WRITTEN = _Counter(
    "snapshots_held_back",
    "Snapshots not written because the stored one is newer. Some are normal after a restart, and many in a rebuild",
)
WITHOUT_MODEL = _Counter("snapshots_without_model", "Snapshots written without a model")
WITH_WARNINGS = _Counter("snapshots_with_warnings", "Snapshots written with warnings")
IMPRECISE = _Counter(
    "snapshots_imprecise",
    "Snapshots whose sketch error is unknown or over half a standard error (over two, if the fit used a pilot)",
)
SMALL_KEYS = _Counter(
    "snapshots_of_small_keys",
    "Final snapshots of keys that are separable, have one class, or have under 20 rows for each coefficient",
)
REMOVED = _Counter("snapshots_removed", "Snapshots removed because the files no longer hold their window")
ROWS = _Counter("snapshot_rows", "Rows, summed over the snapshots written")
FIT_MS = _Distribution("fit_ms", "How long the last fit took")
NO_BETTER = _Counter("snapshots_no_better", "Windows on which the previous model did no better than a constant")
LOSS_PERMILLE = _Distribution("next_loss_permille", "The latest `next_loss`, in thousandths of a constant's loss")
WATERMARK_LAG_MS = _Gauge("watermark_lag_ms", "How far the watermark is behind the wall clock")
RETAINED_BYTES = _Gauge("retained_bytes", "The size of `.retained/`, which holds the closed windows")
UPSERT_BYTES = _Gauge("upsert_bytes", "The size of `.rows/`, which holds the rows of `--upsert`")
SOURCE_UP = _Gauge("source_up", "1 while the broker or Pub/Sub answers")
STALLED_MS = _Gauge("stalled_ms", "How long a partition has been stalled, if that is a minute or more, and else 0")


def checkpoint_age() -> float | None:
    """The seconds since the checkpoint was last up to date, or None unless this process runs a local stream."""
    return (now() - IN_PROCESS[SAVED_AT]) / SECOND if SAVED_AT in IN_PROCESS else None


def unsaved_for(seconds: float) -> str | None:
    """A warning if a local stream has gone longer than this without a checkpoint, and otherwise None."""
    return f"the state has not been saved for {age:.0f} s" if (age := checkpoint_age() or 0) > seconds else None


@cache
def rejected_as(code: str) -> _Counter:
    """The counter of the events that were rejected with this code."""
    return _Counter(BY_CODE + code)


@cache
def warned_of(code: str) -> _Counter:
    """The counter of the snapshots that have this warning."""
    return _Counter(BY_WARNING + code)


def note_evaluation(key: str | None, end: int, evaluation: dict[str, Any]) -> None:
    """Records how well a key's previous model predicted its window that ends at `end`."""
    if (len(EVALUATED) < MOST_KEYS or key in EVALUATED) and end >= EVALUATED.get(key, (end,))[0]:
        EVALUATED[key] = end, evaluation
    if evaluation["loss"] is not None and (constant := (evaluation["constant"] or {}).get("loss")):
        NO_BETTER.inc(evaluation["loss"] >= constant)
        LOSS_PERMILLE.update(round(min(1000 * evaluation["loss"] / constant, 2**31)))


def counters_of(results: Any) -> Counter[str]:
    """Each counter of a run's `metrics()`, summed over the steps."""
    totals: Counter[str] = Counter()
    for counter in results.query(MetricsFilter().with_namespace(NAMESPACE))["counters"]:
        totals[counter.key.metric.name] += counter.result or 0
    return totals
