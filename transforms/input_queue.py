"""Lets a step wait at the start of a bundle without holding up the other steps of its worker.

A Beam worker gets the input of all its bundles through one channel, and queues only five messages for each. When the
queue of a waiting step is full, the channel stops, so the step that it waits for may never get its own input.
"""

from __future__ import annotations

import gc
import queue
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from apache_beam.runners.worker import data_plane, statesampler


class _WithOverflow:
    """Stands in for a bundle's `own` queue, and first gives the messages that were taken out of it early."""

    def __init__(self, own: Any) -> None:
        self.own, self.taken, self.put = own, deque[Any](), own.put

    def get(self, **options: Any) -> Any:
        return self.taken.popleft() if self.taken else self.own.get(**options)

    def take_until(self, done: threading.Event) -> None:
        """Moves messages from the bundle's queue to the overflow until `done` is set."""
        while not done.is_set():
            with suppress(queue.Empty):
                self.taken.append(self.own.get(timeout=0.05))


@contextmanager
def input_set_aside() -> Iterator[None]:
    """Keeps the queue of this thread's bundle empty during the block. The bundle then gets every message, in order."""
    bundle, done, threads = statesampler.get_current_instruction_id(), threading.Event(), []
    for channel in gc.get_objects() if bundle else ():  # Beam gives a step no reference to its channel
        if issubclass(type(channel), data_plane._GrpcDataChannel) and (own := channel._receiving_queue(bundle)):
            channel._received[bundle] = overflow = _WithOverflow(own)
            threads.append(threading.Thread(target=overflow.take_until, args=[done], daemon=True))
            threads[-1].start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()
