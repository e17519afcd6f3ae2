"""Reads and writes whole files under one folder, which is local or on any of Beam's file systems.

Beam is imported only for remote folders. To sync a local file is to flush it to disk, so that it survives a power cut.
"""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple, TypeVar

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.remote import IN_FLIGHT, Version, remote_files
from sketchfit._base.syncing import deferred_paths, sync_files, sync_folder

UNFINISHED = ".unfinished"
"""The ending of a file that is still being written."""

_TRIES = 4  # attempts to read a remote file

Item = TypeVar("Item")
Result = TypeVar("Result")


class Stamp(NamedTuple):
    """A file's size, modification time and inode, which together show whether it has changed."""

    size: int
    written: int
    """The modification time in microseconds since the epoch. Some object stores keep only whole seconds."""
    inode: int = 0


@dataclass(frozen=True)
class Folder:
    """A local or remote folder, whose files are read and written whole.

    Names are relative to `root`, with `/` between parts. With `durable`, local writes also survive a power cut.
    """

    root: str
    durable: bool = False
    can_wait: bool = False
    """Whether the sync of a durable write may wait until the next checkpoint, in a stream on one machine."""
    unsynced: list[str] | None = None
    """A list in which durable writes record their paths instead of syncing. The caller must then call `sync`."""

    @property
    def is_local(self) -> bool:
        return "://" not in self.root

    def path(self, name: str) -> str:
        """The full path of the file with this name."""
        if not name.isascii() and self.is_local:  # names are UTF-8 on disk, whatever the locale
            name = os.fsdecode(name.encode(errors="surrogateescape"))
        return f"{self.root.rstrip('/')}/{name}"

    def each(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Applies `work`, which reads or writes in this folder, to every item. A remote folder uses many threads."""
        if self.is_local or len(items) < 2:
            return list(map(work, items))
        pool = ThreadPoolExecutor(IN_FLIGHT)
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def exists(self, name: str) -> bool:
        path = self.path(name)
        with _storage_errors("read", path):
            return os.path.exists(path) if self.is_local else remote_files(path).exists(path)

    def size(self, name: str) -> int | None:
        """The file's size in bytes, or None if there is no such file."""
        with _storage_errors("read", path := self.path(name)):
            if self.is_local:
                return os.path.getsize(path) if os.path.exists(path) else None
            return stamp[0] if (stamp := remote_files(path).stamp(path)) else None

    def read(self, name: str) -> bytes | None:
        """The file's contents, or None if there is no such file."""
        return self.read_version(name)[0]

    def read_version(self, name: str) -> tuple[bytes | None, Version]:
        """The file's contents, and its version for `write_over`. A file that is replaced meanwhile is read again."""
        with _storage_errors("read", path := self.path(name)):
            if self.is_local:
                try:
                    return read_file(path), None
                except (FileNotFoundError, NotADirectoryError):
                    return None, None
            for _ in range(_TRIES - 1):
                with suppress(Exception):  # a read in several requests fails if the file is replaced between them
                    return remote_files(path).read_version(path)
            return remote_files(path).read_version(path)

    @property
    def absent_version(self) -> Version:
        """The version with which `write_over` only creates a file, or None if the store cannot ensure that."""
        return None if self.is_local else remote_files(self.root).absent_version

    def write_over(self, name: str, data: bytes, version: Version) -> bool:
        """Writes a file if it still has this version, and returns whether it did.

        Only S3 and GCS have versions. With a version of None the file is always written.
        """
        if version is None:
            self.write(name, data)
            return True
        with _storage_errors("write", path := self.path(name)):
            return remote_files(path).write_over(path, data, version)

    @contextmanager
    def open(self, name: str) -> Iterator[BinaryIO]:
        with _storage_errors("read", self.path(name)):
            file = _open(self.path(name))
        with file:
            yield file

    def write(self, name: str, data: bytes | memoryview) -> None:
        with self.create(name) as file:
            file.write(data)

    @contextmanager
    def create(self, name: str) -> Iterator[BinaryIO]:
        """Opens a file for an atomic write. Readers see the old file or the new one, never a part."""
        path = self.path(name)
        folder, _, leaf = path.rpartition("/")
        draft = f"{folder}/.{leaf}.{os.urandom(6).hex()}{UNFINISHED}"
        with _storage_errors("write", path):
            if not self.is_local:
                yield (whole := io.BytesIO())  # closing a remote file would publish it even after a failure
                remote_files(path).write(path, whole.getvalue(), draft)
                return
            waiting = self._deferred_syncs
            with _open_for_writing(draft) as file:  # not Beam's, which fails if two writers make the same folder
                yield file
                if self.durable and waiting is None:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(draft, path)
            if waiting is not None:
                waiting.append(path)
            elif self.durable:
                sync_folder(folder)

    def names(self, under: str = "") -> list[str]:
        """The sorted names of all files under a folder, at any depth."""
        if not self.is_local:
            return sorted(self.listing(under))
        with _storage_errors("list", top := self.path(under).rstrip("/")):
            paths = [f"{folder}/{leaf}" for folder, _, leaves in os.walk(top or "/") for leaf in leaves]
        return sorted(os.fsencode(path.removeprefix(self.path(""))).decode(errors="surrogateescape") for path in paths)

    def children(self, under: str = "") -> list[str]:
        """The names of the files and folders that lie directly in a folder."""
        with _storage_errors("list", top := self.path(under).rstrip("/")):
            if not self.is_local:
                return sorted(remote_files(top).children(top))
            found = os.listdir(top or "/") if os.path.isdir(top or "/") else ()
        return sorted(os.fsencode(each).decode(errors="surrogateescape") for each in found)

    def listing(self, under: str = "") -> dict[str, Stamp]:
        """The name and `Stamp` (size and modification time) of each file under a folder, at any depth."""
        if self.is_local:
            return self.stamps(self.names(under))
        with _storage_errors("list", top := self.path(under).rstrip("/")):
            found = remote_files(top).under(top)
            return {path.removeprefix(self.path("")): Stamp(size, round(at * 1e6)) for path, size, at in found}

    def stamps(self, names: Iterable[str]) -> dict[str, Stamp]:
        """A stamp for each of these local files, which changes when the file does. Missing files are left out."""
        stamps = {}
        with _storage_errors("list", self.root):
            for name in names:
                with suppress(FileNotFoundError, NotADirectoryError):
                    found = os.stat(self.path(name))
                    stamps[name] = Stamp(found.st_size, found.st_mtime_ns // 1000, found.st_ino)
        return stamps

    def delete(self, names: Iterable[str], *, keep_folders: bool = False) -> None:
        """Deletes files, and the local folders that this leaves empty.

        Pass `keep_folders` if another writer may be about to use those folders.
        """
        names = list(names)
        with _storage_errors("delete from", self.root):
            if not self.is_local:
                if names:
                    remote_files(self.root).delete([self.path(name) for name in names])
                return
            for name in names:
                with suppress(FileNotFoundError):
                    os.remove(self.path(name))
                    while not keep_folders and (name := name.rpartition("/")[0]) and not os.listdir(self.path(name)):
                        os.rmdir(self.path(name))

    def sync_later(self, name: str) -> None:
        """Adds a local file to those that the next `sync` flushes, if this folder defers its syncs."""
        if self.is_local and (waiting := self._deferred_syncs) is not None:
            waiting.append(self.path(name))

    def sync(self) -> None:
        """Flushes to disk the files whose sync was deferred. Nothing may be written meanwhile."""
        with _storage_errors("sync", self.root):
            sync_files(self.root, (deferred_paths(self.root) or []) if self.unsynced is None else self.unsynced)

    @property
    def _deferred_syncs(self) -> list[str] | None:
        """The list of paths whose sync is deferred, or None if each write must be synced at once."""
        until_checkpoint = deferred_paths(self.root) if self.can_wait else None
        return self.unsynced if until_checkpoint is None else until_checkpoint


def _open_for_writing(path: str) -> BinaryIO:
    if not os.access(folder := path.rpartition("/")[0] or "/", os.F_OK):
        _make_folder(folder)
    return io.BufferedWriter(io.FileIO(path, "w"))  # `open` would also ask whether it is a terminal


def _make_folder(folder: str) -> None:
    """Makes a folder and its parents, with fewer calls to the system than `os.makedirs` needs."""
    if (parent := folder.rpartition("/")[0]) and not os.access(parent, os.F_OK):
        _make_folder(parent)
    with suppress(FileExistsError):  # another writer has made it
        os.mkdir(folder)


def split_path(path: str) -> tuple[Folder, str]:
    """Splits a file's path into its `Folder` and its name."""
    parent, name = os.path.split(os.path.expanduser(path))
    return Folder(parent or "."), name


def read_existing(path: str) -> bytes:
    """Reads a local or remote file, and raises `InputError` if it does not exist."""
    folder, name = split_path(path)
    if (data := folder.read(name)) is None:
        raise InputError(f"there is no {path}")
    return data


def read_file(path: str) -> bytes:
    """Reads a local or remote file. Unlike `Folder.read`, it lets the `OSError` of a failure through."""
    if "://" in path:
        return remote_files(path).read(path)
    with io.FileIO(path) as file:
        return file.readall()


def _open(path: str) -> BinaryIO:
    return remote_files(path).open(path) if "://" in path else open(path, "rb")


class _storage_errors:
    """A context manager that turns any error into a `SketchfitError` which names the action and the path.

    Each object store's client has its own errors. This is a class because `contextmanager` would be slower.
    """

    def __init__(self, verb: str, path: str) -> None:
        self._verb, self._path = verb, path

    def __enter__(self) -> None: ...

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, SketchfitError):
            cause = getattr(error, "strerror", None) or error
            raise SketchfitError(f"cannot {self._verb} {self._path}: {cause}") from error
