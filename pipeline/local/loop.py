"""The main loop of a local stream: poll the source, run the steps, save a checkpoint, and commit to the source.

The feed is the source. The machine is the steps with their state. Its shelf keeps the state of closed windows on disk,
and "clearing" is the move of that state from memory to disk, in the background. The machine's engine runs the steps,
and is "behind" while it still has timers to fire, as when many windows close at once.

A stream that is rebuilt from its source, or restored from a backup, begins a new generation. It holds back snapshots
that have fewer events than the stored ones until it has caught up, and the `GenerationSwitch` then writes them.
"""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.feed import Feed
from pipeline.local.generations import GenerationSwitch, starting_point
from pipeline.local.index import ShelfIndex
from pipeline.local.machine import Graph, Machine
from sketchfit._base.syncing import deferring_syncs
from sketchfit._base.times import now
from sketchfit._sketch.shape import Shape
from sketchfit._stream.settings import StreamSettings
from transforms import metrics

_POLL_SECONDS = 0.1
_STOP_SECONDS = 90  # how long a stop may take; the deployments in infra/ kill a stream after 120
_CHECKPOINT_SECONDS = 2.0  # the usual pause between checkpoints
_WORK_PER_CHECKPOINT = 10
"""The pause between checkpoints, as a multiple of the time that one takes, so saving takes about a tenth."""
_WHILE_CLOSING, _WORK_WHILE_CLOSING = 5.0, 2
"""A cap on the pause while many windows close, in seconds or, if that is longer, as a multiple of a checkpoint's time.

If the process were killed, all fits since the last checkpoint would have to be repeated.
"""

_LOG = logging.getLogger(__name__)

Opener = Callable[[bytes | None], Feed]
"""A function that opens the source at a checkpoint's position, or at its beginning for None."""


def run_stream(open_feed: Opener, graph: Graph, settings: StreamSettings, shape: Shape) -> None:
    """Runs a stream, from its checkpoint if it has one, until Ctrl-C or SIGTERM."""
    with _stop_signals() as stop, ExitStack() as stack:
        if (loop := open_loop(open_feed, graph, settings, shape, stop, stack)) is None:
            return
        while not stop.is_set():
            loop.turn()
        loop.checkpoint()
        if loop.machine.shelf.is_clearing:  # closed windows are still moving to `.retained/`
            loop.checkpoint()


def open_loop(
    open_feed: Opener, graph: Graph, settings: StreamSettings, shape: Shape, stop: threading.Event, stack: ExitStack
) -> Loop | None:
    """Opens a stream, or gives None if it is stopped before its source answers. `stack` gets what must be closed."""
    stack.enter_context(deferring_syncs(settings.output))
    resumed = Checkpoint.load(settings.output)
    (index := ShelfIndex(settings.output, last := resumed or Checkpoint())).require_whole()
    feed = stack.enter_context(closing(open_feed(resumed.position if resumed else None)))
    # Asks the source, until it answers, whether it has seen a later checkpoint, as it has if a backup was restored.
    while (is_behind := resumed is not None and feed.has_gone_back(last.saved_at)) is None:
        if stop.wait(_POLL_SECONDS):
            return None
    earlier, last = last, starting_point(settings, last, resumed is not None, is_behind, feed)
    is_new_generation = last.generation != earlier.generation
    settings = replace(settings, generation=last.generation)
    machine = stack.enter_context(closing(Machine(graph, settings, last, index)))
    if is_new_generation and not feed.reads_again:
        machine.remember_closed_windows()
    machine.mend_closed_windows()
    return Loop(feed, machine, settings, GenerationSwitch(machine, settings, shape))


class Loop:
    """Moves events from a feed through the steps, and makes checkpoints.

    Snapshots and rejections are written before the checkpoint that covers their events, and the position is committed
    to the source only after that. So if the process dies, resuming from the last checkpoint gives the same result.
    """

    def __init__(self, feed: Feed, machine: Machine, settings: StreamSettings, switch: GenerationSwitch) -> None:
        self.feed, self.machine, self._settings, self._switch = feed, machine, settings, switch
        # About the last checkpoint: whether anything has changed since, how many messages the feed had received by
        # then, when it ended, and how many seconds it took.
        self._changed, self._saved, self._ended, self._took = False, 0, 0.0, 0.0
        self.checkpoint()  # records where a first run starts, so that a restart begins there too

    def turn(self) -> None:
        """Polls the feed once, runs the steps, and makes a checkpoint if one is due. It takes a few seconds at most."""
        feed, engine = self.feed, self.machine.engine
        if not self._changed:
            metrics.IN_PROCESS[metrics.SAVED_AT] = now()
        batches = () if engine.is_behind else feed.poll(_POLL_SECONDS)
        # A deleted row's values must leave the disk within --erase_within. They are erased twice as often as that,
        # which leaves time for the files to be written again.
        erases = now() >= self.machine.last.erased_at + self._settings.erase_within // 2
        self._changed |= engine.step(batches, feed.watermark, now(), erases) or feed.received != self._saved
        if erases:
            feed.erase()
            self.machine.last, self._changed = replace(self.machine.last, erased_at=now()), True
        self._changed |= feed.has_caught_up and not engine.is_behind and self._switch.replace_some()
        pause = max(_CHECKPOINT_SECONDS, _WORK_PER_CHECKPOINT * self._took)
        if engine.is_behind:
            pause = min(pause, max(_WHILE_CLOSING, _WORK_WHILE_CLOSING * self._took))
        is_due = feed.wants_commit or time.monotonic() >= self._ended + pause
        if is_due and (self._changed or self.machine.shelf.is_clearing):
            self.checkpoint()

    def checkpoint(self) -> None:
        """Saves the state with the feed's position, and then lets the feed commit or acknowledge up to there."""
        self.machine.shelf.finish_clearing()
        started, position = time.monotonic(), self.feed.position()
        self.machine.checkpoint(position, self.feed.watermark)
        self.feed.commit(position, self.machine.last.saved_at)
        _LOG.debug("the checkpoint took %.1f ms", 1000 * (took := time.monotonic() - started))
        self._ended, self._took = started + took, took
        self._saved, self._changed = self.feed.received, False


@contextmanager
def _stop_signals() -> Iterator[threading.Event]:
    """Handles SIGINT and SIGTERM. The first signal sets the yielded event, which asks the loop to stop.

    A second Ctrl-C stops at once, which is safe too. So does a watchdog, if a step hangs.
    """
    stop, watchdog = threading.Event(), threading.Timer(_STOP_SECONDS, _give_up)
    watchdog.daemon = True

    def ask(number: int, frame: Any) -> None:
        if not stop.is_set():
            stop.set()
            watchdog.start()
        elif number == signal.SIGINT:
            raise KeyboardInterrupt

    previous = {number: signal.signal(number, ask) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        watchdog.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)


def _give_up() -> None:
    """Ends the process at once, since an orderly exit would wait for the thread that hangs."""
    _LOG.error("the stream did not stop within %d s, so it ends at its last checkpoint. Nothing is lost", _STOP_SECONDS)
    os._exit(1)
