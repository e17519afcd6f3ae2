"""Whole files under one folder, on any of Beam's file systems."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from transforms.errors import SketchfitError
from transforms.snapshots.layout import REJECTED

UNFINISHED = ".unfinished"
"""The ending of a file that is still being written."""
_AS_IT_IS = CompressionTypes.UNCOMPRESSED


@dataclass(frozen=True)
class Folder:
    """Names are relative to `root`, with `/` between parts. `durable` writes also survive a power cut."""

    root: str
    durable: bool = False

    @property
    def is_local(self) -> bool:
        return FileSystems.get_scheme(self.root) is None

    def path(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}"

    def exists(self, name: str) -> bool:
        with self._explained("read", self.path(name)):
            return FileSystems.exists(self.path(name))

    def read(self, name: str) -> bytes | None:
        if not self.exists(name):
            return None
        path = self.path(name)
        with self._explained("read", path), FileSystems.open(path, compression_type=_AS_IT_IS) as file:
            return file.read()

    def write(self, name: str, data: bytes | memoryview) -> None:
        """Readers see the old file or the new, never a part."""
        path = self.path(name)
        # An object store shows an object only once it is whole; a file system needs the rename.
        renames = FileSystems.get_scheme(path) in (None, "hdfs")
        folder, _, leaf = path.rpartition("/")
        draft = f"{folder}/.{leaf}.{uuid.uuid4().hex[:12]}{UNFINISHED}" if renames else path
        with self._explained("write", path):
            if self.is_local:
                os.makedirs(folder, exist_ok=True)  # Beam's own fails when two writers race
            with FileSystems.create(draft, compression_type=_AS_IT_IS) as file:
                file.write(data)
                if self.durable and self.is_local:
                    file.flush()
                    os.fsync(file.fileno())
            if renames:
                FileSystems.rename([draft], [path])

    def names(self, under: str = "") -> list[str]:
        top = self.path(under).rstrip("/")
        with self._explained("list", top):
            if self.is_local:  # not FileSystems.match, which reads brackets in a folder's name as a pattern
                paths = [f"{folder}/{leaf}" for folder, _, leaves in os.walk(top) for leaf in leaves]
            else:
                paths = [found.path for found in FileSystems.match([f"{top}/**"])[0].metadata_list]
        return sorted(path.removeprefix(self.path("")) for path in paths)

    def delete(self, names: Iterable[str]) -> None:
        """Deletes files, and the local folders that this leaves empty."""
        names = list(names)
        with self._explained("delete from", self.root):
            if not self.is_local:
                if names:
                    FileSystems.delete([self.path(name) for name in names])
                return
            for name in names:
                with suppress(FileNotFoundError):
                    os.remove(self.path(name))
                while (name := name.rpartition("/")[0]) and name != REJECTED and not os.listdir(self.path(name)):
                    os.rmdir(self.path(name))

    @staticmethod
    @contextmanager
    def _explained(verb: str, path: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SketchfitError(f"cannot {verb} {path}: {error.strerror or error}") from error
