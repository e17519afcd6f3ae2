"""Whole files under one folder, local or on any of Beam's file systems. Beam is imported only for the latter."""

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
from sketchfit._base.syncing import put_off, sync_files, sync_folder

UNFINISHED = ".unfinished"
"""The ending of a file that is still being written."""

_TRIES = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


class Stamp(NamedTuple):
    """What a listing tells of a file."""

    size: int
    written: int
    """In microseconds since the epoch. Some object stores keep only whole seconds."""
    inode: int = 0


@dataclass(frozen=True)
class Folder:
    """Names are relative to `root`, with `/` between parts. `durable` writes also survive a power cut."""

    root: str
    durable: bool = False
    can_wait: bool = False
    """Whether they need to only once a local stream has made its next checkpoint."""
    unsynced: list[str] | None = None
    """A list to which durable writes only add their paths. Whoever gives one must call `sync`."""

    @property
    def is_local(self) -> bool:
        return "://" not in self.root

    def path(self, name: str) -> str:
        if not name.isascii() and self.is_local:  # names are UTF-8 on disk, whatever the locale
            name = os.fsdecode(name.encode(errors="surrogateescape"))
        return f"{self.root.rstrip('/')}/{name}"

    def each(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Applies `work`, which reads or writes here, to every item. An object store gets many requests at once."""
        if self.is_local or len(items) < 2:
            return list(map(work, items))
        pool = ThreadPoolExecutor(IN_FLIGHT)
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def exists(self, name: str) -> bool:
        path = self.path(name)
        with _explained("read", path):
            return os.path.exists(path) if self.is_local else remote_files(path).exists(path)

    def size(self, name: str) -> int | None:
        """None if there is no such file."""
        with _explained("read", path := self.path(name)):
            if self.is_local:
                return os.path.getsize(path) if os.path.exists(path) else None
            return stamp[0] if (stamp := remote_files(path).stamp(path)) else None

    def read(self, name: str) -> bytes | None:
        """The file's contents, or None if there is no such file."""
        return self.read_version(name)[0]

    def read_version(self, name: str) -> tuple[bytes | None, Version]:
        """The file, and what `write_over` needs. A file that is replaced while it is read is read again."""
        with _explained("read", path := self.path(name)):
            if self.is_local:
                try:
                    return read_file(path), None
                except (FileNotFoundError, NotADirectoryError):
                    return None, None
            for _ in range(_TRIES - 1):
                with suppress(Exception):  # a store that reads in several requests says that the old one is not found
                    return remote_files(path).read_version(path)
            return remote_files(path).read_version(path)

    @property
    def absent_version(self) -> Version:
        """The version with which `write_over` is sure to replace no file, or None if there is no such version."""
        return None if self.is_local else remote_files(self.root).absent_version

    def write_over(self, name: str, data: bytes, version: Version) -> bool:
        """On S3 and GCS it writes nothing, and returns False, if the file no longer has that version."""
        if version is None:
            self.write(name, data)
            return True
        with _explained("write", path := self.path(name)):
            return remote_files(path).write_over(path, data, version)

    @contextmanager
    def open(self, name: str) -> Iterator[BinaryIO]:
        with _explained("read", self.path(name)):
            file = _open(self.path(name))
        with file:
            yield file

    def write(self, name: str, data: bytes | memoryview) -> None:
        with self.create(name) as file:
            file.write(data)

    @contextmanager
    def create(self, name: str) -> Iterator[BinaryIO]:
        """A file to write to. Readers see the old file or the new, never a part."""
        path = self.path(name)
        folder, _, leaf = path.rpartition("/")
        draft = f"{folder}/.{leaf}.{os.urandom(6).hex()}{UNFINISHED}"
        with _explained("write", path):
            if not self.is_local:
                yield (whole := io.BytesIO())  # closing a remote file would publish it even after a failure
                remote_files(path).write(path, whole.getvalue(), draft)
                return
            waiting = self._waiting
            with _opened_anew(draft) as file:  # Beam's local file system fails when two writers make one folder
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
        if not self.is_local:
            return sorted(self.listing(under))
        with _explained("list", top := self.path(under).rstrip("/")):
            paths = [f"{folder}/{leaf}" for folder, _, leaves in os.walk(top or "/") for leaf in leaves]
        return sorted(os.fsencode(path.removeprefix(self.path(""))).decode(errors="surrogateescape") for path in paths)

    def children(self, under: str = "") -> list[str]:
        """The names of the files and folders that lie directly in a folder."""
        with _explained("list", top := self.path(under).rstrip("/")):
            if not self.is_local:
                return sorted(remote_files(top).children(top))
            found = os.listdir(top or "/") if os.path.isdir(top or "/") else ()
        return sorted(os.fsencode(each).decode(errors="surrogateescape") for each in found)

    def listing(self, under: str = "") -> dict[str, Stamp]:
        if self.is_local:
            return self.stamps(self.names(under))
        with _explained("list", top := self.path(under).rstrip("/")):
            found = remote_files(top).under(top)
            return {path.removeprefix(self.path("")): Stamp(size, round(at * 1e6)) for path, size, at in found}

    def stamps(self, names: Iterable[str]) -> dict[str, Stamp]:
        """Of those local files that exist."""
        stamps = {}
        with _explained("list", self.root):
            for name in names:
                with suppress(FileNotFoundError, NotADirectoryError):
                    found = os.stat(self.path(name))
                    stamps[name] = Stamp(found.st_size, found.st_mtime_ns // 1000, found.st_ino)
        return stamps

    def delete(self, names: Iterable[str], *, keep_folders: bool = False) -> None:
        """Deletes files, and the local folders that this leaves empty, unless others may be about to write there."""
        names = list(names)
        with _explained("delete from", self.root):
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
        if self.is_local and (waiting := self._waiting) is not None:
            waiting.append(self.path(name))

    def sync(self) -> None:
        """Syncs the files that could wait. Nothing may be written meanwhile."""
        with _explained("sync", self.root):
            sync_files(self.root, (put_off(self.root) or []) if self.unsynced is None else self.unsynced)

    @property
    def _waiting(self) -> list[str] | None:
        until_checkpoint = put_off(self.root) if self.can_wait else None
        return self.unsynced if until_checkpoint is None else until_checkpoint


def _opened_anew(path: str) -> BinaryIO:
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
    parent, name = os.path.split(os.path.expanduser(path))
    return Folder(parent or "."), name


def read_existing(path: str) -> bytes:
    folder, name = split_path(path)
    if (data := folder.read(name)) is None:
        raise InputError(f"there is no {path}")
    return data


def read_file(path: str) -> bytes:
    """Raises OSError."""
    if "://" in path:
        return remote_files(path).read(path)
    with io.FileIO(path) as file:
        return file.readall()


def _open(path: str) -> BinaryIO:
    return remote_files(path).open(path) if "://" in path else open(path, "rb")


class _explained:
    """Turns any error into ours, since each object store's client has its own. A generator would be slower."""

    def __init__(self, verb: str, path: str) -> None:
        self._verb, self._path = verb, path

    def __enter__(self) -> None: ...

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, SketchfitError):
            cause = getattr(error, "strerror", None) or error
            raise SketchfitError(f"cannot {self._verb} {self._path}: {cause}") from error
