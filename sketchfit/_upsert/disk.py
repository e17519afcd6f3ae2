"""Each id's last row, in files on one machine.

Ids are hashes, so a B-tree such as SQLite's writes a whole page for each event, and takes only 30,000 a second. Here a
file is a sorted run that is written once and never changed, so a checkpoint only has to list the files. A file has the
records, then their ids again for searching, then the keys, then a trailer.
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

from sketchfit._base.errors import SketchfitError
from sketchfit._base.storage import sync_folder
from sketchfit._upsert.versions import Run, Versions, joined, merged, record_type

_TRAILER = struct.Struct("<QQ8s")  # records, values in each, magic
_MAGIC = b"sfrows01"
_MOST_IN_MEMORY = 2**25  # bytes
_RATIO = 3
"""A run is merged into the one before it unless that is this many times as large."""


class RunFile:
    def __init__(self, path: Path) -> None:
        self.path, self._file = path, path.open("rb", buffering=0)
        weakref.finalize(self, self._file.close)
        self.size = self._file.seek(0, os.SEEK_END)
        count, self.width, magic = _TRAILER.unpack(self._read(self.size - _TRAILER.size, _TRAILER.size))
        if magic != _MAGIC:
            raise ValueError("it is cut short, or from a newer sketchfit")
        self._type = record_type(self.width)
        self.ids: Any = np.memmap(path, "<u8", "r", count * self._type.itemsize, count).view(np.ndarray)
        start = count * (self._type.itemsize + 8)
        self.keys: list[str] = msgspec.json.decode(self._read(start, self.size - _TRAILER.size - start))

    @staticmethod
    def write(path: Path, runs: Sequence[Run], durable: bool) -> RunFile:
        codes = {key: code for code, key in enumerate(dict.fromkeys(key for run in runs for key in run.keys))}
        with path.open("wb") as file, TemporaryFile(dir=path.parent) as ids:
            for piece in merged(runs):
                piece.records["key"] = np.array([codes[key] for key in piece.keys], np.int32)[piece.records["key"]]
                file.write(piece.records.view(np.uint8).data)
                ids.write(piece.ids.tobytes())
            count = ids.tell() // 8
            ids.seek(0)
            shutil.copyfileobj(ids, file)
            file.write(msgspec.json.encode(list(codes)) + _TRAILER.pack(count, runs[0].width, _MAGIC))
            file.flush()
            if durable:
                os.fsync(file.fileno())
        return RunFile(path)

    def __getitem__(self, chosen: Any) -> Versions:
        """Records are read, and not mapped, or they would all come to count as the process's memory."""
        size = self._type.itemsize
        if isinstance(chosen, slice):
            data = self._read(chosen.start * size, (chosen.stop - chosen.start) * size)
        else:
            data = b"".join([self._read(start, size) for start in (chosen * size).tolist()])
        return Versions(np.frombuffer(data, self._type), self.keys)

    def _read(self, start: int, length: int) -> bytes:
        self._file.seek(start)
        return self._file.read(length)


class DiskStore:
    """A `durable` one keeps the files that it has merged until `release`, because the last checkpoint names them."""

    def __init__(self, folder: Path, names: Iterable[str] = (), durable: bool = False) -> None:
        self._folder, self._durable = folder, durable
        self._recent: list[Versions] = []
        self._saved = {*(names := list(names))}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._files = [RunFile(folder / name) for name in names]
        except (OSError, ValueError) as error:
            cure = "restore it with its checkpoint, or start again with --overwrite"
            raise SketchfitError(f"cannot read the rows in {folder} ({error}): {cure}") from None
        self._sweep()

    @property
    def runs(self) -> Sequence[Run]:
        return [*self._files, *self._recent]

    @property
    def size(self) -> int:
        return sum(file.size for file in self._files)

    def add(self, run: Versions) -> None:
        recent = self._recent
        recent.append(run)
        if sum(each.records.nbytes for each in recent) > _MOST_IN_MEMORY:
            self.save()
        elif (count := _to_merge(recent)) > 1:
            recent[-count:] = [joined(list(merged(recent[-count:])))]

    def save(self) -> list[str]:
        """Returns the names that open it as it is now."""
        if self._recent:
            runs = self.runs
            count = _to_merge(runs, least=len(self._recent))
            try:
                file = RunFile.write(self._folder / uuid.uuid4().hex, runs[-count:], self._durable)
                if self._durable:
                    sync_folder(str(self._folder))
            except OSError as error:
                raise SketchfitError(f"cannot write the rows to {self._folder}: {error.strerror}") from None
            self._files, self._recent = [*self._files[: len(runs) - count], file], []
            self._sweep()
        return [file.path.name for file in self._files]

    def release(self, names: Iterable[str]) -> None:
        """To be called once a checkpoint holds these names."""
        self._saved = set(names)
        self._sweep()

    def _sweep(self) -> None:
        """A file that is still being read stays open, so it is gone only once that ends."""
        needed = self._saved | {file.path.name for file in self._files}
        for path in self._folder.iterdir():
            if path.name not in needed:
                with suppress(PermissionError):  # on Windows, until then
                    path.unlink()


def _to_merge(runs: Sequence[Run], least: int = 1) -> int:
    """How many of the last runs to make one."""
    count, size = least, sum(len(run.ids) for run in runs[-least:])
    while count < len(runs) and len(runs[-count - 1].ids) < _RATIO * size:
        count, size = count + 1, size + len(runs[-count - 1].ids)
    return count
