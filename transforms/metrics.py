"""Beam metrics, all in the namespace `sketchfit`. Events read equal events sketched, rejected and skipped."""

from __future__ import annotations

from typing import Any

from apache_beam.metrics import Metrics, MetricsFilter

NAMESPACE = "sketchfit"

READ = Metrics.counter(NAMESPACE, "events_read")
SKETCHED = Metrics.counter(NAMESPACE, "events_sketched")
REJECTED = Metrics.counter(NAMESPACE, "events_rejected")
SKIPPED = Metrics.counter(NAMESPACE, "events_skipped")
LATE = Metrics.counter(NAMESPACE, "events_late")
OVERTAKEN = Metrics.counter(NAMESPACE, "changes_overtaken")
SHUFFLED = Metrics.counter(NAMESPACE, "bytes_shuffled")
SNAPSHOTS = Metrics.counter(NAMESPACE, "snapshots_written")
WITHOUT_MODEL = Metrics.counter(NAMESPACE, "snapshots_without_model")
WITH_WARNINGS = Metrics.counter(NAMESPACE, "snapshots_with_warnings")
REMOVED = Metrics.counter(NAMESPACE, "snapshots_removed")
ROWS = Metrics.counter(NAMESPACE, "snapshot_rows")
FIT_MS = Metrics.distribution(NAMESPACE, "fit_ms")
WATERMARK_LAG_MS = Metrics.gauge(NAMESPACE, "watermark_lag_ms")


def counters_of(results: Any) -> dict[str, int]:
    """Each counter of a run's `metrics()`, summed over the steps."""
    totals: dict[str, int] = {}
    for counter in results.query(MetricsFilter().with_namespace(NAMESPACE))["counters"]:
        name = counter.key.metric.name
        totals[name] = totals.get(name, 0) + (counter.result or 0)
    return totals
