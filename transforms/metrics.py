"""Beam metrics, all in the namespace `sketchfit`. Events read equal events sketched, rejected and skipped."""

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
"""The messages that each partition has waiting, for the readers in this process."""
STALLS: dict[str, str] = {}
"""A message for each stalled partition or subscription, for the readers in this process."""
KINDS: dict[str, tuple[str, str]] = {}
"""Each metric's kind and meaning."""
LAST_IMPRECISE: deque[Document] = deque(maxlen=1)
"""The last snapshot with a large sketch error that this process wrote."""
WARNED: dict[str, str] = {}
"""The latest message of each warning, for the snapshots that this process has written."""
EVALUATED: dict[str | None, tuple[int, dict[str, Any]]] = {}
"""The end and the evaluation of each key's latest window, for the first keys that this process has fitted."""
_MOST_KEYS = 100
BY_CODE, BY_WARNING = "rejections_", "warnings_"
SAVED_AT = "saved_at"
"""The key in `IN_PROCESS` of the last time at which a local stream's checkpoint was up to date."""
SLOW_SAVE_SECONDS = 300


class _Counter:
    def __init__(self, name: str, meaning: str | None = None) -> None:
        self._name, self._metric = name, Metrics.counter(NAMESPACE, name)
        if meaning:
            KINDS[name] = "counter", meaning

    def inc(self, amount: int = 1) -> None:
        if amount:
            self._metric.inc(int(amount))
            IN_PROCESS[self._name] += amount


class _Distribution:
    def __init__(self, name: str, meaning: str) -> None:
        self._name, self._metric = name, Metrics.distribution(NAMESPACE, name)
        KINDS[name] = "gauge", meaning

    def update(self, value: int) -> None:
        self._metric.update(value)
        IN_PROCESS[self._name] = value


class _Gauge:
    def __init__(self, name: str, meaning: str) -> None:
        self._name, self._metric = name, Metrics.gauge(NAMESPACE, name)
        KINDS[name] = "gauge", meaning

    def set(self, value: int) -> None:
        self._metric.set(value)
        IN_PROCESS[self._name] = value


READ = _Counter("events_read", "Events read")
READ_AGAIN = _Counter("events_read_again", "Events that later passes read")
SKETCHED = _Counter("events_sketched", "Events added to a sketch")
REJECTED = _Counter("events_rejected", "Events saved in rejected/")
SKIPPED = _Counter("events_skipped", "Duplicates and tombstones")
LATE = _Counter("events_late", "Events accepted after their window's end")
TOO_LATE = _Counter("events_rejected_late", "Events rejected because their window is closed")
OVERTAKEN = _Counter("changes_overtaken", "Changes that the runner delivered after their window was freed")
GAPS = _Counter("input_gaps", "Stretches of the source that could not be read")
SHUFFLED = _Counter("bytes_shuffled", "Bytes into and out of the step that folds panes")
SPILT = _Counter("bytes_spilt", "Bytes of sums that did not fit in --memory")
ROWS_COPIED = _Counter("upsert_rows_copied", "Stored rows that a worker on a cluster has had to read from the runner")
SNAPSHOTS = _Counter("snapshots_written", "Snapshots written, with each revision")
NOT_WRITTEN = _Counter("snapshots_held_back", "Snapshots that were not written, because the stored one is newer")
WITHOUT_MODEL = _Counter("snapshots_without_model", "Snapshots written without a model")
WITH_WARNINGS = _Counter("snapshots_with_warnings", "Snapshots written with warnings")
IMPRECISE = _Counter("snapshots_imprecise", "Snapshots whose sketch error is large beside the standard error")
SMALL_KEYS = _Counter("snapshots_of_small_keys", "Snapshots of keys that have too few rows for a model of their own")
REMOVED = _Counter("snapshots_removed", "Snapshots removed because the files no longer hold their window")
ROWS = _Counter("snapshot_rows", "Rows, summed over the snapshots written")
FIT_MS = _Distribution("fit_ms", "How long the last fit took")
NO_BETTER = _Counter("snapshots_no_better", "Snapshots on whose window the model before did no better than a constant")
LOSS_PERMILLE = _Distribution("next_loss_permille", "A model's loss on the next window, in thousandths of a constant's")
WATERMARK_LAG_MS = _Gauge("watermark_lag_ms", "How far the watermark is behind the wall clock")
RETAINED_BYTES = _Gauge("retained_bytes", "Bytes of disk used by closed windows")
UPSERT_BYTES = _Gauge("upsert_bytes", "Bytes of disk used by the stored rows of --upsert")
SOURCE_UP = _Gauge("source_up", "1 while the broker or Pub/Sub answers")
STALLED_MS = _Gauge("stalled_ms", "How long the source has been stalled, if that is a minute or more")


def checkpoint_age() -> float | None:
    """The seconds since the checkpoint was last up to date, or None unless this process runs a local stream."""
    return (now() - IN_PROCESS[SAVED_AT]) / SECOND if SAVED_AT in IN_PROCESS else None


def unsaved_for(seconds: float) -> str | None:
    """A warning if a local stream has gone longer than this without a checkpoint, and otherwise None."""
    return f"the state has not been saved for {age:.0f} s" if (age := checkpoint_age() or 0) > seconds else None


@cache
def rejected_as(code: str) -> _Counter:
    return _Counter(BY_CODE + code)


@cache
def warned_of(code: str) -> _Counter:
    return _Counter(BY_WARNING + code)


def note_evaluation(key: str | None, end: int, evaluation: dict[str, Any]) -> None:
    if (len(EVALUATED) < _MOST_KEYS or key in EVALUATED) and end >= EVALUATED.get(key, (end,))[0]:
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
