"""`SketchWindows`, which sums batches of events into one sketch for each key and window.

A pilot is an earlier model of the same or similar rows, with which a large window's sketch becomes more precise.

## Streams on the direct runner

For `SketchWindows` on an unbounded input, `DirectRunner` chooses its `BundleBasedDirectRunner`, which suits only tests.
For a real stream on one machine, use the command.

- `TestStream` works.
- `PeriodicImpulse` and other splittable `DoFn`s fail at the start with "was not replaced as expected".
- `ReadFromPubSub` acknowledges messages before they are processed, and its watermark is the wall clock, so a backlog is
  late.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import apache_beam as beam

from sketchfit._base.errors import InputError, ModelWarning, OptionError
from sketchfit._base.keywords import checks_keywords
from sketchfit._base.limits import MOST_PASSES
from sketchfit._base.options import declarations
from sketchfit._base.times import parse_duration
from sketchfit._base.windows import RETAIN, Windows
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._pilots.earlier import RIVALRY, EarlierPilots
from sketchfit._pilots.passes import NextPass
from sketchfit._regression.options import FitOptions, for_trials, needs_pilot, require_options_for, usual_options
from sketchfit._sketch.shape import Shape
from sketchfit._snapshots.history import LastJob, ShardLayout
from sketchfit._stream.settings import StreamSettings
from sketchfit._values.faults import listing
from transforms.arguments import ADVICE, as_instance, in_global_window, spec_and_shape
from transforms.elements import WindowSketch
from transforms.io.upsert import LEAST_ROW_SHARES, UpsertBounded, UpsertInState
from transforms.lateness.reject_late import RejectLate
from transforms.passes import SketchInPasses
from transforms.records import RecordDecoder
from transforms.streaming.graph import SketchStream
from transforms.upstream import upstream
from transforms.windowing.bounded import SketchBounded

_MODEL_OPTIONS = "label", "positive", "negative", "key_field", "weight_field"  # a job's specs should agree in these
_STATE_WITHOUT_IDS = (
    "this job resumes one of release 0.3 or earlier, which ignored `event_id_field` without `deduplicate=True`. "
    "Its steps must stay as they were, so duplicates still count: to drop them, start a new job"
)


@checks_keywords(ADVICE)
@dataclass(eq=False)
class SketchWindows(beam.PTransform):
    """Adds up the output of `DecodeEvents` into a `WindowSketch` for each key and window.

    Windows and keys come from the events' own fields. If the input has Beam windows, it warns that it ignores them.

    An unbounded input needs a runner with state and timers. With `allowed_lateness`, its late events are saved in
    `rejected/`. A step learns of the runner's watermark only when a window that has events closes, so if a window had
    no events, its first late events can still be accepted.

    A bounded input of upserts may come in any order. On an unbounded one, a partial update must come after the row that
    it completes. If the time field holds dates and the windows have a `timezone`, upserts need that zone as the spec's
    `date_timezone`.

    Args:
        shape: The sketch's features, size and seed, usually from `shape_for`. It also takes the `EventSpec`, or a
            mapping of its arguments that may also have `buckets`, `copies`, `level_ratio` and `seed`.
        windows: `Windows`, or a mapping of its arguments. Without them, there is one sketch for each key. An unbounded
            input needs windows.
        output: An unbounded input needs this folder. Events that can no longer be taken in are written to `rejected/`
            under it. Give `WriteSnapshots` the same one.
        deduplicate: Whether an event that comes twice counts only once. By default it does if the spec can tell: by
            an `event_id_field`, or by a change's position in its database's log.
        retain: For how much wall time after its last change a closed window can be amended.
        precise: Makes large windows about as precise as a fit on all rows, as `--precise` does. Pass the options that
            `FitModels` gets. `True` stands for logistic loss or, for a numeric target, l1 loss. The runner keeps a
            bounded input's batches for the later passes. On an unbounded input, each window takes its pilot (the first
            model, which guides its sketch) from its own first rows.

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
    deduplicate: bool | None = None
    retain: str | float = RETAIN
    precise: bool | FitOptions | Mapping[str, Any] = False

    @property
    def _sketch_shape(self) -> Shape:
        """The shape of the sketches. `FitModels` searches the earlier steps of its pipeline for this attribute."""
        return spec_and_shape("SketchWindows", self.shape)[1]

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        (spec, shape), retain = spec_and_shape("SketchWindows", self.shape), parse_duration(self.retain, "retain")
        windows = None if self.windows is None else as_instance(Windows, self.windows, "the windows of SketchWindows")
        decoders: list[RecordDecoder] = upstream(batches, "_decoder")
        if spec and decoders and spec.deduplicates and not any(each.spec.deduplicates for each in decoders):
            warnings.warn("duplicates will count, since the spec of DecodeEvents reads no event ids", stacklevel=2)
        _check_specs([each.spec for each in decoders], spec, shape)
        decoders = decoders or ([RecordDecoder(spec, self.output)] if spec else [])
        upserts, has_ids = _upsert_decoder(decoders, windows), any(each.spec.deduplicates for each in decoders)
        deduplicate = has_ids if self.deduplicate is None else self.deduplicate
        if not isinstance(batches.windowing.windowfn, beam.window.GlobalWindows):
            batches = in_global_window(batches)
        options = self._options_of_pilots(shape)
        if batches.is_bounded:
            if windows:
                batches |= "OnCalendar" >> beam.Map(_on_calendar, windows).with_output_types(EventBatch)
            if upserts:
                batches |= UpsertBounded(upserts, timed=windows is not None)
            once = SketchBounded(shape, windows, deduplicate)
            if options is None:
                return batches | once
            finished = (batches, batches) | SketchInPasses(once, _again, options, MOST_PASSES, precise=True)
            return finished | beam.Flatten().with_output_types(WindowSketch)
        if windows is None or self.output is None:
            raise InputError(
                "on an unbounded PCollection, SketchWindows needs `windows`, and an `output` for late events"
            )
        settings = StreamSettings(windows, os.path.expanduser(self.output), deduplicate=deduplicate, retain=retain)
        settings = replace(settings, carry_corrections=all(each.spec.time_field for each in decoders))
        flags = batches.pipeline.options.get_all_options(retain_unknown_options=True)
        if flags.get("savepoint_path") or flags.get("update"):
            settings = replace(settings, layout=ShardLayout.recorded(settings.output))
        if settings.layout is None and deduplicate and self.deduplicate is None:
            warnings.warn(_STATE_WITHOUT_IDS, stacklevel=2)
            settings = replace(settings, deduplicate=False)
        if upserts:
            settings = replace(settings, upserts=True, history=LastJob(row_shares=LEAST_ROW_SHARES))
        if options:
            settings = replace(
                settings, pilots=EarlierPilots(settings.output, shape, options, windows, retain, RIVALRY)
            )
        batches |= RejectLate(settings)
        if upserts:
            batches |= UpsertInState(upserts.spec, settings)
        return batches | SketchStream(shape, settings, records_layout=True)

    def _options_of_pilots(self, shape: Shape) -> FitOptions | None:
        """The options with which to fit the pilots, or None if the sketches need no pilots."""
        if self.precise is False and not (shape.cluster_field and (shape.logistic or shape.has_trials)):
            return None
        given = usual_options(shape) if isinstance(self.precise, bool) else self.precise
        options = for_trials(as_instance(FitOptions, given, "`precise` of SketchWindows"), shape.has_trials)
        require_options_for(shape, options)
        return options if needs_pilot(options) else None


