"""Fits sketches in other processes. A small fit is mostly Python, so threads could only take turns."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from sketchfit._regression.model import Model, fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.sketch import Sketch


class FitProcesses:
    """Unlike those of `multiprocessing`, they never import the user's script, and they end when this process does."""

    def __init__(self, options: FitOptions, count: int) -> None:
        self._options, self._threads = options, ThreadPoolExecutor(count)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}

    def submit(self, sketches: Sequence[Sketch]) -> Future[list[Model]]:
        return self._threads.submit(self._fit, sketches)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes.values():
            process.kill()
            with suppress(OSError), process:  # closes the pipes, and waits
                pass

    def _fit(self, sketches: Sequence[Sketch]) -> list[Model]:
        try:
            if not (process := self._processes.get(thread := threading.get_ident())):
                process = self._processes[thread] = _start()
            assert process.stdin and process.stdout
            pickle.dump((sketches, self._options), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):  # if the fit itself is at fault, it fails again here
            return [fit_sketch(sketch, self._options) for sketch in sketches]


def _start() -> subprocess.Popen[bytes]:
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    pipe, command = subprocess.PIPE, [sys.executable, "-P", "-m", __name__]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env)


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while True:  # until the pipe's end raises an error
        given, options = pickle.load(sys.stdin.buffer)
        pickle.dump([fit_sketch(sketch, options) for sketch in given], answers)
        answers.flush()
