"""Disk storage for the keys of Beam state that have no timer left, such as expired windows, thousands to a file.

A key here is a step's name with one key of that step's state. An expired window can no longer be amended, and keeps
only a small marker, which stops it from being opened again. Memory holds a hash of each key, so a new key is recognised
without reading the disk. The files are in `.retained/`, and are stored through its index, `ShelfIndex`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import msgspec
import numpy as np
from numpy.typing import NDArray

from pipeline.local.index import FOREVER, Key, ShelfIndex

Cells = dict[str, list[bytes]]
"""One key's encoded values, by the name of their Beam state."""

_KIND = "archive"
_KEYS_IN_A_FILE = 4096


class _ArchiveFile(msgspec.Struct, array_like=True):
    hashes: bytes
    keys: msgspec.Raw
    """The list of each key and its cells, which is decoded only when one is asked for."""


class Archive:
    """A map on disk from a step's key to its encoded state."""

    def __init__(self, index: ShelfIndex, hash_of: Callable[[Key], int]) -> None:
        """Opens the archive. `hash_of` gives 64 bits for a key, which must be the same in every run."""
        self._index, self._hash_of = index, hash_of
        self._full = max(sum(kind == _KIND for kind, _ in index.entries) - 1, 0)
        """How many files are full. That is also the number of the file that is being filled."""
        self._last = self._read(self._full) if _name_of(self._full) in index.entries else {}
        """The keys of the file that is being filled, with their hashes. They overrule those of earlier files."""
        self._hashes, self._files = np.zeros(0, np.uint64), np.zeros(0, np.int32)
        """The sorted hashes of the keys in the full files, and the number of the file that holds each."""
        self._index_hashes({number: np.frombuffer(self._file(number).hashes, "<u8") for number in range(self._full)})

    def get(self, key: Key) -> Cells | None:
        if key in self._last:
            return self._last[key][1]
        if not self._full:
            return None
        wanted = np.uint64(self._hash_of(key))
        numbers = self._files[self._hashes.searchsorted(wanted) : self._hashes.searchsorted(wanted, "right")]
        found = (self._read(number).get(key) for number in reversed(numbers.tolist()))
        return next((each[1] for each in found if each), None)

    def put(self, cells_by_key: Mapping[Key, Cells]) -> None:
        """Stores each key's cells in place of its earlier ones. Empty cells clear a key."""
        for key, cells in cells_by_key.items():
            if len(self._last) >= _KEYS_IN_A_FILE:
                self._index_hashes({self._full: self._write_last()})
                self._full, self._last = self._full + 1, {}
            self._last[key] = self._hash_of(key), cells
        if cells_by_key:
            self._write_last()

    def beyond(self, hashes: NDArray[np.uint64]) -> Iterator[tuple[Key, Cells]]:
        """Yields each archived key, with its state, unless its hash is among `hashes`."""
        lacking = ~np.isin(self._hashes, hashes)
        for number in [*np.unique(self._files[lacking]).tolist(), self._full]:
            own = self._read(number) if number < self._full else self._last
            is_known = np.isin(np.array([each for each, _ in own.values()], np.uint64), hashes)
            for (key, (each, cells)), known in zip(own.items(), is_known.tolist(), strict=True):
                if not known and (number == self._full or (key not in self._last and self._is_newest(each, number))):
                    yield key, cells

    def _is_newest(self, hashed: int, number: int) -> bool:
        """Whether the file with this number is the last full one that holds the hash."""
        return bool(self._files[self._hashes.searchsorted(np.uint64(hashed), "right") - 1] == number)

    def _index_hashes(self, hashes_by_file: Mapping[int, NDArray[np.uint64]]) -> None:
        """Adds files to the sorted table of hashes. Of equal hashes, the later file's comes last."""
        hashes = np.concatenate([self._hashes, *hashes_by_file.values()])
        numbers = (np.full(len(own), number, np.int32) for number, own in hashes_by_file.items())
        order = hashes.argsort(kind="stable")
        self._hashes, self._files = hashes[order], np.concatenate([self._files, *numbers])[order]

    def _write_last(self) -> NDArray[np.uint64]:
        """Writes the file that is being filled, and returns its keys' hashes."""
        hashes = np.array([each for each, _ in self._last.values()], "<u8")
        keys = msgspec.msgpack.encode([(key, cells) for key, (_, cells) in self._last.items()])
        data = msgspec.msgpack.encode(_ArchiveFile(hashes.tobytes(), msgspec.Raw(keys)))
        # The time `FOREVER` keeps the file from being deleted after `--retain`.
        self._index.put(_name_of(self._full), self._index.write(_KIND, data)._replace(written=FOREVER))
        return hashes

    def _file(self, number: int) -> _ArchiveFile:
        return msgspec.msgpack.decode(self._index.read(self._index.entries[_name_of(number)]), type=_ArchiveFile)

    def _read(self, number: int) -> dict[Key, tuple[int, Cells]]:
        """The keys in the file with this number, each with its hash and its cells."""
        file = self._file(number)
        keys = msgspec.msgpack.decode(file.keys, type=list[tuple[Key, Cells]])
        hashes = np.frombuffer(file.hashes, "<u8")
        return {key: (each, cells) for (key, cells), each in zip(keys, hashes.tolist(), strict=True)}


def _name_of(number: int) -> Key:
    """The key under which the index lists the archive's file with this number."""
    return _KIND, str(number).encode()
