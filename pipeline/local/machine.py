"""An engine together with what it keeps in the output folder: the checkpoint and the shelf."""

from __future__ import annotations

from dataclasses import replace

import apache_beam as beam

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.engine import Engine
from pipeline.local.shelf import Shelf
from transforms.windowing.settings import StreamSettings


class Machine:
    def __init__(
        self, transform: beam.PTransform, settings: StreamSettings, resumed: Checkpoint | None, sweeps: bool = True
    ) -> None:
        """Unless it `sweeps`, it leaves old files on the shelf alone."""
        self._output, self._last = settings.output, resumed or Checkpoint()
        self.shelf = Shelf(settings.output, self._last.shelf, self._last.states, settings.retain if sweeps else None)
        self.engine = Engine(transform, self._last.states, self.shelf)

    def state_at(self, position: bytes, watermark: int) -> Checkpoint:
        self.shelf.finish_clearing()
        return replace(self._last, position=position, watermark=watermark)

    def checkpoint(self, position: bytes, watermark: int) -> None:
        self.state_at(position, watermark).save(self._output)
        self.shelf.start_clearing()

    def close(self) -> None:
        self.shelf.close()
        self.engine.close()
