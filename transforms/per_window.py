"""From batches of events to one sketch for each key and window."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._base.limits import MOST_PASSES
from sketchfit._base.times import parse_duration
from sketchfit._base.windows import RETAIN, Windows
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._pilots.earlier import RIVALRY, EarlierPilots
from sketchfit._pilots.passes import NextPass
from sketchfit._regression.options import FitOptions, for_trials, needs_pilot, require_options_for, usual_options
from sketchfit._sketch.shape import Shape
from sketchfit._snapshots.history import ShardLayout
from sketchfit._stream.settings import StreamSettings
from transforms.arguments import in_global_window, made, spec_and_shape
from transforms.elements import WindowSketch
from transforms.lateness.reject_late import RejectLate
from transforms.passes import SketchInPasses
from transforms.streaming.graph import SketchStream
from transforms.windowing.bounded import SketchBounded


@dataclass(eq=False)
class SketchWindows(beam.PTransform):
    """Adds up the output of `DecodeEvents` into a `WindowSketch` for each key and window.

    Windows and keys come from the events' own fields. If the input has Beam windows, it warns that it ignores them.

    Args:
        shape: The sketch's features, size and seed, usually from `shape_for`. The `EventSpec` does too, or a mapping
            of its arguments that may also have `buckets`, `copies`, `level_ratio` and `seed`.
        windows: `Windows`, or a mapping of its arguments. Without them, there is one sketch for each key. An unbounded
            input needs windows.
        output: An unbounded input needs this folder. Events that can no longer be taken in are written to `rejected/`
            under it. Give `WriteSnapshots` the same one.
        deduplicate: Whether events that share an event id count only once.
        retain: For how much wall time after its last change a closed window can be amended.
        precise: Makes large windows about as precise as a fit on all rows, as `--precise` does. Pass the options that
            `FitModels` gets. `True` stands for logistic loss or, for a numeric target, l1 loss.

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

    shape: Shape | EventSpec | Mapping[str, Any]
    windows: Windows | Mapping[str, Any] | None = None
    _: KW_ONLY
    output: str | os.PathLike[str] | None = None
    deduplicate: bool = False
    retain: str | float = RETAIN
    precise: bool | FitOptions | Mapping[str, Any] = False

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        shape, windows = spec_and_shape(self.shape)[1], None if self.windows is None else made(Windows, self.windows)
        retain = parse_duration(self.retain, "retain")
        if not isinstance(batches.windowing.windowfn, beam.window.GlobalWindows):
            batches = in_global_window(batches)
        options = self._options_of_pilots(shape)
        if batches.is_bounded:
            if windows:
                batches |= "OnCalendar" >> beam.Map(_on_calendar, windows).with_output_types(EventBatch)
            once = SketchBounded(shape, windows, self.deduplicate)
            if options is None:
                return batches | once
            finished = (batches, batches) | SketchInPasses(once, _again, options, MOST_PASSES, precise=True)
            return finished | beam.Flatten().with_output_types(WindowSketch)
        if windows is None or self.output is None:
            raise InputError(
                "on an unbounded PCollection, SketchWindows needs `windows`, and an `output` for late events"
            )
        settings = StreamSettings(windows, os.path.expanduser(self.output), deduplicate=self.deduplicate, retain=retain)
        flags = batches.pipeline.options.get_all_options(retain_unknown_options=True)
        if flags.get("savepoint_path") or flags.get("update"):
            settings = replace(settings, layout=ShardLayout.recorded(settings.output))
        if options:
            settings = replace(
                settings, pilots=EarlierPilots(settings.output, shape, options, windows, retain, RIVALRY)
            )
        return batches | RejectLate(settings) | SketchStream(shape, settings, records_layout=True)

    def _options_of_pilots(self, shape: Shape) -> FitOptions | None:
        if self.precise is False and not (shape.cluster_field and (shape.logistic or shape.has_trials)):
            return None
        given = usual_options(shape) if isinstance(self.precise, bool) else self.precise
        require_options_for(shape, options := for_trials(made(FitOptions, given), shape.has_trials))
        return options if needs_pilot(options) else None


def _on_calendar(batch: EventBatch, windows: Windows) -> EventBatch:
    return batch.on_calendar(windows.timezone or "UTC")


def _again(batch: EventBatch, again: NextPass) -> Iterator[EventBatch]:
    """The runner has kept the batches."""
    yield replace(batch, rejected=())
