"""Finds and opens input files, local or on any of Beam's file systems.

A partition is a folder named like `shop=web`, which gives the files in it a column. A lake table is a Delta Lake or
Iceberg table, whose log lists its current files.

## Files

In a folder, files and subfolders whose names start with `.` or `_` are skipped silently. Files with an extension that
is not for data, such as `notes.md`, are skipped with a note. So are further links to a file that is already read.

A partition folder such as `shop=web/` gives its files the column `shop`. Any option can name it, but it is not a
default feature.
"""

from __future__ import annotations

import glob
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import pyarrow as pa

from sketchfit._base.errors import InputError
from sketchfit._base.remote import file_systems, remote_files
from sketchfit._events.names import plain_name
from sketchfit._events.spec import DEFAULT_ID, EventSpec, sequence_names
from sketchfit._formats.files.lakes import (
    ICEBERG_FILE,
    Partitions,
    TableFile,
    TableView,
    find_tables,
    partitions_of,
    plain_path,
)
from sketchfit._values.faults import listing

_DATA_NAME = re.compile(
    r"\.(csv|tsv|tab|psv|txt|dat|json|jsonl|ndjson|parquet|parq|pq|avro|\d+)$|^[^.]*$", re.IGNORECASE
)
_COMPRESSED_ENDING = re.compile(r"\.(gz|gzip|zst|zstd|bz2|lz4)$", re.IGNORECASE)
# A run of digits or a hexadecimal word in a path, which is sorted by its value.
_NUMBER = re.compile(r"((?<![0-9a-z])[0-9a-f]{4,}(?![0-9a-z])|[0-9]+)", re.IGNORECASE | re.ASCII)
_FULL_LOAD = re.compile(r"/LOAD[0-9A-F]{8}\.[^/]+$")
# The bytes with which each kind of compressed file starts.
_CODECS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bz2": rb"BZh[1-9]1AY&SY",
    "lz4": rb"\x04\x22\x4d\x18",
}


