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
    """Adds up the output of `DecodeEvents` into a `WindowSketch` for each key and window.

    Windows and keys come from the events' own fields, whatever Beam windows the input has.

    Args:
        shape: The sketch's features, size and seed, usually from `shape_for`.
        windows: Without them, there is one sketch for each key. An unbounded input needs windows.
        output: An unbounded input needs this folder. Events that come too late are written to `rejected/` under it.
        deduplicate: Whether events that share an event id count only once.

    Example:
        >>> events = [{"id": n, "ts": f"2024-05-01T1{n % 2}:00Z", "x": n, "y": n > 2} for n in range(5)]
        >>> spec = EventSpec(label="y", features=["x"], time_field="ts")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     batches = pipeline | beam.Create(events) | DecodeEvents(spec)
        ...     hours = batches | SketchWindows(shape_for(spec), Windows("1h"))
        ...     _ = hours | beam.Map(lambda hour: print(hour.window.to_dict()["start"], hour.sketch.rows))
        2024-05-01T10:00:00Z 3
        2024-05-01T11:00:00Z 2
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
