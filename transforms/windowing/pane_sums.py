"""One thread's sums for every key and pane, within a budget of memory. What does not fit is spilt to a file.

A pane is the slice of event time that is sketched as a unit. Its rows are held as packed bytes until there are enough
to be worth a sketch. A pilot is an earlier model of the same or similar rows, which makes a sketch more precise. A
`Part` is some of a pane's rows with their counts, and `shape.most_kept` is the most changes that a small sketch holds.

## Memory

A local run on files keeps its sums within `--memory` (600MB), however large the input. The rest goes to a temporary
file, which never changes a result. That file is in the output folder, or the system's temporary folder if the output is
remote. It can grow as large as the rows, at 8 bytes a value, and disappears even if the run is killed.

The process needs up to 1 GB more. Hundreds of features need more still, because each thread holds at least one sketch,
and a fit takes several times that. `plan` prints both sizes. `--memory` does not limit:

- 8 bytes an event, with `--event_id_field`, or with [envelopes](docs/reference/changes.md#envelopes) and no `--upsert`;
- a pilot model for each large window, with `--precise` or `--passes`;
- every window's sketch, with `--direct_running_mode multi_processing`.
"""

from __future__ import annotations

import math
import os
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from sketchfit._base.errors import SketchfitError
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch import loose
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows, Sparse
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part, WindowSum
from transforms import metrics
from transforms.sketch import SketchFn
from transforms.windowing.panes import group_rejected, group_rows

PaneKey = tuple[str | None, int]

_MOST_WAITING = 8 * 2**20  # bytes of rows that may wait, in a pane that is known to be large
_MOST_READ = 32 * 2**20  # bytes of rows that are read back from the file at once
_WORTH_A_CALL = 2048  # rows. Fewer wait for others, because adding to a sketch is much faster for many at once
_TINY = 1024  # bytes. Shorter pieces of rows are joined, since each takes 40 more, which the budget does not count
_MANY_ROWS = 10**7  # the rows of a typical large window, for estimating the size of its sketch
_SLACK = 1.6  # the ratio of a sketch's memory to its `nbytes`, which leaves out padding, its index and room to grow


@dataclass(slots=True)
class PaneSum:
    """What one thread holds for one key's pane: rows that wait, a sketch, and pieces in the spill file."""

    pilots: Sequence[Pilot]
    changes: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    waiting: list[bytes] = field(default_factory=list)
    """Packed rows, in many pieces. One growing buffer for each pane would waste as much memory again."""
    held: int = 0
    """The bytes in `waiting`."""
    sparse: list[Rows] = field(default_factory=list)
    """Whole batches of sparse rows that wait too. Packing would make them far larger."""
    sketch: WindowSum | None = None
    spilt: list[tuple[int, int, bool]] = field(default_factory=list)
    """Each piece's offset and length in the file, and whether it is a sketch rather than rows."""
    used: int = 0
    """The number of the last batch that had rows for this pane."""

    @property
    def nbytes(self) -> int:
        rows = self.held + sum(each.nbytes for each in self.sparse)
        return rows + (int(self.sketch.nbytes * _SLACK) if self.sketch else 0)

    def take_rows(self) -> bytes:
        rows, self.waiting, self.held = b"".join(self.waiting), [], 0
        return rows


