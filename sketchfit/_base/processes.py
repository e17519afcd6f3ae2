"""Shares many small pieces of work among other processes. They are mostly Python, so threads could only take turns."""

from __future__ import annotations

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

Work = Callable[[Sequence[Any]], list[Any]]
"""From items to their results. It pickles, and each helper has a copy, which may remember what it has been given."""

CHUNK = 25
_PATIENCE = 30.0  # seconds for a chunk, or ten times as long as this process has needed for one
_LOG = logging.getLogger(__name__)


class Helpers:
    """Unlike those of `multiprocessing`, they never import the user's script, and they end when this process does."""

    def __init__(self, work: Work, count: int) -> None:
        """They start at once, and do not keep the caller waiting."""
        self._helpers, self._given = [_Helper(work) for _ in range(count)], 0
        self._sent: deque[Future[list[tuple[Any, Any]]]] = deque()

    def give(self, label: Any, item: Any, group: int | None = None) -> None:
        """The items of one `group` go to one helper, in order."""
        helper = self._helpers[(self._given // CHUNK if group is None else group) % len(self._helpers)]
        helper.chunk.append((label, item))
        self._given += 1
        if len(helper.chunk) >= CHUNK:
            self._sent.append(helper.send())

    def finished(self) -> Iterator[tuple[Any, Any]]:
        """Labels and results. It leaves the helpers enough to stay busy."""
        while self._sent and (self._sent[0].done() or len(self._sent) > 4 * len(self._helpers)):
            yield from self._sent.popleft().result()

    def finish(self) -> Iterator[tuple[Any, Any]]:
        """All that are left. The helpers then get new copies of the work."""
        self._sent.extend(helper.send() for helper in self._helpers if helper.chunk)
        while self._sent:
            yield from self._sent.popleft().result()
        for helper in self._helpers:
            helper.is_fresh = True

    def close(self) -> None:
        for helper in self._helpers:
            helper.close()


class _Helper:
    def __init__(self, work: Work) -> None:
        self.chunk: list[tuple[Any, Any]] = []
        self.is_fresh = True
        self._pickled = pickle.dumps(work)
        self._process: subprocess.Popen[bytes] | None = None
        self._thread, self._patience, self._has_hung = ThreadPoolExecutor(1), _PATIENCE, False
        self._thread.submit(self._ask, b"", ())  # its imports. If that fails, so does the first chunk, and tells

    def send(self) -> Future[list[tuple[Any, Any]]]:
        (labels, items), is_fresh = zip(*self.chunk, strict=True), self.is_fresh
        self.chunk, self.is_fresh = [], False
        return self._thread.submit(lambda: list(zip(labels, self._results(items, is_fresh), strict=True)))

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._end()

    def _results(self, items: Sequence[Any], is_fresh: bool) -> list[Any]:
        try:
            return self._ask(self._pickled if is_fresh else b"", items)
        except (OSError, EOFError, pickle.UnpicklingError) as error:  # if the work is at fault, it fails here too
            fate = f"ended with status {self._end()}" if self._process else f"could not start ({error})"
            fate, self._has_hung = f"gave no answer for {self._patience:.0f} s" if self._has_hung else fate, False
            _LOG.warning("a process that fits models %s. The run fits its windows itself, and starts another", fate)
        started, results = time.monotonic(), pickle.loads(self._pickled)(items)
        self._patience = max(self._patience, 10 * (time.monotonic() - started))
        return results

    def _ask(self, work: bytes, items: Sequence[Any]) -> list[Any]:
        if not self._process:
            self._process, work = _start(), self._pickled
        assert self._process.stdin and self._process.stdout
        (watchdog := threading.Timer(self._patience, self._give_up, [self._process])).start()
        try:
            self._process.stdin.write(pickle.dumps((work, items)))
            self._process.stdin.flush()
            return pickle.loads(pickle.load(self._process.stdout))  # read whole, so that the GIL is taken only once
        finally:
            watchdog.cancel()

    def _give_up(self, process: subprocess.Popen[bytes]) -> None:
        self._has_hung = True
        process.kill()

    def _end(self) -> int | None:
        if not (process := self._process):
            return None
        process.kill()
        with suppress(OSError), process:  # closes the pipes
            self._process = None
        return process.wait()


def _start() -> subprocess.Popen[bytes]:
    """In a session of its own, so that Ctrl-C leaves it to finish what a stream still needs."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    pipe, command = subprocess.PIPE, [sys.executable, "-P", "-m", __name__]
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env, start_new_session=True
    )


def _serve() -> None:
    answers, sys.stdout, work = sys.stdout.buffer, sys.stderr, list
    gc.disable()  # imports make many objects and no garbage
    while True:  # until the pipe's end raises an error
        pickled, items = pickle.load(sys.stdin.buffer)
        work = pickle.loads(pickled) if pickled else work
        pickle.dump(pickle.dumps(work(items)), answers)
        answers.flush()
        if not gc.isenabled():
            gc.freeze()
            gc.enable()


if __name__ == "__main__":
    _serve()
