"""The life of a local stream: poll, step, checkpoint, commit, until it is told to stop."""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol

import apache_beam as beam

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.machine import Machine
from sketchfit._base.times import now
from sketchfit._events.batch import EventBatch
from transforms import metrics
from transforms.windowing.settings import StreamSettings

_POLL_SECONDS = 0.1
_CHECKPOINT_SECONDS = 2.0
_WORK_PER_CHECKPOINT = 10
"""A large state is saved less often, so that saving takes at most a tenth of the time."""

_LOG = logging.getLogger(__name__)


class Feed(Protocol):
    """A source on one machine. It resumes from the bytes of `position`, and hears by `commit` that they are stored."""

    @property
    def received(self) -> int:
        """How many messages it has had since it was opened, the rejected and the repeated ones too."""

    @property
    def watermark(self) -> int: ...

    @property
    def wants_commit(self) -> bool:
        """Whether the source holds messages back until the next commit."""

    def poll(self, timeout: float) -> Iterable[EventBatch]: ...

    def position(self) -> bytes: ...

    def commit(self, position: bytes) -> None: ...

    def close(self) -> None: ...


def run_stream(open_feed: Callable[[bytes | None], Feed], transform: beam.PTransform, settings: StreamSettings) -> None:
    """Runs until Ctrl-C or SIGTERM.

    A step writes its snapshots and rejections before the checkpoint that covers it, and the source hears of a
    position only after that. So whenever the process dies, the last checkpoint and a replay give the same result.
    """
    resumed = Checkpoint.load(settings.output)
    with (
        closing(Machine(transform, settings, resumed)) as machine,
        closing(open_feed(resumed.position if resumed else None)) as feed,
        _stop_signals() as stop,
    ):

        def checkpoint() -> tuple[float, float]:
            """Returns when it ended, and how long it took."""
            machine.shelf.finish_clearing()
            started, position = time.monotonic(), feed.position()
            machine.checkpoint(position, feed.watermark)
            feed.commit(position)
            _LOG.debug("the checkpoint took %.1f ms", 1000 * (took := time.monotonic() - started))
            return started + took, took

        (ended, took), saved, changed = checkpoint(), feed.received, False  # pins where a first run starts
        while not stop.is_set():
            if not changed:
                metrics.IN_PROCESS[metrics.SAVED_AT] = now()
            batches = feed.poll(_POLL_SECONDS)
            changed |= machine.engine.step(batches, feed.watermark, now()) or feed.received != saved
            pause = 0 if feed.wants_commit else max(_CHECKPOINT_SECONDS, _WORK_PER_CHECKPOINT * took)
            if time.monotonic() >= ended + pause and (changed or machine.shelf.is_clearing):
                (ended, took), saved, changed = checkpoint(), feed.received, False
        checkpoint()
        if machine.shelf.is_clearing:  # leaves a checkpoint without the closed windows
            checkpoint()


@contextmanager
def _stop_signals() -> Iterator[threading.Event]:
    """The first signal asks for a stop after this step. A second Ctrl-C does not wait, which is safe too."""
    stop = threading.Event()

    def ask(number: int, frame: Any) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    previous = {number: signal.signal(number, ask) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