@dataclass(frozen=True)
class File:
    """One input file."""

    path: str
    """The absolute path, since workers have another working directory."""
    size: int
    name: str
    """The file's path below the input's folder."""
    partitions: Partitions = ()
    view: TableView | None = field(default=None, compare=False)
    """The table's current columns and the file's deleted rows, if the file belongs to a lake table."""

    def columns_for(self, spec: EventSpec) -> dict[str, str | None]:
        """The values of the file's partition folders, for the fields that the spec reads."""
        # A folder such as `id=7/` gives no row id unless an option names that field.
        named = {*spec.row_fields, *sequence_names(spec)} - ({DEFAULT_ID} - {*spec.id_field, spec.key_field})
        values = {plain_name(name): value for name, value in self.partitions}
        return {name: values[plain_name(name)] for name in named if plain_name(name) in values}

    @property
    def is_full_load(self) -> bool:
        """Whether the file is named like a full load of AWS DMS, which is a copy of all rows of a table."""
        return bool(_FULL_LOAD.search(self.path))

    @property
    def extension(self) -> str:
        """The file's extension in lower case, ignoring that of any compression, so `.csv` for `a.csv.gz`."""
        return os.path.splitext(_COMPRESSED_ENDING.sub("", self.path))[1].lower()

    @contextmanager
    def open(self, codec: str | None = None) -> Iterator[BinaryIO]:
        """Opens the file, and turns what goes wrong while it is read into an error that names it."""
        try:
            with _open(self.path) as raw:
                yield pa.CompressedInputStream(raw, codec) if codec else raw
        except (OSError, EOFError, UnicodeError, zlib.error, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(f"cannot read {self.path}: {' '.join(str(error).split())}") from error

    def version(self) -> tuple[int, float] | None:
        """The file's size and the time of its last change, as they are now, or None if it is gone."""
        if not _is_remote(self.path):
            found = os.stat(self.path) if os.path.exists(self.path) else None
            return found and (found.st_size, found.st_mtime_ns)
        return remote_files(self.path).stamp(self.path)

    def head(self, size: int, codec: str | None = None) -> bytes:
        """The file's first `size` bytes, after decompression if a `codec` is given."""
        with self.open(codec) as stream:
            return stream.read(size)

    def codec(self) -> str | None:
        """The file's compression, detected from its first bytes, or None."""
        head = self.head(10)
        return next((codec for codec, magic in _CODECS.items() if re.match(magic, head)), None)


def find_files(pattern: str, exclude: str | None = None) -> tuple[list[File], list[str]]:
    """Returns the files that a path, glob or folder names, in reading order, and notes for the user.

    `exclude` is the run's output folder, whose files are left out.
    """
    remote = _is_remote(path := plain_path(pattern))
    if path != pattern and not remote and not glob.glob(path):
        path = unquote(path)
    path = path if remote else os.path.abspath(os.path.expanduser(path))
    named, in_folders = _remote_sizes(path) if remote else _local_sizes(path)
    if list(named) == [path] and not ICEBERG_FILE.search(path):
        return [File(path, named[path], os.path.basename(path), partitions_of(path))], []

    root = path.rstrip("/") if in_folders and all(each.startswith(path) for each in in_folders) else _fixed_part(path)
    output = None if exclude is None else (exclude if remote else os.path.abspath(exclude)).rstrip("/") + "/"
    if output and in_folders and output == root + "/":
        raise InputError("--input and --output are one folder, so results would be read as events")
    found = {each: TableFile(each, size, partitions_of(each)) for each, size in (named | in_folders).items()}
    notes = []
    for table in find_tables(root, list(found)):
        if any(map(_is_hidden, table.root.removeprefix(root).split("/"))) and table.root.startswith(f"{root}/"):
            continue
        is_whole = table.root.startswith(path.rstrip("/")) or path == table.source
        kept = {each.path: each for each in table.current_files() if is_whole or each.path in found}
        found = {each: about for each, about in found.items() if not each.startswith(f"{table.root}/")} | kept
        root = table.root if path == table.source else root
        notes.append(f"Reading the {table.kind} table {table.root} at its current version.")
    files = [
        File(each, size, each.removeprefix(root).lstrip("/"), values, view)
        for each, size, values, view in found.values()
    ]
    if output and not (root + "/").startswith(output):
        files = [file for file in files if not file.path.startswith(output)]
    # Hadoop's convention for what is not data, such as _SUCCESS and the folders of unfinished writes.
    files = sorted(
        (file for file in files if file.view or not any(map(_is_hidden, file.name.split("/")))), key=_reading_order
    )
    if not files:
        raise InputError(f"no file matches {pattern}")
    data = [file for file in files if file.view or file.path in named or _has_name_of_data(file)] or files
    if others := sorted({file.name for file in files} - {file.name for file in data}):
        notes.append(f"Not read, since their names are not those of data files: {listing(others)}.")
    if again := set() if remote else _duplicate_links(data, root):
        names = listing(file.name for file in data if file.path in again)
        notes.append(f"Not read, since they are links to files that are read under another name: {names}.")
    return [file for file in data if file.path not in again], notes


def _duplicate_links(files: list[File], root: str) -> set[str]:
    """The paths to leave out because they lead to the same file as another path.

    The path that is kept is one that a lake table lists, or else one that does not go through a symbolic link.
    """
    same = defaultdict[object, list[File]](list)
    for file in files:
        with suppress(OSError):  # the error is reported when the file is read
            found = os.stat(file.path)
            same[(found.st_dev, found.st_ino) if found.st_ino else file.path].append(file)

    def rank(file: File) -> tuple[bool, bool]:
        return file.view is None, os.path.realpath(file.path) != os.path.join(os.path.realpath(root), file.name)

    return {file.path for own in same.values() if len(own) > 1 for file in sorted(own, key=rank)[1:]}


def _reading_order(file: File) -> tuple[Any, ...]:
    """The sort key that gives the order in which files are read.

    A full load of AWS DMS comes before its changes, and `9` before `10`. All numbers are read as hexadecimal, which
    also keeps decimal ones in order.
    """
    parts = _NUMBER.split(file.path)
    return not file.is_full_load, [int(part, 16) if at % 2 else part for at, part in enumerate(parts)], file.path


def _has_name_of_data(file: File) -> bool:
    return bool(_DATA_NAME.search(_COMPRESSED_ENDING.sub("", os.path.basename(file.path))))


def _is_hidden(name: str) -> bool:
    """Whether a name is one that Hadoop hides. A partition such as `_year=2024` is not."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _local_sizes(path: str) -> tuple[dict[str, int], dict[str, int]]:
    """The sizes of the files that a path or glob names, and those of the files in the folders that it names."""

    def fail(error: OSError) -> None:
        raise error

    named: dict[str, int] = {}
    in_folders: dict[str, int] = {}
    try:
        for match in [path] if os.path.exists(path) else glob.glob(path, recursive=True):
            if os.path.isfile(match):
                named[match] = os.path.getsize(match)
            elif not os.path.isdir(match):
                raise InputError(f"{match} is not a regular file: save a pipe's contents first")
            else:
                for folder, inner, names in os.walk(match, onerror=fail, followlinks=True):
                    inner[:] = [name for name in inner if not _is_link_loop(os.path.join(folder, name), match)]
                    in_folders |= {(each := os.path.join(folder, name)): os.path.getsize(each) for name in names}
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    return named, in_folders


def _is_link_loop(folder: str, top: str) -> bool:
    """Whether a folder is a link to one of its own parents, from `top` down, which would make a loop."""
    above = (each for each in Path(folder).parents if each.is_relative_to(top))
    return os.path.islink(folder) and any(each.samefile(folder) for each in above)


def _remote_sizes(path: str) -> tuple[dict[str, int], dict[str, int]]:
    """The sizes of the remote files that a path or glob names or, if there are none, of those under it as a folder.

    The two are returned as a pair of dicts, as by `_local_sizes`.
    """

    def sizes(pattern: str) -> dict[str, int]:
        found = file_systems(pattern).match([pattern])[0].metadata_list
        return {each.path: each.size_in_bytes for each in found if not each.path.endswith("/")}

    try:
        named = {} if path.endswith("/") else sizes(path)
        return named, {} if named else sizes(f"{path.rstrip('/')}/**")
    except InputError:
        raise
    except Exception as error:  # each store's client has errors of its own
        raise InputError(f"cannot list --input {path}: {' '.join(str(error).split())}") from error


def _fixed_part(pattern: str) -> str:
    """The folder that comes before a glob's first wildcard."""
    return re.split(r"[*?\[]", pattern)[0].rpartition("/")[0]


def _open(path: str) -> Any:
    return remote_files(path).open(path) if _is_remote(path) else open(path, "rb")


def _is_remote(path: str) -> bool:
    return "://" in path
