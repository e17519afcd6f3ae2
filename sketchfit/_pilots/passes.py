"""Plans the pilots of the next pass over files: a window is read again, with its model of the last pass as the pilot.

A pilot is an earlier model that tells a large sketch which rows matter most, and so makes its fit more precise.

## Pilots on files

With `--precise` or `--passes`, a run reads its files again, and uses each window's last model as its pilot. This works
on every runner. A later pass skips the parts of files that hold no rows of the windows that need it. It reads
everything with `--event_id_field`, `--upsert` or change envelopes, because events in different parts can then affect
each other. If a row belongs to more than 12 sliding or cumulative windows, neighbouring windows share a pilot, and gain
less precision.

If a file's size or time, or a window's rows, change between passes, the run stops with status 2. Windows that an
earlier pass finished are already written.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from sketchfit._base.windows import Windows
from sketchfit._sketch.pilot import Pilot

MOST_PILOTS = 12  # about the most pilots for one row. Each of them costs a prediction and extra sums


class Candidate(NamedTuple):
    """A window that another pass would improve."""

    key: str | None
    start: int
    own: Pilot
    """The window's model as a pilot that is tuned for exactly this window's rows."""
    shared: Pilot
    """The same model as `own`, tuned so that neighbouring windows can use it too."""


class _Span(NamedTuple):
    """The range of event times whose rows a pilot guides."""

    first: float
    end: float
    pilot: Pilot


@dataclass(frozen=True)
class NextPass:
    """The pilots of the next pass, by window and by event time."""

    by_window: dict[tuple[str | None, int], Pilot]
    """Each pilot, by its window's key and start."""
    _spans: dict[str | None, list[_Span]]
    """Each key's spans, sorted by their starts, which also sorts their ends."""

    @staticmethod
    def of(candidates: Iterable[Candidate], windows: Windows | None) -> NextPass:
        """Plans a pass that reads the candidates' rows again. A group of windows shares its middle one's pilot."""
        plan, by_key = NextPass({}, {}), dict[str | None, list[Candidate]]()
        for candidate in sorted(candidates, key=lambda each: each.start):
            by_key.setdefault(candidate.key, []).append(candidate)
        for key, ours in by_key.items():
            for group in _groups(ours, windows):
                pilot = group[0].own if len(group) == 1 else group[len(group) // 2].shared
                first = group[0].start if windows and not windows.cumulative else -math.inf
                end = windows.starting_at(group[-1].start).end if windows else math.inf
                plan._spans.setdefault(key, []).append(_Span(first, end, pilot))
                plan.by_window.update({(key, each.start): pilot for each in group})
        return plan

    def between(self, key: str | None, earliest: float, latest: float) -> tuple[Pilot, ...]:
        """The pilots of the key's windows that hold any time from `earliest` to `latest`."""
        spans = self._spans.get(key, [])
        start = bisect_right(spans, earliest, key=lambda span: span.end)
        return tuple(span.pilot for span in spans[start : bisect_right(spans, latest, key=lambda span: span.first)])


def _groups(candidates: list[Candidate], windows: Windows | None) -> Iterable[list[Candidate]]:
    """Groups neighbouring windows that are to share a pilot, so that a row has about `MOST_PILOTS` at most."""
    if windows is None:
        return [candidates]
    stride = math.ceil((len(candidates) if windows.cumulative else windows.size / windows.slide) / MOST_PILOTS)
    groups: dict[int, list[Candidate]] = {}
    for number, each in enumerate(candidates):
        # The window's number in time. `even` gives all calendar days, or all months, the same length.
        place = number if windows.cumulative else windows.even(each.start) // windows.slide
        groups.setdefault(place // stride, []).append(each)
    return groups.values()