class PaneSums:
    """One thread's sums of all keys and panes."""

    def __init__(
        self, shape: Shape, windows: Windows | None, budget: int, folder: str | None, team: Sequence[PaneSums] = ()
    ) -> None:
        """Sets up empty sums. The spill file goes in `folder` or the system's temporary one.

        `team` has the sums of all threads.
        """
        self._team, self._combiner = team, SketchFn(shape)
        self.panes: dict[PaneKey, PaneSum] = {}
        self._shape, self._windows, self._budget, self._folder = shape, windows, budget, folder
        self._row_bytes, self._bytes, self._batches = loose.record_type(shape).itemsize, 0, 0
        self.rows_in_group = math.inf
        """The mean number of rows for each key and pane in the last batch."""
        self._file: IO[bytes] | None = None
        self.lock = threading.Lock()
        self.is_too_small = shape.expected_bytes(_MANY_ROWS) * _SLACK > budget
        """Whether the budget is too small for even one large window's sketch."""

    def add(self, batch: EventBatch, pilots_of: Callable[[str | None, int], Sequence[Pilot] | None]) -> set[int]:
        """Adds a batch's rows to their panes, and returns the start times of those panes.

        `pilots_of` gives the pilots for a key and a pane's start, or None if that pane is to be skipped.
        """
        (order, groups), size, most = group_rows(batch, self._windows), self._row_bytes, self._shape.most_kept
        packed: memoryview | None = None
        self._batches, self.rows_in_group = self._batches + 1, len(batch) / len(groups) if groups else math.inf
        for key, pane_start, start, end in groups:
            if not (pane := self.panes.get((key, pane_start)) or self._begin(key, pane_start, pilots_of)):
                continue
            pane.changes, pane.used = pane.changes + end - start, self._batches
            is_long = order is None and end - start >= _WORTH_A_CALL
            if is_long and (pane.sketch or pane.changes > most):
                self._sketch(pane, batch.rows[start:end])
                continue
            if is_long and len(groups) == 1 and isinstance(batch.rows.values, Sparse):
                pane.sparse.append(batch.rows)  # the budget counts them at their dense size
                self._bytes += batch.rows.nbytes
                continue
            if packed is None:  # once for the batch, after which a group costs only a copy
                records = loose.records_of(batch.rows, self._shape)
                packed = (records if order is None else records.take(order)).view(np.uint8).data
            rows = packed[start * size : end * size]
            if pane.waiting and len(pane.waiting[-1]) < _TINY:
                pane.waiting[-1] += rows
            else:
                pane.waiting.append(rows.tobytes())
            pane.held, self._bytes = pane.held + len(rows), self._bytes + len(rows)
            if pane.held > most * size or (pane.held > _MOST_WAITING and self._is_large(key, pane_start)):
                self._bytes -= pane.held
                self._sketch(pane, loose.unpack(pane.take_rows(), self._shape, borrow=True))
        for (key, pane_start), counts in group_rejected(batch, self._windows).items():
            if pane := self.panes.get((key, pane_start)) or self._begin(key, pane_start, pilots_of):
                pane.rejected.update(counts)
        if self._bytes > self._budget:  # the batch's largest pane stays, as it would be rebuilt at once if spilt
            busy = [pane for group in groups if (pane := self.panes.get((group.key, group.pane_start)))]
            spared = max(busy, key=lambda pane: pane.nbytes, default=PaneSum(()))
            if self._bytes - spared.nbytes > self._budget:
                self._spill(spared)
        return {group.pane_start for group in groups}

    def read(self, key: str | None, pane_start: int, keep: bool = False) -> Iterator[Sketch | Part]:
        """The parts and sketches that add up to a pane's sum. To read it a second time, pass `keep` the first time.

        Any thread may call this, once nothing more is added.
        """
        if not (pane := self.panes.get((key, pane_start))):
            return
        sketch, sparse, packed = pane.sketch, pane.sparse, bytearray().join(pane.waiting)
        if keep:
            sketch = sketch and sketch.copy()
        elif not self._windows or self._windows.slide == self._windows.size:  # no other window will ask
            pane.waiting, pane.sparse, pane.sketch = [], [], None
        yield from filter(None, [sketch])
        yield Part(Sketch.from_packed(self._shape, packed), Counts(pane.changes, 0, pane.rejected), pilots=pane.pilots)
        yield from map(Part, sparse)
        packed = bytearray()
        for offset, length, is_sketch in pane.spilt:
            with self.lock, self._opened() as file:
                file.seek(offset)
                data = file.read(length)
            if is_sketch:
                yield Sketch.from_wire(data)
                continue
            packed += data
            if len(packed) > min(self._shape.most_kept * self._row_bytes, _MOST_READ):
                yield Sketch.from_packed(self._shape, packed)
                packed = bytearray()
        if packed:
            yield Sketch.from_packed(self._shape, packed)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _begin(
        self, key: str | None, start: int, pilots_of: Callable[[str | None, int], Sequence[Pilot] | None]
    ) -> PaneSum | None:
        """Starts the sum of a new pane, or returns None if this pass over the input skips the pane."""
        pilots = pilots_of(key, start)
        return None if pilots is None else self.panes.setdefault((key, start), PaneSum(pilots))

    def _is_large(self, key: str | None, pane_start: int) -> bool:
        """Whether a pane has more rows, over all threads, than a sketch keeps as rows."""
        panes = (sums.panes.get((key, pane_start)) for sums in self._team)
        return sum(pane.changes for pane in panes if pane) > self._shape.most_kept

    def _sketch(self, pane: PaneSum, rows: Rows) -> None:
        """Adds these rows, and any sparse ones that wait, to a pane's sketch. It makes the sketch if there is none."""
        before = pane.nbytes
        if pane.sketch is None:
            pane.sketch = self._combiner.create_accumulator()
            pane.sketch.follow(pane.pilots)
            pane.sketch.outgrow()
        for each in (*pane.sparse, rows):
            self._combiner.add_input(pane.sketch, Part(each))  # without counts, since `pane.changes` has them
        pane.sparse = []
        self._bytes += pane.nbytes - before

    def _spill(self, spared: PaneSum) -> None:
        """Writes panes to the spill file until a quarter of the budget is free, leaving the `spared` one in memory.

        The panes that have gone longest without rows go first, and among those the largest.
        """
        held = [pane for pane in self.panes.values() if pane.nbytes and pane is not spared]
        for pane in sorted(held, key=lambda pane: (pane.used, -pane.nbytes)):
            if self._bytes - spared.nbytes <= self._budget * 3 // 4:
                break
            self._bytes -= pane.nbytes
            pane.waiting += [loose.pack(rows, self._shape) for rows in pane.sparse]
            for data, is_sketch in ((pane.take_rows(), False), (pane.sketch.to_wire() if pane.sketch else b"", True)):
                if data:
                    with self._opened() as file:
                        pane.spilt.append((file.tell(), file.write(data), is_sketch))
                    metrics.SPILT.inc(len(data))
            pane.sparse, pane.sketch = [], None

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        """The spill file, which is made on first use. It has no name, so it is gone however the process ends."""
        try:
            if self._file is None:
                os.makedirs(self._folder or tempfile.gettempdir(), exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            yield self._file
        except OSError as error:
            where = self._folder or tempfile.gettempdir()
            raise SketchfitError(f"cannot keep partial sums in {where}: {error.strerror}; or raise --memory") from None
