"""Serves `--metrics_port`: the metrics of the steps in this process, for Prometheus, and two health checks.

## Metrics

On `/metrics`, each name has the prefix `sketchfit_`, and counters end in `_total`. The process's CPU and memory are
there too.

<!-- table: metrics -->
"""

from __future__ import annotations

import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from wsgiref.simple_server import WSGIRequestHandler, make_server

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._regression.inference.evaluation import FIGURES
from sketchfit._snapshots.layout import CHECKPOINT, REJECTED
from transforms import metrics

STALLED_SECONDS = 600
"""How long a stream may go without saving its state before `/livez` fails."""
_DISK_SECONDS = 30  # between two listings of `rejected/`


class Definition(NamedTuple):
    """What a metric is: "counter" or "gauge", its meaning, and the names of its labels."""

    kind: str
    meaning: str
    labels: tuple[str, ...] = ()


def definitions() -> dict[str, Definition]:
    """Every metric of ours on `/metrics`, by its name without the prefix."""
    scored = f"of the `fitted` model and of the `constant` on the next window, for the first {metrics.MOST_KEYS}"
    return {
        **{_prometheus_name(name): Definition(*about) for name, about in metrics.KINDS.items()},
        **{
            f"next_{each}": Definition("gauge", f"The latest `{each}` {scored} keys", ("key", "model"))
            for each in FIGURES
        },
        "rejections": Definition("counter", "Rejected events", ("code",)),
        "warnings": Definition("counter", "Warnings of the snapshots written", ("code",)),
        "lag_messages": Definition("gauge", "Messages in Kafka that have not been read yet", ("partition",)),
        "checkpoint_age_seconds": Definition("gauge", "Time since the checkpoint was up to date. Near 0 when idle"),
        "healthy": Definition("gauge", "1 while `/healthz` answers 200"),
        "disk_bytes": Definition("gauge", "The size of `.checkpoint`, `.retained/` and `rejected/`", ("part",)),
        "disk_free_bytes": Definition("gauge", "Free space on the disk of a local output folder"),
    }


@contextmanager
def serving(address: str, output: str) -> Iterator[None]:
    """Serves `/metrics`, `/healthz` and `/livez` in a thread, for as long as the context lasts."""
    host, _, port = address.rpartition(":")
    host, registry = host.strip("[]") or "127.0.0.1", CollectorRegistry()
    registry.register(_Collector(Folder(output)))
    ProcessCollector(registry=registry)

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = make_server(host, int(port), _application(make_wsgi_app(registry)), Server, _Quiet)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"cannot listen on --metrics_port {address}: {getattr(error, 'strerror', error)}") from None
    threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


def _why_not_live() -> str | None:
    """Why `/livez` fails, or None."""
    return metrics.unsaved_for(STALLED_SECONDS)


def _why_unhealthy() -> str | None:
    """Why `/healthz` fails, or None."""
    away = "the source does not answer" if metrics.IN_PROCESS.get("source_up") == 0 else None
    return metrics.unsaved_for(metrics.SLOW_SAVE_SECONDS) or away or "; ".join(metrics.STALLS.copy().values()) or None


def _application(metrics_app: Callable[..., Any]) -> Callable[..., Any]:
    """The WSGI application that answers the health checks, and passes `/metrics` on to Prometheus's own."""

    def answer(request: dict[str, Any], start: Callable[..., Any]) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/metrics":
            return metrics_app(request, start)
        status, text = "404 Not Found", "there are /metrics, /healthz and /livez"
        if check := {"/healthz": _why_unhealthy, "/livez": _why_not_live}.get(request["PATH_INFO"]):
            status, text = ("503 Service Unavailable", fault) if (fault := check()) else ("200 OK", "ok")
        start(status, [("Content-Type", "text/plain")])
        return [f"{text}\n".encode()]

    return answer


class _Quiet(WSGIRequestHandler):
    def log_message(self, *_: Any) -> None:
        """Logs nothing, since a line for every scrape would bury the run's own."""


_Sample = tuple[str, list[str], float]
"""One value of a metric: the metric's name, the values of its labels, and the number."""


@dataclass(eq=False)
class _Collector(Collector):
    """Gives Prometheus's client the current values whenever it is scraped."""

    _files: Folder
    _rejected_bytes: int = 0
    _listing_due: float = 0

    def collect(self) -> Iterator[Metric]:
        families = {}
        for name, (kind, meaning, labels) in definitions().items():
            family = CounterMetricFamily if kind == "counter" else GaugeMetricFamily
            families[name] = family(f"sketchfit_{name}", meaning, labels=labels)
        for name, labels_values, value in (*_step_samples(), *_evaluation_samples(), *self._disk_samples()):
            families[name].add_metric(labels_values, value)
        yield from families.values()

    def _disk_samples(self) -> Iterator[_Sample]:
        """The sizes of the state and of the rejections in the output folder, and the free space on its disk."""
        with suppress(SketchfitError, OSError):  # the run itself reports a folder that fails
            if time.monotonic() >= self._listing_due:
                self._rejected_bytes = sum(stamp.size for stamp in self._files.listing(REJECTED).values())
                self._listing_due = time.monotonic() + _DISK_SECONDS
            yield "disk_bytes", ["checkpoint"], self._files.size(CHECKPOINT) or 0
            yield "disk_bytes", ["rejected"], self._rejected_bytes
            yield "disk_bytes", ["retained"], metrics.IN_PROCESS["retained_bytes"]
            if self._files.is_local:
                yield "disk_free_bytes", [], shutil.disk_usage(self._files.root).free


def _step_samples() -> Iterator[_Sample]:
    """What the steps in this process have counted, and their health. A gauge that was never set is left out."""
    counts = metrics.IN_PROCESS.copy()
    for name, (kind, _) in metrics.KINDS.items():
        if kind == "counter" or name in counts:
            yield _prometheus_name(name), [], counts[name] / 1000 if name.endswith("_ms") else counts[name]
    for prefix in (metrics.BY_CODE, metrics.BY_WARNING):
        for name in sorted(name for name in counts if name.startswith(prefix)):
            yield prefix.rstrip("_"), [name.removeprefix(prefix)], counts[name]
    yield from (("lag_messages", [partition], lag) for partition, lag in sorted(metrics.LAG.copy().items()))
    if (age := metrics.checkpoint_age()) is not None:
        yield "checkpoint_age_seconds", [], age
    yield "healthy", [], not _why_unhealthy()


def _evaluation_samples() -> Iterator[_Sample]:
    """How well each key's previous model, and a constant prediction, did on that key's latest closed window."""
    for key, (_, evaluation) in metrics.EVALUATED.copy().items():
        for model, figures in (("fitted", evaluation), ("constant", evaluation["constant"] or {})):
            known = (name for name in FIGURES if figures.get(name) is not None)
            yield from ((f"next_{name}", [key or "", model], figures[name]) for name in known)


def _prometheus_name(name: str) -> str:
    """A Beam metric's name for Prometheus, whose times are in seconds."""
    return f"{name.removesuffix('_ms')}_seconds" if name.endswith("_ms") else name