def _check_specs(decoded: list[EventSpec], own: EventSpec | None, shape: Shape) -> None:
    """Compares the specs of the `DecodeEvents` steps with the `own` spec and shape of `SketchWindows`.

    It refuses features in another order. It only warns of other differences, which may be two names for one field.
    """
    for names in (each.feature_names for each in decoded if each.feature_names != shape.features):
        found = f"DecodeEvents gives the features {listing(names)}, and SketchWindows has {listing(shape.features)}"
        if any(ours != theirs and ours in shape.features for ours, theirs in zip(names, shape.features, strict=False)):
            raise InputError(f"{found}: they are matched by their places in the lists, so list them in the same order")
        warnings.warn(f"{found}: they are matched by their places in the lists", ModelWarning, stacklevel=3)
    specs = [*decoded, *([own] if own else [])]
    if differing := [name for name in _MODEL_OPTIONS if len({getattr(each, name) for each in specs}) > 1]:
        found = f"the specs of SketchWindows and its DecodeEvents differ in `{'`, `'.join(differing)}`"
        warnings.warn(f"{found}, so the snapshots may misdescribe their models", ModelWarning, stacklevel=3)


def _upsert_decoder(decoders: list[RecordDecoder], windows: Windows | None) -> RecordDecoder | None:
    """The decoder whose spec and output the upsert step uses, or None if the events are not upserts."""
    if not any(each.spec.upsert for each in decoders):
        return None
    # These options say only how an input is written, and no longer matter once it is decoded.
    ignored = dict.fromkeys(["date_timezone", *(each.name for each in declarations(EventSpec) if each.section)])
    first, *others = (each.spec.settings() | ignored for each in decoders)
    if names := sorted({name for other in others for name in first if first[name] != other[name]}):
        raise InputError(f"upserts from several DecodeEvents may differ in `format`, but not in `{'`, `'.join(names)}`")
    (decoder := copy(decoders[0])).spec = replace(decoders[0].spec, cumulative=bool(windows and windows.cumulative))
    return decoder


def _on_calendar(batch: EventBatch, windows: Windows) -> EventBatch:
    """Moves the times that were read from dates to midnight in the windows' time zone."""
    if batch.versioning and batch.times is None:  # the step for upserts would give such rows the time 0
        raise OptionError.of("windows need each event's time: name its field with {time_field}")
    return batch.on_calendar(windows.timezone or "UTC")


def _again(batch: EventBatch, again: NextPass) -> Iterator[EventBatch]:
    """Gives a batch that the runner has kept to a later pass of `precise`, without its counts of rejected events."""
    yield replace(batch, rejected=())
