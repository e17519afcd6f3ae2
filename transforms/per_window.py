"""From batches of events to one sketch for each key and window."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._base.windows import Windows
from sketchfit._sketch.shape import Shape
from transforms.io.late import RejectLate
from transforms.streaming.graph import SketchStream
from transforms.windowing.bounded import SketchBounded
from transforms.windowing.settings import StreamSettings


@dataclass(eq=False)
class SketchWindows(beam.PTransform):
    """From the output of `DecodeEvents` to `WindowSketch` elements, by the events' own times and keys.

    Args:
        shape: The sketch's features, size and seed.
        windows: None gives one sketch for each key; a stream needs windows.
        output: The folder under which a stream's late events go to `rejected/`. A stream needs one.
        deduplicate: Count events that share an event id once.
    """

    shape: Shape
    windows: Windows | None = None
    _: KW_ONLY
    output: str | os.PathLike[str] | None = None
    deduplicate: bool = False

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        if batches.is_bounded:
            return batches | SketchBounded(self.shape, self.windows, self.deduplicate)
        if self.windows is None or self.output is None:
            raise InputError(
                "on an unbounded PCollection, SketchWindows needs `windows`, and an `output` for late events"
            )
        settings = StreamSettings(self.windows, os.path.expanduser(self.output), deduplicate=self.deduplicate)
        return batches | RejectLate(settings) | SketchStream(self.shape, settings)
