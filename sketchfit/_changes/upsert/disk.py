"""Stores the latest version (state) of each row for `--upsert`, in sorted files on one machine.

Ids are hashes, so a B-tree such as SQLite's would write a whole page for each event, and take only 30,000 events a
second. This is a log-structured merge tree instead. Each file is a run: versions that are sorted by id, written once
and never changed. So a checkpoint only has to list the files. The list has each file's checksum, which is checked when
the file is opened and before it is merged. A file holds a record of fixed length for each version, then their ids again
for searching, then the texts of the models' keys that the records refer to by number, and then a trailer.
"""

from __future__ import annotations

import os
import shutil
import struct
import uuid
import weakref
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import SketchfitError
from sketchfit._base.integrity import CHANGED, GONE, BrokenState, ChecksumWriter, checksum_of
from sketchfit._base.syncing import sync_folder
from sketchfit._changes.upsert.releases import EARLIER_FILES
from sketchfit._changes.upsert.stamps import LEAST_DEPTH
from sketchfit._changes.upsert.version_kinds import PARTIAL
from sketchfit._changes.upsert.versions import Run, Versions, joined, merged, record_type, sizes_of, widest
from sketchfit._sketch.rows import INSERT

_TRAILER = struct.Struct("<QII8s")  # the number of records, the two arguments of their `record_type`, and `_MAGIC`
_MAGIC = b"sfrows03"
_MOST_IN_MEMORY = 2**25  # bytes
_READ_AT_ONCE = 256  # records
_BYTES_PER_CALL = 2**14  # copying this many bytes takes about as long as one system call
_RATIO = 3
"""The size ratio between runs. A run is merged into the one before it, unless that is this many times as large."""


class RunFile:
    """One sorted run of versions in a file, which is never changed."""

    def __init__(self, path: Path, checksum: int | None = None, is_new: bool = False) -> None:
        """Opens a file, and verifies it unless it `is_new`. `checksum` is None if an older release did not list one."""
        self.path, self._file = path, path.open("rb", buffering=0)
        weakref.finalize(self, self._file.close)
        self.checksum = self._found_checksum() if checksum is None else checksum
        self.is_clean = is_new or checksum is not None
        """Whether the records of deleted rows are known to have had their values zeroed."""
        self._written = path.stat().st_mtime_ns
        if checksum is not None and not is_new:
            self.require_whole()
        self.size = self._file.seek(0, os.SEEK_END)
        count, width, depth, magic = _TRAILER.unpack(self._read(self.size - _TRAILER.size, _TRAILER.size))
        if magic != _MAGIC and magic not in EARLIER_FILES:
            raise ValueError("it is cut short, or from a newer sketchfit")
        self._earlier, self._type = EARLIER_FILES.get(magic), record_type(width, depth or LEAST_DEPTH)
        self.dtype = self._earlier.stored_type(self._type) if self._earlier else self._type
        self.ids: Any = np.memmap(path, "<u8", "r", count * self.dtype.itemsize, count).view(np.ndarray)
        start = count * (self.dtype.itemsize + 8)
        self.keys: list[str] = msgspec.json.decode(self._read(start, self.size - _TRAILER.size - start))

    @staticmethod
    def write(path: Path, runs: Sequence[Run], durable: bool) -> RunFile:
        """Merges runs into a new file, and opens it."""
        codes: dict[str, int] = {}
        with path.open("wb") as plain, TemporaryFile(dir=path.parent) as ids:
            file: Any = ChecksumWriter(plain)
            for piece in map(Versions.with_own_keys, merged(runs)):
                piece.records["values"][~np.isin(piece.records["sign"], (INSERT, PARTIAL))] = 0
                own_codes = np.array([codes.setdefault(key, len(codes)) for key in piece.keys], np.int32)
                piece.records["key"] = own_codes[piece.records["key"]]
                file.write(piece.records.view(np.uint8).data)
                ids.write(piece.ids.tobytes())
            count = ids.tell() // 8
            ids.seek(0)
            shutil.copyfileobj(ids, file)
            file.write(msgspec.json.encode(list(codes)) + _TRAILER.pack(count, *sizes_of(widest(runs)), _MAGIC))
            file.flush()
            if durable:
                os.fsync(plain.fileno())
        return RunFile(path, file.checksum, is_new=True)

    @property
    def listed(self) -> str:
        """The file's entry in a checkpoint: its name and its checksum."""
        return f"{self.path.name}:{self.checksum}"

    def require_whole(self, unless_untouched: bool = False) -> None:
        """Raises `BrokenState` if the file is missing or damaged.

        With `unless_untouched`, the checksum is only verified if the modification time has changed.
        """
        if not self.path.exists():
            raise BrokenState.at(str(self.path), GONE)
        if unless_untouched and self.path.stat().st_mtime_ns == self._written:
            return
        if self._found_checksum() != self.checksum:
            raise BrokenState.at(str(self.path), CHANGED)
        self._written = self.path.stat().st_mtime_ns

    def _found_checksum(self) -> int:
        with self.path.open("rb") as file:
            return checksum_of(file)

    def __getitem__(self, chosen: Any) -> Versions:
        """The versions at a slice or at some indexes.

        Records are read and not memory-mapped, because mapped pages would count towards the process's memory.
        """
        size = self.dtype.itemsize
        if isinstance(chosen, slice):
            data = self._read(chosen.start * size, (chosen.stop - chosen.start) * size)
        else:
            data = b"".join(
                [self._read_at(chosen[at : at + _READ_AT_ONCE]) for at in range(0, len(chosen), _READ_AT_ONCE)]
            )
        records = self._earlier.read(data, self._type) if self._earlier else np.frombuffer(data, self._type)
        return Versions(records, self.keys)

    def _read_at(self, places: NDArray[np.intp]) -> bytes:
        """Reads the records at these indexes, with one system call if they lie close together."""
        size, first, count = self.dtype.itemsize, int(places.min()), int(np.ptp(places)) + 1
        if count * size > len(places) * _BYTES_PER_CALL:
            return b"".join([self._read(start, size) for start in (places * size).tolist()])
        return np.frombuffer(self._read(first * size, count * size), f"V{size}")[places - first].tobytes()

    def _read(self, start: int, length: int) -> bytes:
        self._file.seek(start)
        return self._file.read(length)


