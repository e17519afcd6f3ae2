"""Runs many small tasks in helper processes. The tasks are mostly Python, so the GIL would serialise threads."""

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
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

Work = Callable[[Sequence[Any]], list[Any]]
"""A function from items to their results. It must pickle."""

_MAX_PENDING = 8  # the most chunks for each helper whose results have not been yielded yet
_TIMEOUT = 30.0  # seconds to wait for a helper. It rises to ten times the time that a failed chunk took when redone
_PIPE_BYTES = 2**20
_LOG = logging.getLogger(__name__)


@dataclass
class _Assignment:
    """A chunk of items that was given to a helper, with its label and its future results."""

    label: Any
    items: Sequence[Any]
    results: Future[list[Any]]


class Helpers:
    """A pool of helper processes that apply one function to chunks of items.

    Unlike those of `multiprocessing`, they never import the user's script, and they end when this process does.
    """

    def __init__(self, work: Work, count: int) -> None:
        """Starts `count` helpers in the background, without waiting for them."""
        self._work, self._helpers = work, [_Helper(work) for _ in range(count)]
        self._given: deque[_Assignment] = deque()

    def give(self, label: Any, items: Sequence[Any]) -> None:
        """Queues a chunk of items for the helper that has the least to do. `finished` yields it with its `label`."""
        self._given.append(_Assignment(label, items, min(self._helpers, key=_Helper.backlog).send(items)))

    def finished(self, wait: bool = False) -> Iterator[tuple[Any, list[Any]]]:
        """Yields labels and results in the order given: those that are ready, or with `wait` all that are left.

        Rather than wait for a helper, this thread takes back a chunk that none has begun, and does the work itself.
        """
        given = self._given
        while given and (wait or given[0].results.done() or len(given) > _MAX_PENDING * len(self._helpers)):
            if not given[0].results.done() and (own := next((each for each in given if each.results.cancel()), None)):
                own.results = Future()
                own.results.set_result(self._work(own.items))
            else:
                yield (chunk := given.popleft()).label, chunk.results.result()

    def close(self) -> None:
        for helper in self._helpers:
            helper.close()


class _Helper:
    """One helper process, and the thread that sends it chunks and waits for its answers."""

    def __init__(self, work: Work) -> None:
        self._pickled = pickle.dumps(work)
        self._process: subprocess.Popen[bytes] | None = None
        self._thread, self._timeout, self._has_hung = ThreadPoolExecutor(1), _TIMEOUT, False
        # An empty request makes the process do its imports. If that fails, so does the first chunk, which reports it.
        self._sent = [self._thread.submit(self._ask, ())]

    def backlog(self) -> int:
        """The number of chunks that this helper has not finished yet."""
        self._sent = [each for each in self._sent if not each.done()]
        return len(self._sent)

    def send(self, items: Sequence[Any]) -> Future[list[Any]]:
        """Queues a chunk for this helper, and returns its future results."""
        self._sent.append(self._thread.submit(self._results, items))
        return self._sent[-1]

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self._end()

    def _results(self, items: Sequence[Any]) -> list[Any]:
        """Runs a chunk in the helper process, or in this process if the helper fails or hangs."""
        try:
            return self._ask(items)
        except (OSError, EOFError, pickle.UnpicklingError) as error:  # if the work is at fault, it fails here too
            fate = f"ended with status {self._end()}" if self._process else f"could not start ({error})"
            fate, self._has_hung = f"gave no answer for {self._timeout:.0f} s" if self._has_hung else fate, False
            _LOG.warning("a helper process %s. The run does its work itself, and starts another", fate)
        started, results = time.monotonic(), pickle.loads(self._pickled)(items)
        self._timeout = max(self._timeout, 10 * (time.monotonic() - started))
        return results

    def _ask(self, items: Sequence[Any]) -> list[Any]:
        """Sends a chunk to the helper process, which is started if need be, and waits for the results."""
        if not self._process:
            self._process = _start()
        assert self._process.stdin and self._process.stdout
        (watchdog := threading.Timer(self._timeout, self._kill_hung, [self._process])).start()
        try:
            self._process.stdin.write(pickle.dumps((self._pickled, items)))
            self._process.stdin.flush()
            return pickle.loads(pickle.load(self._process.stdout))  # pickled twice, so that one read gets it all
        finally:
            watchdog.cancel()

    def _kill_hung(self, process: subprocess.Popen[bytes]) -> None:
        self._has_hung = True
        process.kill()

    def _end(self) -> int | None:
        """Kills the helper process and returns its exit status, or None if there is no process."""
        if not (process := self._process):
            return None
        process.kill()
        with suppress(OSError), process:  # closes the pipes
            self._process = None
        return process.wait()


def _start() -> subprocess.Popen[bytes]:
    """Starts a helper process in its own session, so that after Ctrl-C it can finish a stream's last work."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    pipe, command = subprocess.PIPE, [sys.executable, "-P", "-m", __name__]
    process = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env, start_new_session=True
    )
    if sys.platform == "linux" and process.stdout:
        import fcntl

        with suppress(OSError):  # a larger pipe needs fewer reads, after each of which we wait for the GIL
            fcntl.fcntl(process.stdout, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return process


def _serve() -> None:
    """The main loop of a helper process, which answers each request from stdin on stdout."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    gc.disable()  # imports make many objects and no garbage
    requests = SimpleQueue[tuple[bytes, Sequence[Any]]]()
    threading.Thread(target=_run_then_exit, args=[_listen, requests], daemon=True).start()
    while True:
        work, items = requests.get()
        pickle.dump(pickle.dumps(pickle.loads(work)(items)), answers)
        answers.flush()
        if not gc.isenabled():
            gc.freeze()
            gc.enable()


def _listen(requests: SimpleQueue[Any]) -> None:
    """Queues the requests from stdin.

    It keeps reading during the work, so the helper exits as soon as the pipe closes, and writes nothing after the run
    has died.
    """
    while True:
        requests.put(pickle.load(sys.stdin.buffer))


def _run_then_exit(loop: Callable[..., None], *arguments: Any) -> None:
    """Runs a loop, and exits the whole process when the loop ends or fails."""
    try:
        loop(*arguments)
    finally:
        os._exit(1)


if __name__ == "__main__":
    _run_then_exit(_serve)
