"""The shelf: keeps idle keys' state on disk in `.retained/`, out of memory and out of the checkpoint.

A key is one key of a Beam step's state, such as a closed window, and a cell is one of its Beam states. A key is awake
while it is in memory, which an extra cell marks. Its large cells stay in its file until they are read. Clearing is the
move back to disk: a key that has no timer but that of `--retain` is written to a new file in the background, and is
then asleep. If it has only a few bytes and no timer at all, it goes into the archive, which has many keys to a file.

`--retain` is how long a closed window's state is kept after its last change, so that late events can amend it.
"""

from __future__ import annotations

import io
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from apache_beam.coders import VarIntCoder
from apache_beam.transforms.userstate import TimerSpec

from pipeline.local.archive import Archive, Cells
from pipeline.local.index import FOREVER, Entry, Key, ShelfIndex
from pipeline.local.slots import decode_slots, write_slots
from pipeline.local.state import ON_SHELF, Slot, StepState
from sketchfit._base.integrity import GONE, BrokenState
from sketchfit._snapshots.layout import RETAINED
from transforms import metrics, stateful

RETENTION = TimerSpec.prefix + stateful.RETENTION
"""The name of the timer that fires when `--retain` is over. Only a step that has it keeps its keys on the shelf."""

_AWAKE = ""  # the name of the cell that marks a key as being in memory
_LARGE_CELL_BYTES = 4096  # a larger cell stays in its file until it is read
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1_000_000, 600_000_000  # microseconds between two searches for expired keys
_CODEC = "snappy"  # faster than zstandard, and on a sketch nearly as good
_USUALLY_EXPIRED, _MOST_EXPIRED = 200, 5000  # how many keys may expire in one bundle: usually, and at most
_ALWAYS_WRITTEN = 100  # a checkpoint waits for this many keys' files, and leaves the others for later


