"""Counts how many rows each key had over time, and finds where the run ends and where its rows paused.

Time is counted in steps. Step 0 is the report's first window, and each step is one window later, whether or not any key
has rows in it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.commands.report.history import KeyHistory
from pipeline.commands.report.periods import Periods
from sketchfit._snapshots.document import is_from_stream

RECENT = 8
"""How many of each other key's last windows a report on one key reads, to find how far the run has got."""
USUAL = 30
"""How many windows tell a key's usual rows and rejections."""
FEWEST = 20
"""The fewest rows that most checks need, since fewer may be missing, or badly predicted, by chance."""
FALLEN = 0.2
"""The share of the usual number of rows below which the rows count as fallen."""

_NEARLY = 0.8  # the share of its usual rows that a key has in a window that is whole
_CYCLES = timedelta(weeks=3)  # long enough to hold two earlier weekends


class RunEnd(NamedTuple):
    """The step by which every key is judged: the last one that has closed and has enough rows."""

    step: int
    share: float
    """How much of the step the input covers, as far as the keys' rows tell. Files may end at any time."""
    usual_rows: float
    """How many rows all keys together had in a typical one of the steps before."""
    short_step: int | None = None
    """A later step that has closed but has too few rows to judge by, if there is one."""


class Lull(NamedTuple):
    """A stretch of time with few rows or none: the `length` steps that follow the step `after`."""

    after: int
    length: int


class Activity:
    """The rows of every key at every step that has any.

    A step's rows are those of its window, or those that a cumulative window has gained. Sliding windows of files are
    taken apart, so that a step has only the rows of its window's newest slide. That is not possible for a stream, whose
    last windows are not written yet, or if a window is not a whole number of slides.

    `cut_keys` are the keys whose earliest windows were not read.
    """

    def __init__(
        self, keys: Mapping[str | None, KeyHistory], periods: Periods, cut_keys: Collection[str | None]
    ) -> None:
        is_stream = any(is_from_stream(key.series[-1].fields) for key in keys.values())
        slides = 1 if is_stream else periods.slides_in_a_window or 1
        last = _last_step_over(keys.values(), periods, is_stream)
        self.unit = "slide" if slides > 1 else "window"
        """What the page calls a step."""
        self.lately = max(USUAL, _CYCLES // periods.slide if periods.slide else 0)
        """For how many steps a lull is remembered."""
        self.rows = {name: _rows_by_step(key, periods, slides, last) for name, key in keys.items()}
        self.totals = Counter[int]()
        """The rows of all keys together."""
        for rows in self.rows.values():
            self.totals.update(rows)
        self.end = _run_end(self.rows.values(), self.totals, last, is_stream) if last >= 0 else None
        """The step by which the keys are judged, or None if no window is over yet."""
        # Before this step, `totals` may lack some keys' rows.
        self._whole_from = max((periods[keys[name].places[0]].step for name in cut_keys), default=0)

    def is_regular(self, lull: Lull, others: Iterable[Lull]) -> bool:
        """Whether two of the `others` were at least as long and near it in time, as nights and weekends are."""
        near = (each for each in others if each != lull and abs(each.after + each.length - lull.after) < self.lately)
        return sum(each.length >= lull.length for each in near) >= 2

    def outage(self) -> Lull | None:
        """The latest recent lull in which no key had rows, unless it is regular or may be chance."""
        lulls = lulls_between(steps := sorted(self.totals))
        for lull in reversed(lulls):
            if lull.after + 1 < self._whole_from or lull.after + lull.length < steps[-1] - USUAL:
                break
            before = [self.totals[step] for step in range(max(steps[0], lull.after - USUAL), lull.after + 1)]
            if np.median(before) * lull.length >= FEWEST and not self.is_regular(lull, lulls):
                return lull
        return None


def lulls_between(busy_steps: Sequence[int]) -> list[Lull]:
    """The stretches that are missing from some steps in ascending order."""
    return [Lull(earlier, later - earlier - 1) for earlier, later in pairwise(busy_steps) if later > earlier + 1]


def _rows_by_step(key: KeyHistory, periods: Periods, slides: int, last: int) -> dict[int, int]:
    """A key's rows at each step up to `last`. With `slides` over 1, each window is taken apart into that many."""
    windows = zip(key.places, key.new_rows.tolist(), key.series, strict=True)
    by_step = {periods[place].step: rows for place, rows, snapshot in windows if snapshot.final}
    if slides > 1:
        by_step = _rows_by_slide(by_step, slides)
    return {step: rows for step, rows in by_step.items() if periods[key.places[0]].step <= step <= last}


def _rows_by_slide(by_window: Mapping[int, int], slides: int) -> dict[int, int]:
    """The rows of each slide that has any, by the step of the window that ends with it.

    It works back from the last window, which holds only one slide. Each window differs from the next one by having its
    own oldest slide, and by lacking the next one's newest.
    """
    found = dict[int, int]()
    for step in sorted(by_window, reverse=True):
        found[step - slides + 1] = by_window[step] - by_window.get(step + 1, 0) + found.get(step + 1, 0)
    return {step: rows for step, rows in found.items() if rows}


def _last_step_over(keys: Iterable[KeyHistory], periods: Periods, is_stream: bool) -> int:
    """The step of the last window that has closed, or -1. Sliding windows past the end of the files do not count."""
    # If the last row of the files was deleted, the sliding windows that held it remain, empty, and lie past their end.
    may_be_empty = is_stream or not periods.are_sliding
    over = (key.places[at] for key in keys for at in key.complete if may_be_empty or key.series[at].rows)
    return max((periods[place].step for place in over), default=-1)


def _run_end(by_key: Iterable[Mapping[int, int]], totals: Mapping[int, int], last: int, is_stream: bool) -> RunEnd:
    """Chooses the step to judge by: `last`, or the one with rows before it if files have very few rows in `last`.

    A stream's step is always whole. So is one in which half of the keys have nearly their usual rows, however few the
    others have. Keys that usually have under `FEWEST` rows are left out of that count.
    """
    before = sorted(step for step in totals if step < last)[-4:]

    def usual_of(rows: Mapping[int, int]) -> float:
        return float(np.median([rows.get(step, 0) for step in before or [last]]))

    usual = usual_of(totals)
    if is_stream or usual <= 0:
        return RunEnd(last, 1, usual)
    share = totals.get(last, 0) / usual
    shares = [rows.get(last, 0) / own for rows in by_key if (own := usual_of(rows)) >= FEWEST]
    if share >= 1 or np.quantile(shares or [share], 0.5, method="higher") >= _NEARLY:
        return RunEnd(last, 1, usual)
    return RunEnd(before[-1], 1, usual, short_step=last) if share < FALLEN else RunEnd(last, share, usual)
