"""Stores each id's last row for `--upsert` on a cluster.

A share is one group of ids, which the text for users calls a group. A version is one state of a row, or its removal,
and a run is a sorted batch of versions. A runner's state can only be read whole, and each read is a slow call. So a
share's state is a log of runs, which the worker reads only if its own copy is out of date.

## Upserts

With `--upsert`, the ids are divided into groups, and each group's rows are a log in the runner's state. A worker looks
rows up in a copy in its temporary folder, which it rebuilds after a start, a retry or a move of the group. If the
metric `upsert_rows_copied` keeps growing, as it may on Dataflow, groups are moving between processes, which slows the
job. A log is rewritten once it is twice the size of its copy, and the state can take three times the size of the rows.

There are 32 groups, or `--fanout` if that is more, and no more slots (parallel workers) than that can look up rows. A
log of over 256 MB slows RocksDB down, so set `--fanout` to at least one for every million ids, if rows have ten
features. The number of groups is fixed when a job first starts, and recorded in the output folder. So resume a
savepoint with the `--output` of the job that made it.
"""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import apache_beam as beam
import msgspec
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from sketchfit._base.errors import SketchfitError
from sketchfit._changes.upsert.disk import DiskStore
from sketchfit._changes.upsert.versions import Run, Versions, merged
from transforms import metrics
from transforms.releases import row_shares_of_0_2
from transforms.windowing import pieces

_ROWS_A_RUN = 100  # reading a run back has a fixed cost, about that of reading this many rows
_LEAST_WASTE = 2000  # rows that a rewrite must save at least, so that a small log is not rewritten all the time
_ABANDONED_SECONDS = 3600  # a copy that has not been used for this long is deleted
# A bag is Beam's append-only state. RocksDB keeps rewriting the whole of a bag that grows, so a log fills 32 bags of
# 8 MB, one after another. The last has no limit.
_BAGS, _BAG_BYTES = ["runs", *(f"runs_{number}" for number in range(1, 32))], 2**23


class _LogHead(msgspec.Struct):
    """The small record that describes a share's log, and is read on every call."""

    shares: int
    """How many shares the job that wrote the log had."""
    version: str = ""
    """A token that is new with every change."""
    cost: int = 0
    """The cost of reading the log: its rows, plus `_ROWS_A_RUN` for each run."""
    size: int = 0
    """The log's size in bytes."""

    @property
    def last_bag(self) -> int:
        """The index in `_BAGS` of the bag that the log is now filling."""
        return min(self.size // _BAG_BYTES, len(_BAGS) - 1)


@dataclass
class _Copy:
    """A worker's copy of one share's rows, with the token of the log that it matches."""

    version: str
    store: DiskStore
    used: float = field(default_factory=time.monotonic)


_COPIES: dict[tuple[str, int], _Copy] = {}
"""This worker's copies, by output folder and share.

A thread takes a copy out while it works on it, so that one which fails half-way is not used again.
"""


class LoggedRows:
    """One share's rows: a log in the runner's state, and this worker's copy on disk."""

    STATE: ClassVar = {
        **{name: BagStateSpec(name, beam.coders.BytesCoder()) for name in _BAGS},
        "head": ReadModifyWriteStateSpec("head", beam.coders.BytesCoder()),
    }

    def __init__(self, state: Any, output: str, share: int, shares: int) -> None:
        """Opens share number `share` of `shares`, and rebuilds this worker's copy if it does not match the log."""
        self._state, self._name, self._has_changed = state, (output, share), False
        stored, copy = state.head.read(), _COPIES.pop(self._name, None)
        self._head = msgspec.json.decode(stored, type=_LogHead) if stored else _LogHead(shares)
        if copy and copy.version == self._head.version and self._head.shares == shares:
            self._store = copy.store
            return
        self._store, self._head.cost, self._has_changed = DiskStore(_scratch(), shares=shares), 0, not stored
        written = self._head.size
        for run in map(Versions.decode, self._read_log()):
            self._keep(run)
            metrics.ROWS_COPIED.inc(len(run))
        if stored and self._head.size != written:
            raise SketchfitError(
                f"the runner's state has {self._head.size:,} bytes of the rows of --upsert in group {share}, where "
                f"{written:,} were written: resume from an earlier savepoint, or start the job again without one"
            )
        if shares != (self._head.shares if stored else row_shares_of_0_2(bool(self._head.cost), shares)):
            raise SketchfitError(
                f"this job's state is not from the last job that wrote to {output}, and has the rows of --upsert in "
                "another number of groups: resume it with the output folder that it had, or with a copy of that "
                "folder from the same time"
            )

    @property
    def runs(self) -> Sequence[Run]:
        return self._store.runs

    def add(self, run: Versions) -> None:
        self._keep(run)
        self._log(run)

    @property
    def is_wasteful(self) -> bool:
        """Whether the log has grown to about twice the size of the copy, so that it is worth rewriting."""
        return self._head.cost > 2 * sum(len(run.ids) for run in self.runs) + _LEAST_WASTE

    def rewrite(self) -> None:
        """Leaves only each id's last version in the log."""
        for name in _BAGS[: self._head.last_bag + 1]:
            getattr(self._state, name).clear()
        self._head.cost = self._head.size = 0
        for run in merged(self.runs):
            self._head.cost += len(run) + _ROWS_A_RUN
            self._log(run)

    def close(self) -> None:
        """Stores the log's head, and keeps the copy for the next call."""
        if self._has_changed:
            self._head.version = os.urandom(8).hex()
            self._state.head.write(msgspec.json.encode(self._head))
        _COPIES[self._name] = copy = _Copy(self._head.version, self._store)
        for name, oldest in list(_COPIES.items())[:1]:
            if copy.used - oldest.used > _ABANDONED_SECONDS:  # its share has moved to another worker
                _COPIES.pop(name, None)

    def _keep(self, run: Versions) -> None:
        """Adds a run to the copy."""
        self._store.add(run)
        self._head.cost += len(run) + _ROWS_A_RUN

    def _log(self, run: Versions) -> None:
        """Appends a run to the log in the runner's state."""
        self._has_changed = True
        for piece in encoded_pieces(run):
            getattr(self._state, _BAGS[self._head.last_bag]).add(piece)
            self._head.size += len(piece)

    def _read_log(self) -> Iterator[bytes]:
        """Yields the log's encoded runs, and counts its size afresh. It stops after the first bag that is not full."""
        self._head.size = 0
        for number, name in enumerate(_BAGS):
            for piece in getattr(self._state, name).read() if number == self._head.last_bag else ():
                self._head.size += len(piece)
                yield piece


def encoded_pieces(versions: Versions) -> Iterator[bytes]:
    """Encodes versions in pieces that are small enough for a shuffle or a value of state."""
    versions = versions.with_own_keys()
    step = max(pieces.MOST_BYTES // 2 // (versions.records.itemsize + max(map(len, versions.keys), default=0)), 1)
    return (versions[start : start + step].encode() for start in range(0, len(versions), step))


@cache
def _scratch() -> Path:
    """Returns the folder for the copies. It also raises the limit on open files, as every share keeps a few open."""
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    return Path(tempfile.gettempdir())
