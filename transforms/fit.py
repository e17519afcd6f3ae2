"""`FitModels`, which fits a model to each window's sketch.

A pilot is an earlier model of similar rows, which makes a large window's sketch more precise. A prior is what all keys
of a window suggest about one key's coefficients, under `shrink_keys`.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode, DefaultTrigger
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from sketchfit._base.errors import InputError
from sketchfit._base.keywords import checks_keywords
from sketchfit._base.windows import Window
from sketchfit._pilots.choice import Pilots
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.description import Model
from sketchfit._regression.options import FitOptions, require_options_for, revised
from sketchfit._regression.shrinking.fit import analyse_keys
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import NOTHING, WindowSum
from sketchfit._snapshots.evaluation import EarlierModels
from sketchfit._snapshots.fitting import SMALL, Fitter, ReadyWindow, analyse_packed
from sketchfit.features import key_as_text
from transforms import batches, metrics
from transforms.arguments import ADVICE, as_instance
from transforms.batches import Batches
from transforms.elements import Snapshot, WindowSketch
from transforms.shrink import WithAllKeys, WithPriors
from transforms.upstream import upstream

_MOST_WINDOWS, _MOST_BYTES = 128, 2**20  # of a batch, whose arrays then stay in the processor's caches
_SLOW = 0.0004  # seconds, from which a fit counts as slow. Writing its snapshot takes about half as long
_IDLE_SECONDS = 60  # how long a stream keeps its helper processes after its last bundle of many small windows


@dataclass(frozen=True)
class FitContext:
    """What a fit can make use of, beyond its sketch and its options."""

    pilots: Pilots | None = None
    """The source of pilots, which is shown each large window's fit, so that later windows can use it."""
    earlier: EarlierModels | None = None
    """Finds a stream's earlier models, so that a final snapshot can say how the previous one did on its window."""
    processes: int = 0
    """How many helper processes may fit small windows, once there have been many."""
    unbounded: bool = False
    has_spare_core: bool = True
    """Whether a core is left beside the helpers that write snapshots. If not, only slow fits are worth a helper."""
    has_priors: bool = False
    """Whether earlier steps have added the priors and the sketches of all keys that `shrink_keys` needs."""


ALONE = FitContext()
"""The default context, as in a user's own job: no pilots, earlier models or helper processes."""


class FitFn(beam.DoFn):
    """The `DoFn` behind `FitModels`.

    A window that has no model, such as one whose rows were all deleted, gets a `status` that says why.

    Example:
        >>> empty = WindowSketch("north", None, Sketch(Shape(["x"])))
        >>> [snapshot.status for snapshot in FitFn(FitOptions()).process(empty)]
        ['empty']
    """

    def __init__(self, options: FitOptions | Mapping[str, Any], *, _context: FitContext = ALONE) -> None:
        self.options, self._context = as_instance(FitOptions, options, "the options of FitModels"), _context
        pilots = _context.pilots
        self._fitter = Fitter(self.options, _context.earlier, pilots.why_none if pilots else None)

    def process(
        self, window: Any, span: Any = beam.DoFn.WindowParam, pane: Any = beam.DoFn.PaneInfoParam
    ) -> Iterator[Snapshot]:
        yield self._fit_alone(_window_sketch(window, span, pane, self._context.unbounded))

    def finish_bundle(self) -> Iterator[Any]:
        self._fitter.forget()
        return iter(())

    def teardown(self) -> None:
        self._fitter.forget()

    def _fit_alone(self, window: WindowSketch) -> Snapshot:
        """Fits one window outside any batch.

        If the input may be read several times, as with `precise`, an earlier step may have fitted the window to decide
        whether to read its rows again. That model is reused if it had the same options.
        """
        ready, done = _ready(window), window._fitted
        # With no overrides, `revised` only turns the model's stored options back into `FitOptions`.
        if done and done[0] is window.sketch and not ready.own_prior and revised(done[1].options, {}) == self.options:
            return Snapshot(self._fitter.described(ready, done[1]), window.sketch)
        started, (analysis,) = time.perf_counter(), analyse_keys([window.sketch], [ready.own_prior], self.options)
        _note_fit(time.perf_counter() - started)
        if pilots := self._context.pilots:
            pilots.learn(window.key, window.window.start if window.window else 0, analysis)
        return self._snapshots([ready], [analysis])[0]

    def _snapshots(self, windows: Sequence[ReadyWindow], analyses: Sequence[Analysis | Model]) -> list[Snapshot]:
        """Builds the snapshots of fitted windows, and adds their evaluations to the metrics."""
        snapshots = []
        for ready, document in zip(windows, self._fitter.documents(windows, analyses), strict=True):
            if ready.window and (evaluation := document.get("evaluation")):
                metrics.note_evaluation(ready.key, ready.window.end, evaluation)
            snapshots.append(Snapshot(document, ready.sketch))
        return snapshots


