"""Fits sketches in other processes. A small fit is mostly Python, so threads could only take turns."""

from __future__ import annotations

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Generic, TypeVar

from sketchfit._regression.model import Model, fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._regression.threads import one_thread
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.sketch import Sketch

Label = TypeVar("Label")
SMALL = 2000
"""The rows of a window whose fit is mostly Python. Two threads that share the GIL are far slower at those than one."""
_ALONE = 400  # small windows. Starting a process takes about as long as fitting these
_CHUNK = 50
_LOG = logging.getLogger(__name__)


class FitProcesses(Generic[Label]):
    """Unlike those of `multiprocessing`, they never import the user's script, and they end when this process does."""

    def __init__(self, options: FitOptions, count: int) -> None:
        self._options, self._count, self._offered = options, count, 0
        self._threads: ThreadPoolExecutor | None = None
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._chunk: list[tuple[Label, Sketch]] = []
        self._sent: deque[Future[list[tuple[Label, Model]]]] = deque()

    def offer(self, label: Label, sketch: Sketch) -> bool:
        """Returns whether they will fit it. They take small sketches, once there have been many."""
        is_small = not sketch.has_buckets and sketch.nbytes <= SMALL * record_type(sketch.shape).itemsize
        self._offered += is_small
        if taken := is_small and self._offered > _ALONE:
            self._chunk.append((label, sketch))
        return taken

    def finished(self, wait: bool = False) -> Iterator[tuple[Label, Model]]:
        """Unless it is to `wait` for all, it leaves them enough to stay busy."""
        if len(self._chunk) >= (1 if wait else _CHUNK):
            self._threads = self._threads or ThreadPoolExecutor(self._count)
            self._sent.append(self._threads.submit(self._fit, self._chunk))
            self._chunk = []
        while len(self._sent) > (0 if wait else 2 * self._count):
            yield from self._sent.popleft().result()

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
        self._threads = None
        while self._processes:
            _end(self._processes.popitem()[1])

    def _fit(self, chunk: list[tuple[Label, Sketch]]) -> list[tuple[Label, Model]]:
        (labels, sketches), thread = zip(*chunk, strict=True), threading.get_ident()
        try:
            if not (process := self._processes.get(thread)):
                process = self._processes[thread] = _start()
            assert process.stdin and process.stdout
            pickle.dump((sketches, self._options), process.stdin)
            process.stdin.flush()
            models = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:  # if the fit itself is at fault, it fails here too
            dead = self._processes.pop(thread, None)
            fate = f"ended with status {_end(dead)}" if dead else f"could not start ({error})"
            _LOG.warning("a process that fits models %s. The run fits its windows itself, and starts another", fate)
            models = [fit_sketch(sketch, self._options) for sketch in sketches]
        return list(zip(labels, models, strict=True))


def _end(process: subprocess.Popen[bytes]) -> int:
    process.kill()
    with suppress(OSError), process:  # closes the pipes
        pass
    return process.wait()


def _start() -> subprocess.Popen[bytes]:
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    pipe, command = subprocess.PIPE, [sys.executable, "-P", "-m", __name__]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env)


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with one_thread():  # once, and not for each fit
        while True:  # until the pipe's end raises an error
            given, options = pickle.load(sys.stdin.buffer)
            pickle.dump([fit_sketch(sketch, options) for sketch in given], answers)
            answers.flush()
            gc.freeze()  # the imports' and kernels' objects are no garbage