def name_and_checksum(listed: str) -> tuple[str, int | None]:
    """Parses a file's entry in a checkpoint. An older release's entry has no checksum."""
    name, _, checksum = listed.partition(":")
    return name, int(checksum) if checksum else None


class DiskStore:
    """Keeps each id's last row in sorted files.

    After a merge, a `durable` store keeps the old files until `release`, because the last checkpoint names them. Any
    other store unlinks each file once it has opened it, so it can share its folder, and even kill -9 leaves nothing.
    """

    def __init__(self, folder: Path, names: Iterable[str] = (), durable: bool = False, shares: int = 1) -> None:
        """Opens the store whose files `names` lists. `shares` is how many such stores divide the memory limit."""
        self._folder, self._durable, self._shares = folder, durable, shares
        self._recent: list[Versions] = []
        self._saved, self._files = {*(names := list(names))}, list[RunFile]()
        for name, checksum in map(name_and_checksum, names):
            try:
                self._files.append(RunFile(folder / name, checksum))
            except (OSError, ValueError) as error:
                fault = GONE if isinstance(error, FileNotFoundError) else f"cannot be read ({error})"
                raise BrokenState.at(str(folder / name), fault) from None
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SketchfitError(f"cannot write the rows to {folder}: {error.strerror}") from None
        self._delete_unneeded()

    @property
    def runs(self) -> Sequence[Run]:
        return [*self._files, *self._recent]

    @property
    def size(self) -> int:
        """The bytes in the store's files."""
        return sum(file.size for file in self._files)

    def add(self, run: Versions) -> None:
        """Adds a run, which stays in memory until the recent runs are too large or the store is saved."""
        recent = self._recent
        recent.append(run)
        if sum(each.records.nbytes for each in recent) * self._shares > _MOST_IN_MEMORY:
            self.save()
        elif (count := _to_merge(recent)) > 1:
            recent[-count:] = [joined(list(merged(recent[-count:])))]

    def save(self) -> list[str]:
        """Writes the runs in memory to disk, and returns the `names` with which to open the store in this state."""
        for file in self._files if self._durable else ():
            file.require_whole(unless_untouched=True)
        if self._recent:
            self._merge(_to_merge(self.runs, least=len(self._recent)))
        return [file.listed for file in self._files]

    def compact(self) -> None:
        """Merges all runs into one, which holds no values of deleted or replaced rows."""
        if len(self.runs) > 1 or not all(file.is_clean for file in self._files):
            self._merge(len(self.runs))

    def _merge(self, count: int) -> None:
        """Merges the last `count` runs into one file."""
        runs = self.runs
        for old in self._files[len(runs) - count :] if self._durable else ():
            old.require_whole()
        try:
            file = RunFile.write(self._folder / uuid.uuid4().hex, runs[-count:], self._durable)
            if self._durable:
                sync_folder(str(self._folder))
            else:
                _delete(file.path)
        except OSError as error:
            raise SketchfitError(f"cannot write the rows to {self._folder}: {error.strerror}") from None
        self._files, self._recent = [*self._files[: len(runs) - count], file], []
        self._delete_unneeded()

    def release(self, names: Iterable[str]) -> None:
        """Deletes the files that are no longer needed. Call it once a checkpoint holds these names."""
        self._saved = set(names)
        self._delete_unneeded()

    def _delete_unneeded(self) -> None:
        """Deletes a durable store's files that neither it nor the last checkpoint needs.

        A file that is still being read stays open, so it is gone only once that ends.
        """
        needed = {name_and_checksum(each)[0] for each in self._saved} | {file.path.name for file in self._files}
        for path in self._folder.iterdir() if self._durable else ():
            if path.name not in needed:
                _delete(path)


def _delete(path: Path) -> None:
    with suppress(PermissionError):  # on Windows, while it is open
        path.unlink()


def _to_merge(runs: Sequence[Run], least: int = 1) -> int:
    """How many of the last runs to merge, so that the run before them is `_RATIO` times as large."""
    count, size = least, sum(len(run.ids) for run in runs[-least:])
    while count < len(runs) and len(runs[-count - 1].ids) < _RATIO * size:
        count, size = count + 1, size + len(runs[-count - 1].ids)
    return count
