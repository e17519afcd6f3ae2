"""Fits each window's sketch."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode, DefaultTrigger
from apache_beam.utils.windowed_value import PaneInfoTiming

from sketchfit._base.errors import InputError
from sketchfit._base.windows import Window
from sketchfit._pilots.choice import Pilots
from sketchfit._regression.model import Model, analyse
from sketchfit._regression.options import FitOptions
from sketchfit._regression.processes import FitProcesses
from sketchfit._regression.reading.whole import NO_PILOT
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import NOTHING, WindowSum
from sketchfit._snapshots.document import as_partial, snapshot_document
from sketchfit._snapshots.evaluation import EarlierModels
from sketchfit.features import key_as_text
from transforms import metrics
from transforms.arguments import made
from transforms.elements import Snapshot, WindowSketch


@dataclass(frozen=True)
class Surroundings:
    """What a fit can make use of, beyond its sketch and its options."""

    pilots: Pilots | None = None
    earlier: EarlierModels | None = None
    """With them, a final snapshot tells how the model before it did on its window."""
    processes: int = 0
    """They help with many small windows, which must be in Beam's global window."""
    unbounded: bool = False


ALONE = Surroundings()


class FitFn(beam.DoFn):
    """The `DoFn` behind `FitModels`.

    A window that has no model, such as one whose rows were all deleted, gets a `status` that says why.

    Example:
        >>> empty = WindowSketch("north", None, Sketch(Shape(["x"])))
        >>> [snapshot.status for snapshot in FitFn(FitOptions()).process(empty)]
        ['empty']
    """

    def __init__(self, options: FitOptions | Mapping[str, Any], *, _around: Surroundings = ALONE) -> None:
        self.options, self._around = made(FitOptions, options), _around
        self._helpers: FitProcesses[WindowSketch] | None = None

    def process(
        self, window: Any, span: Any = beam.DoFn.WindowParam, pane: Any = beam.DoFn.PaneInfoParam
    ) -> Iterator[Snapshot]:
        if not isinstance(window, WindowSketch):
            window = _combined(window, span, pane, self._around.unbounded)
        if self._around.processes:
            self._helpers = self._helpers or FitProcesses(self.options, self._around.processes)
        if self._helpers and self._helpers.offer(window, window.sketch):
            yield from (self._snapshot(*fitted) for fitted in self._helpers.finished())
        elif (done := window._fitted) and done[0] is window.sketch and done[1].options == self.options.settings():
            yield self._snapshot(window, done[1])
        else:
            yield self._fit(window)

    def finish_bundle(self) -> Iterator[Any]:
        for fitted in self._helpers.finished(wait=True) if self._helpers else ():
            yield beam.window.GlobalWindows.windowed_value(self._snapshot(*fitted))
        self.teardown()

    def teardown(self) -> None:
        if self._helpers:
            self._helpers.close()

    def _fit(self, window: WindowSketch) -> Snapshot:
        started, pilots, earlier = time.perf_counter(), self._around.pilots, self._around.earlier
        analysis = analyse(window.sketch, self.options)
        if pilots:
            pilots.learn(window.key, window.window.start if window.window else 0, analysis)
        snapshot = self._snapshot(window, analysis.model)
        span = window.window if window.final else None
        if earlier and span and (evaluation := earlier.evaluate(window.key, span, window.sketch, analysis)):
            snapshot.document["evaluation"] = evaluation
            metrics.note_evaluation(window.key, span.end, evaluation)
        metrics.FIT_MS.update(round((time.perf_counter() - started) * 1000))
        return snapshot

    def _snapshot(self, window: WindowSketch, model: Model) -> Snapshot:
        if (pilots := self._around.pilots) and model.pilot["reason"] == NO_PILOT:
            model = replace(model, pilot=model.pilot | {"reason": pilots.why_none})
        marks = {name: getattr(window, name) for name in ("final", "changes", "amended", "rejected")}
        document = snapshot_document(model, window.sketch.shape, window.key, window.window, **marks)
        return Snapshot(as_partial(document) if window.partial else document, window.sketch)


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
    _around: Surroundings = ALONE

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
