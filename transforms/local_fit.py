"""The fit of a run whose workers are threads of one process. Where there are many small windows, it gets help."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from sketchfit._regression.model import Model
from sketchfit._regression.options import FitOptions
from sketchfit._regression.processes import FitProcesses
from transforms.elements import Snapshot, WindowSketch
from transforms.fit import FitFn, snapshot_of
from transforms.windowing.in_process import is_small

_ALONE = 400  # small windows. Starting a process takes about as long as fitting these
_CHUNK = 50


@dataclass(eq=False)
class FitOnAllCores(beam.PTransform):
    """The windows must be in Beam's global window."""

    options: FitOptions
    cores: int

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        return sketches | beam.ParDo(_Fit(self.options, self.cores))


class _Fit(FitFn):
    def __init__(self, options: FitOptions, cores: int) -> None:
        super().__init__(options)
        self._cores, self._small = cores, 0
        self._processes: FitProcesses | None = None
        self._chunk: list[WindowSketch] = []
        self._sent: deque[tuple[list[WindowSketch], Future[list[Model]]]] = deque()

    def process(self, window: WindowSketch) -> Iterator[Snapshot]:
        self._small += (small := is_small(window.sketch))
        if not small or self._small <= _ALONE:
            yield from super().process(window)
            return
        self._chunk.append(window)
        if len(self._chunk) == _CHUNK:
            yield from self._exchange(keep=2 * self._cores)

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(beam.window.GlobalWindows.windowed_value, self._exchange(keep=0))
        self.teardown()

    def teardown(self) -> None:
        if self._processes:
            self._processes.close()
            self._processes = None

    def _exchange(self, keep: int) -> Iterator[Snapshot]:
        """Sends the chunk, and takes back all but the last `keep`."""
        if self._chunk:
            self._processes = self._processes or FitProcesses(self.options, self._cores)
            self._sent.append((self._chunk, self._processes.submit([window.sketch for window in self._chunk])))
            self._chunk = []
        while len(self._sent) > keep:
            windows, models = self._sent.popleft()
            yield from map(snapshot_of, windows, models.result())
