"""Folders that are more than their files: Hive's partitions, and tables whose log says which files count."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._events.values.spelling import text_of

Partitions = tuple[tuple[str, str | None], ...]
Files = dict[str, tuple[int, Partitions]]
"""By path, each with its size."""

ICEBERG_FILE = re.compile(r"/metadata/[^/]+\.metadata\.json(?:\.gz)?$")
_SIGNS = {"Delta": re.compile(r"/_delta_log/"), "Iceberg": ICEBERG_FILE, "Hudi": re.compile(r"/\.hoodie/")}
_LOGS = ("_delta_log", "metadata", ".hoodie")
_NULL = "__HIVE_DEFAULT_PARTITION__"
_EXPORT = "export its current rows as Parquet"


def partitions_of(path: str) -> Partitions:
    """From the folders that are named like `day=2024-05-01`."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return tuple((unquote(name), None if value == _NULL else unquote(value)) for name, equals, value in pairs if equals)


@dataclass(frozen=True)
class LakeTable:
    kind: str
    root: str
    source: str
    """What its library opens."""

    def current_files(self) -> Files:
        if self.kind == "Hudi":
            raise self._refusal(f"which is not read, since its folder also holds old rows: {_EXPORT}")
        try:
            return self._of_delta() if self.kind == "Delta" else self._of_iceberg()
        except ImportError:
            extra = f"pip install 'sketchfit[{self.kind.lower()}]'"
            raise self._refusal(f"whose folder also holds old rows: to read its current version, {extra}") from None
        except InputError:
            raise
        except Exception as error:  # each library has errors of its own
            raise self._refusal(f"and cannot be read: {' '.join(str(error).split())[:300]}") from error

    def _of_delta(self) -> Files:
        from deltalake import DeltaTable

        table = DeltaTable(self.source)
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            raise self._refusal(f"with column mapping, which is not read: {_EXPORT}")
        if (
            "deletionVectors" in (table.protocol().reader_features or ())
            and pa.table(table.deletion_vectors()).num_rows
        ):
            raise self._refusal(
                f"with deletion vectors, which are not read: run REORG TABLE ... APPLY (PURGE), or {_EXPORT}"
            )
        files, names = {}, table.metadata().partition_columns
        for file in pa.table(table.get_add_actions(flatten=True)).to_pylist():
            path = _plain(unquote(file["path"]))
            values = tuple((name, text_of(file[f"partition.{name}"])) for name in names)
            files[path if "://" in file["path"] else f"{self.root}/{path}"] = file["size_bytes"], values
        return files

    def _of_iceberg(self) -> Files:
        from pyiceberg.table import StaticTable

        if self.source == self.root and not Folder(self.root).exists("metadata/version-hint.text"):
            newest = max(
                (name for name in Folder(self.root).names("metadata") if ICEBERG_FILE.search(f"/{name}")), key=_number
            )
            cure = f"give the file that it names as --input, such as {self.root}/{newest}"
            raise self._refusal(f"whose current version only its catalog knows: {cure}")
        table = StaticTable.from_metadata(self.source)
        columns = {(each.field_id, each.name) for schema in table.schemas().values() for each in schema.fields}
        if not len(columns) == len({number for number, _ in columns}) == len({name for _, name in columns}):
            raise self._refusal(f"with renamed columns, which its older files name otherwise: {_EXPORT}")
        tasks: Any = list(table.scan().plan_files())
        if any(task.delete_files for task in tasks):
            raise self._refusal(f"with delete files, which are not read: run rewrite_data_files, or {_EXPORT}")
        return {_plain(task.file.file_path): (task.file.file_size_in_bytes, ()) for task in tasks}

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self.root} is a{'n' * (self.kind == 'Iceberg')} {self.kind} table, {why}")


def tables_around(root: str, paths: Sequence[str]) -> list[LakeTable]:
    """The tables among the `paths` that were found under `root`, or else the one that `root` is a part of."""
    if len(paths) == 1 and (found := ICEBERG_FILE.search(paths[0])):
        return [LakeTable("Iceberg", paths[0][: found.start()], paths[0])]
    return _tables_among(paths) or _tables_among(list(_logs_above(root)))


def _tables_among(paths: Sequence[str]) -> list[LakeTable]:
    roots = {
        path[: found.start()]: kind for path in paths for kind, sign in _SIGNS.items() if (found := sign.search(path))
    }
    return [LakeTable(kind, root, root) for root, kind in sorted(roots.items())]


def _logs_above(folder: str) -> Iterator[str]:
    while folder.partition("://")[2] if "://" in folder else folder:
        for log in _LOGS:
            with suppress(SketchfitError, OSError):  # a user may be allowed to list only the input
                yield from (f"{folder}/{name}" for name in Folder(folder).names(log))
        folder, _, name = folder.rpartition("/")
        if "=" not in name and name != "data":
            return


def _number(name: str) -> int:
    return int(found[0]) if (found := re.search(r"\d+", name)) else 0


def _plain(uri: str) -> str:
    """As Beam's file systems spell it."""
    return re.sub(r"^s3[an]:", "s3:", re.sub(r"^file:(?://)?", "", uri))
