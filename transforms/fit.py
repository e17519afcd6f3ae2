"""Fits each window's sketch."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import starmap
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode, DefaultTrigger
from apache_beam.utils.windowed_value import PaneInfoTiming

from sketchfit._base.errors import InputError
from sketchfit._base.processes import CHUNK, Helpers
from sketchfit._base.windows import Window
from sketchfit._pilots.choice import Pilots
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import NOTHING, WindowSum
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.evaluation import EarlierModels
from sketchfit._snapshots.fitting import SMALL, Fitter, ReadyWindow
from sketchfit.features import key_as_text
from transforms import metrics
from transforms.arguments import made
from transforms.elements import Snapshot, WindowSketch

_ALONE = 400  # small windows. Starting a helper takes about as long as fitting these
_IDLE_SECONDS = 60


@dataclass(frozen=True)
class FitContext:
    """What a fit can make use of, beyond its sketch and its options."""

    pilots: Pilots | None = None
    earlier: EarlierModels | None = None
    """With them, a final snapshot tells how the model before it did on its window."""
    processes: int = 0
    """They help with many small windows, which must be in Beam's global window."""
    unbounded: bool = False


ALONE = FitContext()


class FitFn(beam.DoFn):
    """The `DoFn` behind `FitModels`.

    A window that has no model, such as one whose rows were all deleted, gets a `status` that says why.

    Example:
        >>> empty = WindowSketch("north", None, Sketch(Shape(["x"])))
        >>> [snapshot.status for snapshot in FitFn(FitOptions()).process(empty)]
        ['empty']
    """

    def __init__(self, options: FitOptions | Mapping[str, Any], *, _around: FitContext = ALONE) -> None:
        self.options, self._around = made(FitOptions, options), _around
        pilots = _around.pilots
        self._fitter = Fitter(self.options, _around.earlier, pilots.why_none if pilots else None)
        self._helpers: Helpers | None = None
        self._small = self._small_before = 0
        self._busy_at = -math.inf

    def process(
        self, window: Any, span: Any = beam.DoFn.WindowParam, pane: Any = beam.DoFn.PaneInfoParam
    ) -> Iterator[Snapshot]:
        if not isinstance(window, WindowSketch):
            window = _combined(window, span, pane, self._around.unbounded)
        marks = {name: getattr(window, name) for name in ("final", "changes", "amended", "rejected")}
        due, is_stream = (
            ReadyWindow(window.key, window.window, window.sketch, marks, window.partial),
            self._around.earlier,
        )
        if helpers := self._helpers_for(window.sketch):
            helpers.give(due, due, hash(due.key) if is_stream else None)  # a key's windows evaluate each other
            yield from starmap(_snapshot, helpers.finished())
            return
        if self._helpers and is_stream:
            yield from starmap(_snapshot, self._helpers.finish())
        if (done := window._fitted) and done[0] is window.sketch and done[1].options == self.options.settings():
            yield _snapshot(due, self._fitter.described(due, done[1]))
        else:
            yield self._fit(due)

    def finish_bundle(self) -> Iterator[Any]:
        for fitted in self._helpers.finish() if self._helpers else ():
            yield beam.window.GlobalWindows.windowed_value(_snapshot(*fitted))
        if self._small >= self._small_before + CHUNK:
            self._busy_at = time.monotonic()
        if not self._around.earlier or time.monotonic() > self._busy_at + _IDLE_SECONDS:
            self.teardown()
        self._small_before = self._small

    def teardown(self) -> None:
        if self._helpers:
            self._helpers.close()
        self._helpers, self._small = None, 0

    def _helpers_for(self, sketch: Sketch) -> Helpers | None:
        """They take small sketches, once there have been many. Those are too small to be a stream's next pilot."""
        most = min(SMALL, sketch.shape.most_kept // 2 - 1) * record_type(sketch.shape).itemsize
        if not self._around.processes or sketch.has_buckets or sketch.nbytes > most:
            return None
        self._small += 1
        if self._small > _ALONE // 4:
            self._helpers = self._helpers or Helpers(self._fitter, self._around.processes)
        return self._helpers if self._small > _ALONE else None

    def _fit(self, due: ReadyWindow) -> Snapshot:
        started, analysis = time.perf_counter(), analyse(due.sketch, self.options)
        if pilots := self._around.pilots:
            pilots.learn(due.key, due.window.start if due.window else 0, analysis)
        snapshot = _snapshot(due, self._fitter.evaluated(due, analysis))
        metrics.FIT_MS.update(round((time.perf_counter() - started) * 1000))
        return snapshot


def _snapshot(due: ReadyWindow, document: Document) -> Snapshot:
    if due.window and (evaluation := document.get("evaluation")):
        metrics.note_evaluation(due.key, due.window.end, evaluation)
    return Snapshot(document, due.sketch)


def _combined(element: Any, span: Any, pane: Any, unbounded: bool) -> WindowSketch:
    """What `SketchFn` has given in one of Beam's own windows, with a key or without."""
    key, sketch = element if isinstance(element, tuple) and len(element) == 2 else (None, element)
    if not isinstance(sketch, Sketch):
        raise InputError(f"FitModels takes what SketchFn or SketchWindows gives, not a {type(sketch).__name__}")
    window = Window(span.start.micros, span.end.micros) if isinstance(span, beam.window.IntervalWindow) else None
    counts = sketch.counts if isinstance(sketch, WindowSum) else NOTHING
    final, changes = getattr(pane, "timing", None) != PaneInfoTiming.EARLY, counts.changes if unbounded else None
    return WindowSketch(key_as_text(key), window, sketch, final, changes or None, rejected=counts.rejected)


@dataclass(eq=False)
class FitModels(beam.PTransform):
    """Fits a model to every sketch, and gives a `Snapshot` for each.

    It takes the `(key, sketch)` pairs of `CombinePerKey(SketchFn(spec))`, whose window is the one that Beam gives
    them; sketches without a key; and the output of `SketchWindows`.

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
    _around: FitContext = ALONE

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        windowing = sketches.windowing
        fires_again = windowing.triggerfn != DefaultTrigger() or windowing.allowed_lateness.micros
        is_whole = sketches.is_bounded or sketches.element_type is WindowSketch
        if fires_again and windowing.accumulation_mode == AccumulationMode.DISCARDING and not is_whole:
            raise InputError(
                "these windows can fire again with only their new records, whose model would replace the whole "
                "window's: give WindowInto `accumulation_mode=AccumulationMode.ACCUMULATING`"
            )
        fit = FitFn(self.options, _around=replace(self._around, unbounded=not sketches.is_bounded))
        return sketches | beam.ParDo(fit).with_output_types(Snapshot)
