"""Adds up the windows of a bounded input, where all workers are threads of one process.

Beam's local runner would hold every key's accumulator, and then an encoded copy of each, in memory. Here each thread
keeps its accumulators in `PaneSums`, which moves them to disk beyond a budget of memory. A window's sketch is put
together only just before it is fitted. The windows are then divided among the threads, and `share` is a thread's index.

A pane is the slice of event time that is sketched as a unit. A pilot is an earlier model that makes a large window's
sketch more precise. A prior is the distribution of the coefficients over all keys of a window, towards whose mean
`--shrink_keys` draws each key.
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

# If batches have fewer than `_FEW` rows for each key and pane, they are joined, up to `_MOST_JOINED` bytes, before
# they are added.
_FEW, _MOST_JOINED = 32, 16 * 2**20
_LOCK = threading.Lock()
_RUNNING: dict[str, _Shared] = {}  # global, because the runner gives each thread its own copy of a DoFn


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
        # `summed` is empty. As a side input, it makes the later steps wait until every batch has been added.
        done, priors = beam.pvalue.AsList(summed), None
        # The windows are put together once for the priors and again for the fits. Otherwise the runner would hold all
        # their sketches in memory until the priors are ready.
        if self.priors_for:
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
    """The entries of `sums` that no bundle is adding to at the moment."""
    seen: SeenIds = field(default_factory=SeenIds)
    finished: int = 0
    """How many threads have given out all of their windows."""

    @cached_property
    def tasks(self) -> tuple[list[_Task], list[_Task]]:
        """The windows to put together, as two lists: those of up to `SMALL` changes, and the others."""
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
        """Joins the waiting batches, and adds them to the sums."""
        batch, self._batches = self._batches[0] if len(self._batches) == 1 else concatenate(self._batches), []
        batch = batch.with_all_keys() if self._summing.all_keys else batch
        # Rows that are mostly 0 can be very wide. If their sums do not fit in one thread's memory, all threads add to
        # the first thread's sums. Such rows are quick to add, so little time is lost in waiting for the lock.
        is_shared = isinstance(batch.rows.values, Sparse) and self._sums.is_too_small
        with (sums := self._summing.shared().sums[0] if is_shared else self._sums).lock:
            pane_starts, self._rows_in_group = sums.add(batch, self._pilots_of), sums.rows_in_group
        if self._again is None:
            self._count.add(pane_starts)

    def _pilots_of(self, key: str | None, pane_start: int) -> Sequence[Pilot] | None:
        """A pane's pilots, which may be an empty sequence, or None if this pass over the input skips the pane."""
        if self._again is not None:
            return self._again.between(key, pane_start, pane_start) or None
        return self._summing.pilots.of_key(key) if self._summing.pilots else ()


def _windows_of(share: int, summing: _Summing, is_for_priors: bool) -> Iterator[WindowSketch]:
    """Puts together one thread's share of the windows.

    The last thread gets all windows of up to `SMALL` changes, whose fits are mostly Python and so are slower in several
    threads. With `is_for_priors`, it leaves out the sketches under the key None, and keeps the sums to be read again.
    """
    shared, combiner = summing.shared(), SketchFn(summing.shape)
    with _LOCK:
        small, large = shared.tasks
    pa.default_memory_pool().release_unused()  # frees the memory that Arrow used for reading the input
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
