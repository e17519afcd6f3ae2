"""Stores event ids in a Beam step's state, so that duplicates can be recognised. A run is a sorted array of ids.

A batch appends a small run. Small runs are merged until they are large enough to seal, which moves them to state that
is rewritten only when ids are forgotten. On a cluster, reading state is a slow call to the runner, so a worker caches
the sealed runs that it has read, and a token in the state tells whether they are still the same.
"""

from __future__ import annotations

import secrets
import struct
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from transforms.windowing import pieces
from transforms.windowing.duplicates import Ids, merge_runs

Run = tuple[int, Ids]
"""The watermark at which some ids may be forgotten, and those ids in sorted order."""

_MOST_UNMERGED = 16  # small runs are merged once they outnumber their distinct expiry times by more than this
_WORTH_SEALING = 2**16  # ids
_MOST_REMEMBERED = 2**26  # ids, in a worker's memory

_LOCK = threading.Lock()
_REMEMBERED: OrderedDict[int, list[Run]] = OrderedDict()
"""This worker's cache of sealed runs, by their token. The least recently used come first."""


class _RunCoder(beam.coders.Coder):
    def encode(self, run: Run) -> bytes:
        return struct.pack("<q", run[0]) + run[1].astype("<u8", copy=False).tobytes()

    def decode(self, encoded: bytes) -> Run:
        return struct.unpack_from("<q", encoded)[0], np.frombuffer(encoded, "<u8", offset=8)


class IdStore:
    """The event ids that one key of a step has seen, each with the watermark at which it may be forgotten."""

    STATE: ClassVar = {
        "fresh": BagStateSpec("runs", _RunCoder()),  # release 0.1 kept all runs here
        "sealed": BagStateSpec("sealed", _RunCoder()),
        "token": ReadModifyWriteStateSpec("token", beam.coders.VarIntCoder()),
    }

    def __init__(self, state: Any, local: bool) -> None:
        self._state, self._local = state, local
        self._fresh, self._token = list[Run](state.fresh.read()), state.token.read()
        with _LOCK:
            known = _REMEMBERED.pop(self._token, None)
        self._sealed = known or (list[Run](state.sealed.read()) if self._token else [])
        self._remember()

    @property
    def runs(self) -> list[Run]:
        return self._sealed + self._fresh

    def add(self, runs: Iterable[Run]) -> None:
        for run in _cut(runs):
            self._state.fresh.add(run)
            self._fresh.append(run)
        if len(self._fresh) > len(expiries := {expiry for expiry, _ in self._fresh}) + _MOST_UNMERGED:
            merged = [(expiry, merge_runs([ids for at, ids in self._fresh if at == expiry])) for expiry in expiries]
            self._replace_fresh(run for run in merged if len(run[1]) < _WORTH_SEALING)
            self._seal([run for run in merged if len(run[1]) >= _WORTH_SEALING])

    def forget(self, until: float) -> None:
        """Drops the ids that may be forgotten at the watermark `until`."""
        self._replace_fresh([run for run in self._fresh if run[0] > until])
        if len(kept := [run for run in self._sealed if run[0] > until]) < len(self._sealed):
            self._state.sealed.clear()
            self._state.token.clear()
            self._sealed = []
            self._seal(kept)

    def _replace_fresh(self, runs: Iterable[Run]) -> None:
        self._fresh = list(_cut(runs))
        self._state.fresh.clear()
        for run in self._fresh:
            self._state.fresh.add(run)

    def _seal(self, runs: list[Run]) -> None:
        if runs:
            for run in (sealed := list(_cut(runs))):
                self._state.sealed.add(run)
            with _LOCK:
                _REMEMBERED.pop(self._token, None)
            self._sealed, self._token = self._sealed + sealed, secrets.randbits(62) + 1
            self._state.token.write(self._token)
            self._remember()

    def _remember(self) -> None:
        """On a cluster, caches the sealed runs, and evicts the least recently used ones if the cache is too large."""
        if self._sealed and not self._local:
            with _LOCK:
                _REMEMBERED[self._token] = self._sealed
                held = sum(len(ids) for runs in _REMEMBERED.values() for _, ids in runs)
                while held > _MOST_REMEMBERED and len(_REMEMBERED) > 1:
                    held -= sum(len(ids) for _, ids in _REMEMBERED.popitem(last=False)[1])


def _cut(runs: Iterable[Run]) -> Iterator[Run]:
    """Cuts runs into pieces that are small enough for one value of state."""
    step = pieces.MOST_BYTES // 8
    return ((expiry, ids[start : start + step]) for expiry, ids in runs for start in range(0, len(ids), step))
