"""Whole files under one folder, local or on any of Beam's file systems. Beam is imported only for the latter."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.imports import import_beam

UNFINISHED = ".unfinished"
"""The ending of a file that is still being written."""
_AS_IT_IS = "uncompressed"


@dataclass(frozen=True)
class Folder:
    """Names are relative to `root`, with `/` between parts. `durable` writes also survive a power cut."""

    root: str
    durable: bool = False

    @property
    def is_local(self) -> bool:
        return "://" not in self.root

    def path(self, name: str) -> str:
        if self.is_local:  # names are UTF-8 on disk, whatever the locale
            name = os.fsdecode(name.encode(errors="surrogateescape"))
        return f"{self.root.rstrip('/')}/{name}"

    def exists(self, name: str) -> bool:
        path = self.path(name)
        with _explained("read", path):
            return os.path.exists(path) if self.is_local else file_systems(path).exists(path)

    def read(self, name: str) -> bytes | None:
        with _explained("read", self.path(name)):
            return read_file(self.path(name)) if self.exists(name) else None

    def write(self, name: str, data: bytes | memoryview) -> None:
        """Readers see the old file or the new, never a part."""
        path = self.path(name)
        folder, _, leaf = path.rpartition("/")
        draft = f"{folder}/.{leaf}.{uuid.uuid4().hex[:12]}{UNFINISHED}"
        with _explained("write", path):
            if self.is_local:
                self._write_locally(draft, path, data)
                return
            # An object store shows an object only once it is whole; a file system needs the rename.
            systems, renames = file_systems(path), path.startswith("hdfs://")
            with systems.create(draft if renames else path, compression_type=_AS_IT_IS) as file:
                file.write(bytes(data))
            if renames:
                systems.rename([draft], [path])

    def names(self, under: str = "") -> list[str]:
        top = self.path(under).rstrip("/")
        with _explained("list", top):
            if self.is_local:
                paths = [f"{folder}/{leaf}" for folder, _, leaves in os.walk(top or "/") for leaf in leaves]
            else:
                paths = [found.path for found in file_systems(top).match([f"{top}/**"])[0].metadata_list]
        names = (path.removeprefix(self.path("")) for path in paths)
        return sorted(os.fsencode(name).decode(errors="surrogateescape") if self.is_local else name for name in names)

    def delete(self, names: Iterable[str], *, keep_folders: bool = False) -> None:
        """Deletes files, and the local folders that this leaves empty, unless others may be about to write there."""
        names = list(names)
        with _explained("delete from", self.root):
            if not self.is_local:
                if names:
                    file_systems(self.root).delete([self.path(name) for name in names])
                return
            for name in names:
                with suppress(FileNotFoundError):
                    os.remove(self.path(name))
                    while not keep_folders and (name := name.rpartition("/")[0]) and not os.listdir(self.path(name)):
                        os.rmdir(self.path(name))

    def _write_locally(self, draft: str, path: str, data: bytes | memoryview) -> None:
        """Beam's local file system fails when two writers make one folder, and cannot sync."""
        folder = os.path.dirname(path)
        os.makedirs(folder, exist_ok=True)
        with open(draft, "wb") as file:
            file.write(data)
            if self.durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(draft, path)
        if self.durable and hasattr(os, "O_DIRECTORY"):
            descriptor = os.open(folder, os.O_DIRECTORY)
            with suppress(OSError):  # not every file system can sync a folder
                os.fsync(descriptor)
            os.close(descriptor)


def split_path(path: str) -> tuple[Folder, str]:
    parent, name = os.path.split(os.path.expanduser(path))
    return Folder(parent or "."), name


def read_existing(path: str) -> bytes:
    folder, name = split_path(path)
    if (data := folder.read(name)) is None:
        raise InputError(f"there is no {path}")
    return data


def read_file(path: str) -> bytes:
    """Raises OSError."""
    remote = "://" in path
    with file_systems(path).open(path, compression_type=_AS_IT_IS) if remote else open(path, "rb") as file:
        return file.read()


def file_systems(path: str) -> Any:
    """Beam's `FileSystems`, ready for a remote path."""
    import_beam()
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.options.value_provider import RuntimeValueProvider

    if FileSystems._pipeline_options is None and not RuntimeValueProvider.runtime_options:
        FileSystems.set_options(PipelineOptions([]))  # outside a pipeline there are none, and S3 insists on some
    try:
        FileSystems.get_filesystem(path)
    except ValueError:
        raise InputError(f"no file system for {path}: gs:// needs the gcp extra, and s3:// the s3 extra") from None
    return FileSystems


@contextmanager
def _explained(verb: str, path: str) -> Iterator[None]:
    try:
        yield
    except SketchfitError:
        raise
    except Exception as error:  # each object store's client has errors of its own
        raise SketchfitError(f"cannot {verb} {path}: {getattr(error, 'strerror', None) or error}") from error
