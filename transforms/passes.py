"""Reads a bounded input several times, to make the sketches of large windows more precise.

Each pass fits a window's model, and the next pass sketches the window again with that model as its pilot (a guess that
lets the sketch keep what matters to the fit). All passes are part of one graph, so they need nothing of the runner but
side inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._pilots.passes import Candidate, NextPass
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions
from sketchfit._regression.pilots import pilot_of
from sketchfit._regression.precision import excess_loss_of, needs_another_pass
from sketchfit._snapshots.layout import folder_of
from transforms.elements import WindowSketch
from transforms.io.files import CHANGED
from transforms.windowing.bounded import SketchBounded

_CANDIDATES, _EXPECTED, _FOUND = "candidates", "expected", "found"
_Reader = Callable[[Any, NextPass], Iterable[EventBatch]]


class _Expected(NamedTuple):
    """A window's result in the pass before, against which the next pass is checked."""

    digest: str
    rejected: Mapping[str, int]
    excess: float | None
    """The estimate of how far the model's loss is above that of an exact fit, if there is one."""


@dataclass(eq=False)
class SketchInPasses(beam.PTransform):
    """Makes the final `WindowSketch` of every key and window in several passes.

    Its two inputs are the batches of the first pass, and elements from which `read_again` gets those batches again. It
    returns one collection for each pass, with the windows which that pass finishes. Flattening those would bring them
    all into a local runner's memory.
    """

    first: SketchBounded
    """The transform of the first pass. Later passes use copies of it."""
    read_again: _Reader
    """Gives the batches for one element of the second input.

    For files, that element is a survey: some ranges of files, with the keys and times that the first pass found there.
    """
    options: FitOptions
    passes: int
    precise: bool = False
    """Whether a window is finished as soon as another pass is not worth it."""

    def expand(self, read: tuple[beam.PCollection, beam.PCollection]) -> tuple[beam.PCollection, ...]:
        batches, surveys = read
        sketches = batches | "Pass1" >> self.first | "Unwindow1" >> beam.WindowInto(beam.window.GlobalWindows())
        # The reshuffle spreads the ranges of files (splits) over the workers.
        surveys, finished = surveys if surveys is batches else surveys | "ShareSplits" >> beam.Reshuffle(), []
        once = batches.pipeline | beam.Impulse()  # for steps that run once. A global combiner is far slower to build
        before: Any = {}
        for number in range(2, self.passes + 1):
            judging = beam.FlatMap(_judge, self.options, number - 1, self.precise, before)
            judged = _with_side_outputs(sketches, f"Judge{number - 1}", judging, _CANDIDATES, _EXPECTED)
            planning = beam.Map(_plan, beam.pvalue.AsList(judged[_CANDIDATES]), self.first.windows)
            again = beam.pvalue.AsSingleton(once | f"Plan{number}" >> planning)
            found = (
                surveys
                | f"Read{number}" >> beam.FlatMap(_read, self.read_again, again).with_output_types(EventBatch)
                | f"Pass{number}" >> replace(self.first, pilots=None, again=again)
                | f"Unwindow{number}" >> beam.WindowInto(beam.window.GlobalWindows())
                | f"Select{number}" >> beam.FlatMap(_select, again).with_output_types(WindowSketch)
            )
            before = beam.pvalue.AsDict(judged[_EXPECTED])
            checked = _with_side_outputs(found, f"Compare{number}", beam.FlatMap(_compare, before), _FOUND)
            once | f"Missing{number}" >> beam.Map(_require_all, beam.pvalue.AsList(checked[_FOUND]), before)
            sketches = checked.main
            finished.append(judged.main)
        return (*finished, sketches)


def _with_side_outputs(sketches: beam.PCollection, label: str, step: beam.ParDo, *tags: str) -> Any:
    """Applies a step that has extra outputs with these `tags`.

    The main output keeps its type, without which Beam would copy a sketch only to learn its size.
    """
    outputs = sketches | label >> step.with_output_types(WindowSketch).with_outputs(*tags, main="main")
    for tag in tags:
        outputs[tag].element_type = Any
    return outputs


def _plan(_: bytes, candidates: Iterable[Candidate], windows: Windows | None) -> NextPass:
    return NextPass.of(candidates, windows)


def _read(element: Any, read_again: _Reader, again: NextPass) -> Iterable[EventBatch]:
    return read_again(element, again) if again.by_window else ()


def _judge(
    window: WindowSketch, options: FitOptions, passes: int, precise: bool, before: Mapping[str, _Expected]
) -> Iterator[Any]:
    """Decides whether a window needs another pass, after this many `passes`, and outputs it if it does not.

    For any other window, it outputs the pilots for the next pass, and the digest which that pass must find again.
    """
    if not window.sketch.has_buckets:
        yield window
        return
    analysis, folder = analyse(window.sketch, options), folder_of(window.key, window.window)
    excess, model = before[folder].excess if folder in before else None, analysis.model
    if needs_another_pass(analysis, passes, excess) if precise else analysis.could_use_pilot:
        # The model becomes two pilots: one tuned for exactly this window's rows, and one that nearby windows can share.
        own, shared = pilot_of(analysis, f"pass {passes}", same_rows=True), pilot_of(analysis, f"pass {passes}")
        if own and shared:
            yield beam.pvalue.TaggedOutput(_CANDIDATES, Candidate(window.key, _start(window), own, shared))
            expected = _Expected(model.sketch["digest"], window.rejected, excess_loss_of(analysis))
            yield beam.pvalue.TaggedOutput(_EXPECTED, (folder, expected))
            return
    yield replace(window, _fitted=(window.sketch, model))


def _select(window: WindowSketch, again: NextPass) -> Iterator[WindowSketch]:
    """Keeps the windows that this pass is for, and drops those that only overlap one of them."""
    if pilot := again.by_window.get((window.key, _start(window))):
        (sketch := window.sketch.copy()).follow_only(pilot)
        yield replace(window, sketch=sketch)


def _compare(window: WindowSketch, expected: Mapping[str, _Expected]) -> Iterator[Any]:
    """Passes a window on, but raises an error if its rows differ from those of the pass before."""
    folder = folder_of(window.key, window.window)
    if window.sketch.digest != expected[folder].digest:
        raise InputError(f"the rows of the snapshot {folder} {CHANGED}")
    yield beam.pvalue.TaggedOutput(_FOUND, folder)
    yield replace(window, rejected=expected[folder].rejected)


def _require_all(_: bytes, found: Iterable[str], expected: Mapping[str, _Expected]) -> None:
    """Raises an error if a pass found no rows at all for a window that it was to sketch again."""
    if missing := expected.keys() - set(found):
        raise InputError(f"the rows of the snapshot {min(missing)} {CHANGED}")


def _start(window: WindowSketch) -> int:
    return window.window.start if window.window else 0
