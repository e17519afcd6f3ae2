"""Beam metrics, all in the namespace `sketchfit`. Events read equal events sketched, rejected and skipped."""

from __future__ import annotations

from collections import Counter
from typing import Any

from apache_beam.metrics import Metrics, MetricsFilter

NAMESPACE = "sketchfit"

IN_PROCESS: Counter[str] = Counter()
"""The same metrics, for the steps that run in this process. A status line cannot wait for the runner's report."""


class _Counter:
    def __init__(self, name: str) -> None:
        self._name, self._metric = name, Metrics.counter(NAMESPACE, name)

    def inc(self, amount: int = 1) -> None:
        if amount:
            self._metric.inc(int(amount))
            IN_PROCESS[self._name] += amount


class _Distribution:
    def __init__(self, name: str) -> None:
        self._name, self._metric = name, Metrics.distribution(NAMESPACE, name)

    def update(self, value: int) -> None:
        self._metric.update(value)
        IN_PROCESS[self._name] = value


class _Gauge:
    def __init__(self, name: str) -> None:
        self._name, self._metric = name, Metrics.gauge(NAMESPACE, name)

    def set(self, value: int) -> None:
        self._metric.set(value)
        IN_PROCESS[self._name] = value


READ = _Counter("events_read")
READ_AGAIN = _Counter("events_read_again")
SKETCHED = _Counter("events_sketched")
REJECTED = _Counter("events_rejected")
SKIPPED = _Counter("events_skipped")
LATE = _Counter("events_late")
TOO_LATE = _Counter("events_rejected_late")
OVERTAKEN = _Counter("changes_overtaken")
SHUFFLED = _Counter("bytes_shuffled")
SPILT = _Counter("bytes_spilt")
SNAPSHOTS = _Counter("snapshots_written")
WITHOUT_MODEL = _Counter("snapshots_without_model")
WITH_WARNINGS = _Counter("snapshots_with_warnings")
IMPRECISE = _Counter("snapshots_imprecise")
REMOVED = _Counter("snapshots_removed")
ROWS = _Counter("snapshot_rows")
FIT_MS = _Distribution("fit_ms")
WATERMARK_LAG_MS = _Gauge("watermark_lag_ms")
RETAINED_BYTES = _Gauge("retained_bytes")


def counters_of(results: Any) -> Counter[str]:
    """Each counter of a run's `metrics()`, summed over the steps."""
    totals: Counter[str] = Counter()
    for counter in results.query(MetricsFilter().with_namespace(NAMESPACE))["counters"]:
        totals[counter.key.metric.name] += counter.result or 0
    return totals
