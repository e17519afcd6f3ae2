"""`--metrics_port`: the metrics of the steps in this process, for Prometheus, and the run's health."""

from __future__ import annotations

import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any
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
_DISK_SECONDS = 30  # between two listings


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


def _hanging() -> str | None:
    """Why `/livez` fails, or None."""
    return metrics.unsaved_for(STALLED_SECONDS)


def _unhealthy() -> str | None:
    """Why `/healthz` fails, or None."""
    away = "the source does not answer" if metrics.IN_PROCESS.get("source_up") == 0 else None
    return metrics.unsaved_for(metrics.SLOW_SAVE_SECONDS) or away or "; ".join(metrics.STALLS.copy().values()) or None


def _application(of_metrics: Callable[..., Any]) -> Callable[..., Any]:
    def answer(request: dict[str, Any], start: Callable[..., Any]) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/metrics":
            return of_metrics(request, start)
        status, text = "404 Not Found", "there are /metrics, /healthz and /livez"
        if check := {"/healthz": _unhealthy, "/livez": _hanging}.get(request["PATH_INFO"]):
            status, text = ("503 Service Unavailable", fault) if (fault := check()) else ("200 OK", "ok")
        start(status, [("Content-Type", "text/plain")])
        return [f"{text}\n".encode()]

    return answer


class _Quiet(WSGIRequestHandler):
    def log_message(self, *_: Any) -> None:
        """Logs nothing, since a line for every scrape would bury the run's own."""


@dataclass(eq=False)
class _Collector(Collector):
    _files: Folder
    _rejected_bytes: int = 0
    _listing_due: float = 0

    def collect(self) -> Iterator[Metric]:
        counts = metrics.IN_PROCESS.copy()
        for name, (kind, meaning) in metrics.KINDS.items():
            if kind == "counter":
                yield CounterMetricFamily(f"sketchfit_{name}", meaning, counts[name])
            elif name.endswith("_ms") and name in counts:
                yield GaugeMetricFamily(f"sketchfit_{name[:-3]}_seconds", meaning, counts[name] / 1000)
            elif name in counts:
                yield GaugeMetricFamily(f"sketchfit_{name}", meaning, counts[name])
        for prefix, meaning in ((metrics.BY_CODE, "Rejected events"), (metrics.BY_WARNING, "Snapshots' warnings")):
            codes = {name.removeprefix(prefix): n for name, n in counts.items() if name.startswith(prefix)}
            yield _labelled(CounterMetricFamily, prefix.rstrip("_"), meaning, "code", codes)
        yield _labelled(
            GaugeMetricFamily, "lag_messages", "Messages that wait in Kafka", "partition", metrics.LAG.copy()
        )
        yield from _evaluations()
        if (age := metrics.checkpoint_age()) is not None:
            yield GaugeMetricFamily("sketchfit_checkpoint_age_seconds", "Time since the checkpoint was up to date", age)
        yield GaugeMetricFamily("sketchfit_healthy", "1 while /healthz says ok", not _unhealthy())
        with suppress(SketchfitError, OSError):  # the run itself reports a folder that fails
            yield from self._disk(counts["retained_bytes"])

    def _disk(self, retained: int) -> Iterator[Metric]:
        if time.monotonic() >= self._listing_due:
            self._rejected_bytes = sum(stamp.size for stamp in self._files.listing(REJECTED).values())
            self._listing_due = time.monotonic() + _DISK_SECONDS
        sizes = {
            "checkpoint": self._files.size(CHECKPOINT) or 0,
            "retained": retained,
            "rejected": self._rejected_bytes,
        }
        yield _labelled(GaugeMetricFamily, "disk_bytes", "Disk used in the output folder", "part", sizes)
        if self._files.is_local:
            free = shutil.disk_usage(self._files.root).free
            yield GaugeMetricFamily("sketchfit_disk_free_bytes", "Free bytes on the output's file system", free)


def _evaluations() -> Iterator[Metric]:
    for figure in FIGURES:
        meaning = "The score on the latest closed window, of the model before it and of a constant"
        family = GaugeMetricFamily(f"sketchfit_next_{figure}", meaning, labels=["key", "model"])
        for key, (_, evaluation) in metrics.EVALUATED.copy().items():
            for model, figures in (("fitted", evaluation), ("constant", evaluation["constant"] or {})):
                if figures.get(figure) is not None:
                    family.add_metric([key or "", model], figures[figure])
        yield family


def _labelled(kind: Any, name: str, meaning: str, label: str, values: dict[str, int]) -> Metric:
    family = kind(f"sketchfit_{name}", meaning, labels=[label])
    for text, value in sorted(values.items()):
        family.add_metric([text], value)
    return family