class _FitInBatches(FitFn):
    """Gathers a bundle's small windows, and fits many in one call. The snapshots keep the order of their windows."""

    def __init__(self, options: FitOptions | Mapping[str, Any], *, _context: FitContext = ALONE) -> None:
        super().__init__(options, _context=_context)
        self._batches = Batches(
            partial(analyse_packed, self.options, _context.earlier is not None),
            most=_MOST_WINDOWS,
            most_bytes=_MOST_BYTES,
            processes=_context.processes,
            least_seconds=0.0 if _context.has_spare_core else _SLOW,
            note_time=_note_fit,
        )
        self._busy_at = -math.inf

    def default_label(self) -> str:
        return "FitFn"  # savepoints and the local engine know the step by this name

    def start_bundle(self) -> None:
        self._batches.clear()
        self._small_in_bundle = 0

    def process(
        self,
        window: Any,
        span: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        window = _window_sketch(window, span, pane, self._context.unbounded)
        if self._may_wait(window):
            self._small_in_bundle += 1
            element = WindowedValue(_ready(window), timestamp, (span,), pane)
            if self._batches.add(element, (*window.sketch.packed(), element.value.own_prior), window.sketch.nbytes):
                yield from self._fit_batch(wait=False)
        else:
            yield from self._fit_batch(wait=True)
            yield self._fit_alone(window)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from self._fit_batch(wait=True)
        self._fitter.forget()
        if self._small_in_bundle >= batches.MANY:
            self._busy_at = time.monotonic()
        if not self._context.earlier or time.monotonic() > self._busy_at + _IDLE_SECONDS:
            self.teardown()

    def teardown(self) -> None:
        self._batches.close()

    def _may_wait(self, window: WindowSketch) -> bool:
        """Whether a window may wait in a batch: it is too small to give a pilot, and no later fit needs its sketch."""
        sketch, earlier = window.sketch, self._context.earlier
        if sketch.has_buckets or window._fitted or (earlier and earlier.windows.cumulative):
            return False
        # A sketch without buckets (sums of rows) still holds its changes one by one, up to `most_kept` of them. From
        # half of that on, its fit can become a pilot. Up to `SMALL` changes, a fit's time is mostly Python's overhead.
        return sketch.nbytes <= min(SMALL, sketch.shape.most_kept // 2 - 1) * record_type(sketch.shape).itemsize

    def _fit_batch(self, wait: bool) -> Iterator[WindowedValue]:
        for elements, analyses in self._batches.finish(wait):
            snapshots = self._snapshots([each.value for each in elements], analyses)
            yield from map(WindowedValue.with_value, elements, snapshots)


def _require_suitable(sketches: beam.PCollection, options: FitOptions) -> None:
    """Raises an error if the options suit none of the earlier steps that make the sketches.

    One step that suits is enough, since a job may filter out the sketches of the others.
    """
    errors, shapes = [], upstream(sketches, "_sketch_shape")
    for shape in shapes:
        try:
            require_options_for(shape, options)
        except InputError as error:
            cure = f', or give the spec `loss="{options.loss}"`'
            errors.append(f"{error}{cure * (shape.logistic != options.logistic and not shape.has_trials)}")
    if errors and len(errors) == len(shapes):
        raise InputError(f"FitModels does not suit the spec of its sketches: {errors[0]}")


def _note_fit(seconds: float) -> None:
    metrics.FIT_MS.update(round(seconds * 1000))


def _ready(window: WindowSketch) -> ReadyWindow:
    marks = {"final": window.final, "changes": window.changes, "amended": window.amended, "rejected": window.rejected}
    return ReadyWindow(window.key, window.window, window.sketch, marks, window.partial, window._prior)


def _window_sketch(element: Any, span: Any, pane: Any, unbounded: bool) -> WindowSketch:
    """Converts an element to a `WindowSketch`. It may be the output of `SketchFn`, with or without a key.

    `span` is the element's Beam window, and `pane` says which firing of that window it comes from.
    """
    if isinstance(element, WindowSketch):
        return element
    key, sketch = element if isinstance(element, tuple) and len(element) == 2 else (None, element)
    if not isinstance(sketch, Sketch):
        raise InputError(f"FitModels takes what SketchFn or SketchWindows gives, not a {type(sketch).__name__}")
    window = Window(span.start.micros, span.end.micros) if isinstance(span, beam.window.IntervalWindow) else None
    counts = sketch.counts if isinstance(sketch, WindowSum) else NOTHING
    final, changes = getattr(pane, "timing", None) != PaneInfoTiming.EARLY, counts.changes if unbounded else None
    return WindowSketch(key_as_text(key), window, sketch, final, changes or None, rejected=counts.rejected)


def _in_its_window(element: Any, span: Any = beam.DoFn.WindowParam) -> WindowSketch:
    return _window_sketch(element, span, None, unbounded=False)


@checks_keywords(ADVICE)
@dataclass(eq=False)
class FitModels(beam.PTransform):
    """Fits a model to every sketch, and gives a `Snapshot` for each.

    It takes the `(key, sketch)` pairs of `CombinePerKey(SketchFn(spec))`, whose window is the one that Beam gives
    them; sketches without a key; and the output of `SketchWindows`. With `CombinePerKey`, an early firing gives a
    snapshot that is not `final`.

    If the options do not suit the spec, it raises an error when the graph is built. It can check this only where the
    sketches are made in the same job. `shrink_keys=True` needs sketches with keys, and a bounded input.

    Args:
        options: The loss and the penalties: `FitOptions`, or a mapping of its arguments. The default is logistic loss
            with no penalty.

    Example:
        >>> spec = EventSpec(label="y", features=["x"], logistic=False)
        >>> records = [{"id": n, "x": n, "y": 3 * n} for n in range(9)]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     sketches = pipeline | beam.Create(records) | beam.CombineGlobally(SketchFn(spec))
        ...     snapshots = sketches | FitModels({"loss": "squared"})
        ...     _ = snapshots | beam.Map(lambda snapshot: print(round(snapshot.predict({"x": 10}), 6)))
        30.0
    """

    options: FitOptions | Mapping[str, Any] = field(default_factory=FitOptions)
    _: KW_ONLY
    _context: FitContext = ALONE

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        windowing = sketches.windowing
        fires_again = windowing.triggerfn != DefaultTrigger() or windowing.allowed_lateness.micros
        is_whole = sketches.is_bounded or sketches.element_type is WindowSketch
        if fires_again and windowing.accumulation_mode == AccumulationMode.DISCARDING and not is_whole:
            raise InputError(
                "these windows can fire again with only their new records, whose model would replace the whole "
                "window's: give WindowInto `accumulation_mode=AccumulationMode.ACCUMULATING`"
            )
        _require_suitable(sketches, options := as_instance(FitOptions, self.options, "the options of FitModels"))
        if options.shrink_keys and not self._context.has_priors:
            if not sketches.is_bounded:
                raise InputError("FitModels takes `shrink_keys` on a bounded input only: for a stream, use the command")
            keyed = sketches | "AsWindowSketches" >> beam.Map(_in_its_window).with_output_types(WindowSketch)
            sketches = keyed | WithAllKeys() | WithPriors(options)
        fit = _FitInBatches(self.options, _context=replace(self._context, unbounded=not sketches.is_bounded))
        return sketches | beam.ParDo(fit).with_output_types(Snapshot)
