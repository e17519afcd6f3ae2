"""Adds up the windows of a bounded input, where all workers are threads of one process.

Beam's local runner would hold every key's accumulator, and then a coded copy of each, in memory. Here each thread keeps
its accumulators in `PaneSums`, within a budget, and a window's sketch is put together only when its fit is next.

A pane is the slice of event time that is sketched as a unit. A pilot is an earlier model that makes a large window's
sketch more precise. A prior is what all keys of a window suggest about one key's coefficients.
"""

from __future__ import annotations

import math
import threading
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import apache_beam as beam
import pyarrow as pa

from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch, concatenate
from sketchfit._pilots.given import GivenPilots
from sketchfit._pilots.passes import NextPass
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Sparse
from sketchfit._sketch.shape import Shape
from sketchfit._snapshots.fitting import SMALL
from transforms import metrics
from transforms.elements import WindowSketch
from transforms.shrink import LearnPriors, Priors, with_its_prior
from transforms.sketch import SketchFn
from transforms.windowing.duplicates import SeenIds
from transforms.windowing.pane_sums import PaneKey, PaneSums
from transforms.windowing.panes import WindowCount
from transforms.windowing.roll_up import groups_of, roll_up

_Task = tuple[str | None, int, list[int]]
"""A window's key and start, and the starts of its panes."""

_FEW, _MOST_JOINED = 32, 16 * 2**20  # batches with under _FEW rows for each pane are joined up to these bytes
_LOCK = threading.Lock()
_RUNNING: dict[str, _Shared] = {}  # the runner copies a DoFn for each thread, so they meet here


@dataclass(frozen=True)
class LocalResources:
    """What a run in one process has to work with."""

    threads: int
    memory: int
    """The bytes of memory for the sums of all threads."""
    folder: str | None
    """The folder for sums that do not fit in memory. None is the system's temporary folder."""


@dataclass(eq=False)
class SumInProcess(beam.PTransform):
    """Sums batches into the final `WindowSketch` of every key and window, in this process's own memory."""

    shape: Shape
    windows: Windows | None
    resources: LocalResources
    deduplicate: bool
    pilots: GivenPilots | None
    """The earlier models that make large windows more precise."""
    again: beam.pvalue.AsSingleton | None
    """The windows to sum again, with their pilots, if this is a later pass over the input."""
    all_keys: bool = False
    """Whether each window also gets a sketch of all keys, under the key None."""
    priors_for: FitOptions | None = None
    """The options with which to learn the priors of `--shrink_keys`."""

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        summing = _Summing(
            uuid.uuid4().hex, self.shape, self.windows, self.resources, self.deduplicate, self.pilots, self.all_keys
        )
        summed = batches | "Sum" >> beam.ParDo(_Sum(summing), self.again)
        numbers = beam.Create([(share, None) for share in range(self.resources.threads)], reshuffle=False)
        shares = batches.pipeline | "Shares" >> numbers | beam.GroupByKey() | beam.Keys()  # lighter than a Reshuffle
        done, priors = beam.pvalue.AsList(summed), None  # a side input makes a step wait
        if self.priors_for:  # the windows are put together twice, or the runner would hold them all in between
            keys = shares | "KeysWindows" >> beam.FlatMap(_windows_of_keys, summing, done).with_output_types(
                WindowSketch
            )
            priors = beam.pvalue.AsSingleton(keys | LearnPriors(self.priors_for))
        taking = beam.FlatMap(_all_windows, summing, done, priors)
        return shares | "Windows" >> taking.with_output_types(WindowSketch)


@dataclass(frozen=True)
class _Summing:
    """The settings of one `SumInProcess`, and the name by which its threads find what they share."""

    name: str
    shape: Shape
    windows: Windows | None
    resources: LocalResources
    deduplicate: bool
    pilots: GivenPilots | None
    all_keys: bool

    def shared(self) -> _Shared:
        with _LOCK:
            return _RUNNING.setdefault(self.name, _Shared(self.windows))


