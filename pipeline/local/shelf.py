"""Where a key's state rests on disk, out of memory and out of the checkpoint, until the key is next used.

A key is awake while its step's state has a mark for it, and its file counts only while it is not. A file is written
only with what a finished checkpoint holds, and the key falls asleep only after that. So whichever checkpoint a run
resumes from, it finds each key as it was then: in the checkpoint or, failing that, in its file.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from apache_beam.transforms.userstate import TimerSpec

from pipeline.local.slots import read_slots, write_slots
from pipeline.local.state import ON_SHELF, Slot, StepState
from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._snapshots.layout import RETAINED
from transforms import metrics
from transforms.streaming import retention

Key = tuple[str, bytes]
"""A step's name, and one of its keys."""

RETENTION = TimerSpec.prefix + retention.TIMER
"""A step that has this timer keeps its keys here."""

_AWAKE = ""  # the mark's name
_LARGE = 4096  # bytes of a cell that stays in its file until it is read
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1_000_000, 600_000_000  # between two sweeps
_CODEC = "snappy"  # faster than zstandard, and on a sketch nearly as good
_WOKEN_AT_ONCE = 200


class Shelf:
    def __init__(self, output: str, name: str, states: dict[str, StepState], retain: int | None) -> None:
        self._files, self._folder = Folder(output, durable=True), f"{RETAINED}/{name}"
        self._states, self._retain = states, retain
        self._writer = ThreadPoolExecutor(1)  # compressing and syncing go on beside the stream
        self._writing: Future[int] | None = None
        self._leaving: dict[Key, StepState] = {}
        self._bytes, self._next_sweep = 0, 0

    def wake(self, step: str, key: bytes) -> None:
        """To be called before each use of a key."""
        self._leaving.pop((step, key), None)
        if (key, _AWAKE) not in (state := self._states[step]).cells:
            if stored := self._read(step, key):
                state.timers |= stored.timers
                for slot, values in stored.cells.items():
                    state.cells[slot] = ON_SHELF if sum(map(len, values)) > _LARGE else values
            state.cells[key, _AWAKE] = [b""]

    def fetch(self, step: str, slot: Slot) -> list[bytes]:
        """A large cell of a key that is awake."""
        if (stored := self._read(step, slot[0])) is None or slot not in stored.cells:
            path = self._files.path(self._name(step, slot[0]))
            raise SketchfitError(f"{path} is gone: restore it with its checkpoint, or start again with --overwrite")
        return stored.cells[slot]

    def start_clearing(self) -> None:
        """To be called just after a checkpoint. Writes the keys that wait for nothing but the end of retention."""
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
            self._writing = self._writer.submit(self._write_all, dict(self._leaving))

    def finish_clearing(self) -> None:
        """To be called just before a checkpoint. The keys that were written, and not used since, fall asleep."""
        if self._writing:
            self._set_bytes(self._bytes + self._writing.result())
            for (step, key), own in self._leaving.items():
                state = self._states[step]
                for slot in (*own.cells, (key, _AWAKE)):
                    del state.cells[slot]
                for slot in own.timers:
                    del state.timers[slot]
            self._writing, self._leaving = None, {}

    @property
    def is_clearing(self) -> bool:
        return self._writing is not None

    def overdue(self, present: int) -> Iterator[Key]:
        """Now and then, the sleeping keys whose files are older than the retention. Other runs' are deleted."""
        if self._retain is None or present < self._next_sweep or self._writing:
            return
        stamps = self._files.listing(RETAINED)
        self._set_bytes(sum(stamp.size for stamp in stamps.values()))
        old = {name for name, stamp in stamps.items() if stamp.written + self._retain <= present}
        self._files.delete(foreign := {name for name in old if not name.startswith(f"{self._folder}/")})
        awake = {
            self._name(step, key) for step, state in self._states.items() for key, name in state.cells if name == _AWAKE
        }
        names = sorted(old - foreign - awake)
        pause = min(max(self._retain // 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._next_sweep = present + pause * (len(names) <= _WOKEN_AT_ONCE)
        for name in names[:_WOKEN_AT_ONCE]:
            for step, stored in read_slots(self._files, name)[0].items():
                yield step, next(iter(stored.cells))[0]

    def close(self) -> None:
        self._writer.shutdown()

    def _write_all(self, leaving: dict[Key, StepState]) -> int:
        """Returns by how many bytes the shelf has grown."""
        growth = 0
        for (step, key), own in leaving.items():
            name = self._name(step, key)
            growth -= (before := self._files.size(name)) or 0
            if own.cells:
                cells = {slot: values or self.fetch(step, slot) for slot, values in own.cells.items()}
                growth += write_slots(self._files, name, {step: StepState(cells, own.timers)}, _CODEC)
            elif before is not None:
                self._files.delete([name], keep_folders=True)
        return growth

    def _read(self, step: str, key: bytes) -> StepState | None:
        return read_slots(self._files, name)[0][step] if self._files.exists(name := self._name(step, key)) else None

    def _name(self, step: str, key: bytes) -> str:
        return f"{self._folder}/{step}-{hashlib.sha256(key).hexdigest()[:32]}"

    def _set_bytes(self, count: int) -> None:
        self._bytes = count
        metrics.RETAINED_BYTES.set(count)
