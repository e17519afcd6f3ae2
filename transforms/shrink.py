"""Gives each sketch of a bounded input the prior of its window, for `shrink_keys`.

A prior is learnt from all keys of a window, and draws each key's coefficients towards those of the others. A key's
evidence is what it contributes to that: its rows, or the gradient and Hessian of a large key. The sketch of all keys is
the sum of a window's sketches, and has the key None.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._base.windows import Window
from sketchfit._regression.options import FitOptions
from sketchfit._regression.shrinking.evidence import Evidence, evidence_of
from sketchfit._regression.shrinking.learner import priors_of
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._sketch.sketch import Sketch
from transforms.elements import WindowSketch

_MOST_BYTES = 2**23  # how many bytes of sketches are gathered before they are reduced to evidence

Priors = Mapping[Window | None, Prior | None]


@dataclass(eq=False)
class WithPriors(beam.PTransform):
    """Attaches to each sketch the prior of its window. The runner holds the sketches until all priors are known."""

    options: FitOptions

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        if not isinstance(sketches.windowing.windowfn, beam.window.GlobalWindows):
            sketches |= "Unwindow" >> beam.WindowInto(beam.window.GlobalWindows())
        priors = beam.pvalue.AsSingleton(sketches | LearnPriors(self.options))
        return sketches | "Attach" >> beam.Map(with_its_prior, priors).with_output_types(WindowSketch)


@dataclass(eq=False)
class LearnPriors(beam.PTransform):
    """Gives one element, which maps each window to its prior. One worker learns them, one window after another."""

    options: FitOptions

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        evidence = sketches | "Evidence" >> beam.ParDo(_Summarise(self.options))
        return (
            sketches.pipeline | beam.Impulse() | "Learn" >> beam.Map(_learn, beam.pvalue.AsIter(evidence), self.options)
        )


class WithAllKeys(beam.PTransform):
    """Passes on the keys' sketches, and adds one sketch of all keys for each window."""

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        sketches |= "Unwindow" >> beam.WindowInto(beam.window.GlobalWindows())
        parts = sketches | "ByWindow" >> beam.Map(_as_part_of_all_keys)
        sums = parts | "AddKeys" >> beam.CombinePerKey(_added) | "OfAllKeys" >> beam.Values()
        return (sketches, sums) | beam.Flatten().with_output_types(WindowSketch)


def _as_part_of_all_keys(own: WindowSketch) -> tuple[str, WindowSketch]:
    """Keys a sketch by its window, to be added to those of the other keys.

    Two keys may use the same row id, so `among_keys` hashes the key into the ids.
    """
    if own.key is None:
        raise InputError("`shrink_keys` needs sketches that have keys")
    return repr(own.window), WindowSketch(None, own.window, own.sketch.among_keys(own.key), rejected=own.rejected)


def _added(parts: Iterable[WindowSketch]) -> WindowSketch:
    first, *others = parts
    total, rejected = first.sketch.copy(), Counter(first.rejected)
    for each in others:
        total += each.sketch
        rejected.update(each.rejected)
    return WindowSketch(None, first.window, total, rejected=dict(rejected))


class _Summarise(beam.DoFn):
    """Reduces the keys' sketches to the evidence from which their window's prior is learnt."""

    def __init__(self, options: FitOptions) -> None:
        self._options = options

    def start_bundle(self) -> None:
        self._waiting, self._bytes = defaultdict[Window | None, list[tuple[str, Sketch]]](list), 0

    def process(self, window: WindowSketch) -> Iterator[Any]:
        if window.key is not None:
            self._waiting[window.window].append((window.key, window.sketch))
            self._bytes += window.sketch.nbytes
        if self._bytes >= _MOST_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        waiting = self._waiting
        self.start_bundle()
        for window, sketches in waiting.items():
            yield beam.window.GlobalWindows.windowed_value((window, evidence_of(sketches, self._options)))


def _learn(_: bytes, found: Iterable[tuple[Window | None, list[Evidence]]], options: FitOptions) -> Priors:
    by_window = defaultdict[Window | None, list[Evidence]](list)
    for window, evidence in found:
        by_window[window] += evidence
    return priors_of(by_window, by_window.pop, options)


def with_its_prior(window: WindowSketch, priors: Priors) -> WindowSketch:
    return replace(window, _prior=priors.get(window.window))
