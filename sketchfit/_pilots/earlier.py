"""Chooses pilots from a stream's own earlier windows, for `--precise` and `--pilot auto`. Workers share them as files.

A pilot is an earlier model, by which a large window's sketch scores its rows and decides which to sample.

Each fit of a large window is stored as its key's `latest` pilot. The first worker that needs a pilot for a window
copies that file to one named for the window, where the other workers find it. Should two workers ever get different
pilots, the only harm is that the window is fitted without one.

Rows must wait for their pilot, because they can no longer be scored once the sketch has added them into its sums.
`Shape.most_kept` is the number of changes up to which a window is small.

## Pilots in a stream

A large window's pilot is its key's latest model of at least 16,384 rows (at the default size), or else a fit to its own
first rows. If those give no model, for example because they are all of one class, up to 64 MB of rows are buffered
until they do. Sliding windows that begin within one window's length share a pilot. The choice is stored in `.pilots/`,
so it survives restarts and amendments.

If you add `--precise` on a restart, the large windows that are open get no pilot, and a large cumulative model never
gets one.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from sketchfit._base.storage import Folder
from sketchfit._base.times import SECOND, now
from sketchfit._base.windows import Windows
from sketchfit._pilots.files import read_pilot, write_file
from sketchfit._regression.analysis import Analysis
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions
from sketchfit._regression.pilots import pilot_of
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.layout import PILOTS, folder_of

RIVALRY = 2.0
"""How many seconds a worker waits for others that may be choosing the same pilot, in a job with several workers."""

_LATEST = "latest"
_MOST_WAITING = 64 * 2**20  # bytes of rows that may wait for a pilot, for one key and window
_FOR_EACH_COEFFICIENT = 10  # rows of the rarer class that a logistic pilot needs for each coefficient
_MOST_CACHED = 4096  # pilots in memory
_BETWEEN_SWEEPS = 3600 * SECOND  # how often the files of expired windows are deleted


@dataclass
class EarlierPilots:
    """Gives each window its key's latest large fit as a pilot, or failing that a fit on its first rows."""

    output: str
    shape: Shape
    options: FitOptions
    windows: Windows
    retain: int
    """How long a window's pilot file is kept, in microseconds, beyond twice the window's length."""
    rivalry: float = 0
    """How many seconds to wait for other workers that may be choosing a pilot for the same window."""
    _cached: dict[str, Pilot] = field(default_factory=dict)  # by file name
    _latest: dict[str | None, int] = field(default_factory=dict)  # the start of each key's latest stored fit
    _next_sweep: int = 0

    why_none = "neither an earlier window nor this one's first rows gave a model"  # why a window may have no pilot

    def of_windows(self, key: str | None, starts: Sequence[int], rows: Callable[[], Rows]) -> Sequence[Pilot] | None:
        """The pilots of the windows with these starts, or None if the rows should wait for one.

        `rows` gives the rows so far, in case a pilot must be fitted on them. Sliding windows that begin within one
        window's length share a pilot, so a row has two at most.
        """
        windows = self.windows
        firsts = {windows.real(windows.even(start) // windows.size * windows.size) for start in (starts[0], starts[-1])}
        spans = [None] if windows.cumulative else map(windows.starting_at, firsts)
        rows = cache(rows)
        pilots = [self._chosen(key, f"{PILOTS}/{folder_of(key, span)}", rows) for span in spans]
        return [pilot for pilot in pilots if pilot] if any(pilots) or not self._may_wait(rows()) else None

    def learn(self, key: str | None, start: int, analysis: Analysis) -> None:
        """Stores a large window's fit as its key's latest pilot.

        A small window is skipped, because it would be a worse pilot than the next window's own first rows. So are
        cumulative windows, which keep their first pilot.
        """
        too_small = analysis.model.rows < self.shape.most_kept // 2
        if too_small or self.windows.cumulative or start < self._latest.get(key, start):
            return
        if pilot := pilot_of(analysis, folder_of(key, self.windows.starting_at(start))):
            self._latest[key] = start
            write_file(self._files, self._name_of_latest(key), pilot.encode())
            self._sweep()

    @property
    def _files(self) -> Folder:
        return Folder(self.output, durable=True)

    def _name_of_latest(self, key: str | None) -> str:
        return f"{PILOTS}/{folder_of(key, None).removesuffix('all')}{_LATEST}"

    def _chosen(self, key: str | None, name: str, rows: Callable[[], Rows]) -> Pilot | None:
        """The pilot in the file `name`, which is chosen now if the file does not exist."""
        if name not in self._cached and (pilot := self._read(name) or self._choose(key, name, rows)):
            if len(self._cached) >= _MOST_CACHED:
                self._cached.clear()
            self._cached[name] = pilot
        return self._cached.get(name)

    def _choose(self, key: str | None, name: str, rows: Callable[[], Rows]) -> Pilot | None:
        """Chooses a pilot and writes it to the file `name`.

        Returns the pilot that the file then holds, which may be another worker's choice.
        """
        latest = self._read(self._name_of_latest(key))
        if (pilot := latest or self._fit_first_rows(rows())) and self._read(name) is None:
            write_file(self._files, name, pilot.encode())
        if pilot and not latest:  # another worker may have fitted other rows, and the last to write wins
            time.sleep(self.rivalry)
        return self._read(name)

    def _may_wait(self, rows: Rows) -> bool:
        """Whether these rows are still few enough to be held back until there is a pilot."""
        return len(rows) <= 2 * self.shape.most_kept or rows.nbytes < _MOST_WAITING

    def _fit_first_rows(self, rows: Rows) -> Pilot | None:
        """Fits a pilot on a window's first rows. None if they give no model, or it is better to wait for more.

        A leading run of rows with the same target is skipped, since it says nothing about those that follow.
        """
        telling = rows[int(np.argmax(np.append(rows.targets != rows.targets[:1], True))) :]
        chosen = next(filter(self._are_enough, [telling[: self.shape.most_kept], telling]), None)
        if chosen is None and self._may_wait(rows):
            return None
        (sketch := Sketch(self.shape)).apply(chosen or rows)
        return pilot_of(analyse(sketch, self.options), "the first rows that were read", lasting=self.windows.cumulative)

    def _are_enough(self, rows: Rows) -> bool:
        """Whether there are enough rows, and enough of each class, to fit a pilot."""
        shape, ones = self.shape, int(np.count_nonzero(rows.targets))
        least = min(_FOR_EACH_COEFFICIENT * (1 + len(shape.features)), shape.buckets // 4) * shape.logistic
        return len(rows) >= shape.most_kept // 2 and min(ones, len(rows) - ones) >= least

    def _read(self, name: str) -> Pilot | None:
        """The pilot in the file `name`, or None if it is absent, damaged or for another number of features."""
        pilot = read_pilot(self._files, name)
        return pilot if pilot and len(pilot.terms) == 1 + len(self.shape.features) else None

    def _sweep(self) -> None:
        """Deletes the old pilot files of windows, whose names end in a time and so in "Z", at most once an hour."""
        if now() >= self._next_sweep:
            self._next_sweep, oldest = now() + _BETWEEN_SWEEPS, now() - self.retain - 2 * self.windows.size
            stamps = self._files.listing(PILOTS).items()
            self._files.delete(
                [name for name, stamp in stamps if name.endswith("Z") and stamp.written < oldest], keep_folders=True
            )