@dataclass
class _Shared:
    """What the threads of one `SumInProcess` have in common."""

    windows: Windows | None
    sums: list[PaneSums] = field(default_factory=list)
    idle: list[PaneSums] = field(default_factory=list)
    """Those of the `sums` that no bundle is adding to at the moment."""
    seen: SeenIds = field(default_factory=SeenIds)
    finished: int = 0
    """How many threads have given out all of their windows."""

    @cached_property
    def tasks(self) -> tuple[list[_Task], list[_Task]]:
        """The windows to put together, as two lists: the small ones and the others."""
        windows, panes, rows = self.windows, dict[PaneKey, set[int]](), Counter[PaneKey]()
        for sums in self.sums:
            for (key, pane_start), pane in sums.panes.items():
                for start in groups_of(pane_start, windows):
                    panes.setdefault((key, start), set()).add(pane_start)
                    rows[key, start] += pane.changes
        tasks: tuple[list[_Task], list[_Task]] = [], []
        for window, starts in panes.items():
            tasks[rows[window] > SMALL].append((*window, sorted(starts)))
        return tasks


class _Sum(beam.DoFn):
    """Adds batches to one thread's `PaneSums`. It outputs nothing, since the sums stay in this process's memory."""

    def __init__(self, summing: _Summing) -> None:
        self._summing, self._count = summing, WindowCount(summing.windows)

    def start_bundle(self) -> None:
        summing, shared = self._summing, self._summing.shared()
        with _LOCK:
            if not shared.idle:
                budget = summing.resources.memory // summing.resources.threads
                shared.sums.append(
                    PaneSums(summing.shape, summing.windows, budget, summing.resources.folder, shared.sums)
                )
                shared.idle.append(shared.sums[-1])
            self._sums = shared.idle.pop()
        self._batches: list[EventBatch] = []
        self._rows_in_group = math.inf

    def process(self, batch: EventBatch, again: NextPass | None) -> Iterable[Any]:
        if self._summing.deduplicate:
            batch = self._summing.shared().seen.fresh(batch, counts=again is None)
        if again is None:
            metrics.SKETCHED.inc(batch.event_count)
        self._batches.append(batch)
        self._again = again
        if self._rows_in_group >= _FEW or sum(each.rows.nbytes for each in self._batches) > _MOST_JOINED:
            self._add()
        return ()

    def finish_bundle(self) -> None:
        if self._batches:
            self._add()
        self._summing.shared().idle.append(self._sums)
        del self._sums

    def _add(self) -> None:
        batch, self._batches = self._batches[0] if len(self._batches) == 1 else concatenate(self._batches), []
        batch = batch.with_all_keys() if self._summing.all_keys else batch
        # Sparse rows are quickly added, and their sketch can be so large that the threads had better share one.
        is_shared = isinstance(batch.rows.values, Sparse) and self._sums.is_too_small
        with (sums := self._summing.shared().sums[0] if is_shared else self._sums).lock:
            pane_starts, self._rows_in_group = sums.add(batch, self._pilots_of), sums.rows_in_group
        if self._again is None:
            self._count.add(pane_starts)

    def _pilots_of(self, key: str | None, pane_start: int) -> Sequence[Pilot] | None:
        """A pane's pilots, which may be none. None means that this pass skips the pane."""
        if self._again is not None:
            return self._again.between(key, pane_start, pane_start) or None
        return self._summing.pilots.of_key(key) if self._summing.pilots else ()


def _windows_of(share: int, summing: _Summing, is_for_priors: bool) -> Iterator[WindowSketch]:
    """Puts together one thread's share of the windows. The last thread gets all the small ones.

    With `is_for_priors`, it leaves out the sketches of all keys, and keeps the sums to be read again.
    """
    shared, combiner = summing.shared(), SketchFn(summing.shape)
    with _LOCK:
        small, large = shared.tasks
    pa.default_memory_pool().release_unused()  # what reading took
    tasks = large[share :: summing.resources.threads] + small * (share == summing.resources.threads - 1)
    for key, start, pane_starts in tasks:
        if key is not None or not is_for_priors:
            panes = (
                (at, each) for at in pane_starts for sums in shared.sums for each in sums.read(key, at, is_for_priors)
            )
            yield from roll_up(combiner, summing.windows, (key, start), panes)


def _windows_of_keys(share: int, summing: _Summing, _: Any) -> Iterator[WindowSketch]:
    return _windows_of(share, summing, is_for_priors=True)


def _all_windows(share: int, summing: _Summing, _: Any, priors: Priors | None) -> Iterator[WindowSketch]:
    """Yields one thread's share of the windows, with any priors. The last thread to finish frees the sums."""
    shared, windows = summing.shared(), _windows_of(share, summing, is_for_priors=False)
    yield from windows if priors is None else (with_its_prior(each, priors) for each in windows)
    with _LOCK:
        shared.finished += 1
        if shared.finished == summing.resources.threads:
            for sums in _RUNNING.pop(summing.name).sums:
                sums.close()