class Shelf:
    """Moves idle keys' state to disk in the background, and loads it again when they are used."""

    def __init__(self, index: ShelfIndex, archive: Archive, states: dict[str, StepState], retain: int | None) -> None:
        self._index, self._archive, self._states, self._retain = index, archive, states, retain
        self._writer = ThreadPoolExecutor(1)  # compressing and syncing go on beside the stream
        self._writing: Future[dict[Key, Entry | Cells]] | None = None
        self._hurry = threading.Event()
        """Set when a checkpoint is waiting for the background writer."""
        self._leaving: dict[Key, StepState] = {}
        """A copy of the state of each key that is being written. A key that is used meanwhile is taken out."""
        self._overdue: list[Key] = []
        self._next_sweep, self._is_check_due = 0, False
        self._newly_asleep = 0
        """How many keys went to disk since `overdue` last ran. It returns that many more next time, to keep up."""
        for step, state in states.items():
            for (key, _), values in state.cells.items():
                if values == ON_SHELF and (step, key) not in index.entries:
                    raise BrokenState.at(f"a file of {RETAINED}/", GONE)
        metrics.RETAINED_BYTES.set(index.disk)

    def wake(self, step: str, key: bytes) -> None:
        """Loads a key's state into memory, unless it is there. Call it before each use of a key."""
        self._leaving.pop((step, key), None)
        if (key, _AWAKE) not in (state := self._states[step]).cells:
            if (step, key) in self._index.entries:
                state.timers |= (stored := self._read(step, key)).timers
                for slot, values in stored.cells.items():
                    state.cells[slot] = ON_SHELF if sum(map(len, values)) > _LARGE_CELL_BYTES else values
            else:
                state.cells |= {(key, name): [*own] for name, own in (self._archive.get((step, key)) or {}).items()}
            state.cells[key, _AWAKE] = [b""]

    def has(self, step: str, key: bytes) -> bool:
        """Whether a key has any state: in memory, in a file of its own or in the archive."""
        is_here = (key, _AWAKE) in self._states[step].cells or (step, key) in self._index.entries
        return is_here or bool(self._archive.get((step, key)))

    def fetch(self, step: str, slot: Slot) -> list[bytes]:
        """Reads a large cell, which `wake` has left in the key's file."""
        return self._read(step, slot[0]).cells[slot]

    def start_clearing(self) -> None:
        """Starts saving the keys that have no timer but that of `--retain`. Call it just after a checkpoint."""
        for step, state in self._states.items():
            busy = {key for key, name in state.timers if name != RETENTION}
            idle = {key: StepState() for key, name in state.cells if name == _AWAKE and key not in busy}
            for slot, values in state.cells.items():
                if slot[0] in idle and slot[1] != _AWAKE:
                    idle[slot[0]].cells[slot] = list(values)
            for slot, time in state.timers.items():
                if slot[0] in idle:
                    idle[slot[0]].timers[slot] = time
            self._leaving |= {(step, key): own for key, own in idle.items()}
        if self._leaving:
            self._hurry.clear()
            self._writing = self._writer.submit(self._write_all, dict(self._leaving))

    def finish_clearing(self) -> None:
        """Drops from memory the keys that were written and not used since. Call it just before a checkpoint."""
        self._hurry.set()
        archived: dict[Key, Cells] = {}
        for (step, key), stored in (written := self._writing.result() if self._writing else {}).items():
            own = self._leaving.get((step, key))
            if isinstance(stored, Entry):
                self._index.put((step, key), stored)
            elif own:
                self._index.put((step, key), None)
                if stored != (self._archive.get((step, key)) or {}):
                    archived[step, key] = stored
            if own:
                for slot in (*own.cells, (key, _AWAKE)):
                    del self._states[step].cells[slot]
                for slot in own.timers:
                    del self._states[step].timers[slot]
        self._archive.put(archived)
        self._writing, self._leaving, self._newly_asleep = None, {}, self._newly_asleep + len(written)
        if self._is_check_due:  # `overdue` put off its check for missing files until no file was being written
            self._index.require_whole()
            self._is_check_due = False
        # Drop the file of each key that is wholly in memory, or rows that were deleted since would stay on disk.
        for step, state in self._states.items():
            unread = {key for (key, _), values in state.cells.items() if values == ON_SHELF}
            for key in [key for key, name in state.cells if name == _AWAKE and key not in unread]:
                self._index.put((step, key), None)
        if written:
            metrics.RETAINED_BYTES.set(self._index.disk)

    @property
    def is_clearing(self) -> bool:
        return self._writing is not None

    def overdue(self, present: int) -> Iterator[Key]:
        """The next batch of keys on disk whose last change is older than `--retain`. `present` is the wall clock."""
        if self._retain is not None and present >= self._next_sweep and not self._overdue:
            if not self._writing:
                self._index.require_whole()
            self._is_check_due, entries = bool(self._writing), self._index.entries.items()
            self._overdue = [
                key for key, entry in entries if entry.written + self._retain <= present and key[0] in self._states
            ]
            self._next_sweep = present + min(max(self._retain // 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        count, self._newly_asleep = min(_USUALLY_EXPIRED + self._newly_asleep, _MOST_EXPIRED), 0
        some, self._overdue = self._overdue[:count], self._overdue[count:]
        return ((step, key) for step, key in some if (key, _AWAKE) not in self._states[step].cells)

    def close(self) -> None:
        self._hurry.set()
        self._writer.shutdown()

    def _write_all(self, leaving: dict[Key, StepState]) -> dict[Key, Entry | Cells]:
        """Writes idle keys' files in the background. Returns each key's file, or its cells if it is to be archived."""
        written: dict[Key, Entry | Cells] = {}
        files = 0
        for (step, key), own in leaving.items():
            if not own.timers and all(0 < sum(map(len, values)) <= _LARGE_CELL_BYTES for values in own.cells.values()):
                written[step, key] = {name: values for (_, name), values in own.cells.items()}
            elif (files := files + 1) <= _ALWAYS_WRITTEN or not self._hurry.is_set():
                cells = {slot: values or self.fetch(step, slot) for slot, values in own.cells.items()}
                write_slots(file := io.BytesIO(), {step: StepState(cells, own.timers)}, _CODEC)
                entry = self._index.write(step, file.getvalue())
                oldest = cells.get((key, stateful.OLDEST_CHANGE))
                since = VarIntCoder().decode(oldest[0]) if oldest else entry.written
                written[step, key] = entry._replace(written=since if own.timers else FOREVER)
        return written

    def _read(self, step: str, key: bytes) -> StepState:
        entry = self._index.entries[step, key]
        return decode_slots(self._index.read(entry), entry.name)[0][step]
