"""Folders that are more than their files: Hive's partitions, and tables whose log says which files count."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple
from urllib.parse import unquote

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._events.files.table_view import TableView

Partitions = tuple[tuple[str, str | None], ...]

ICEBERG_FILE = re.compile(r"/metadata/[^/]+\.metadata\.json(?:\.gz)?$")
_METADATA_ENDING = re.compile(r"(?:\.gz)?\.metadata\.json(?:\.gz)?$")
_VERSION = re.compile(r"v(\d+)|(\d+)-[0-9a-f]{8}-[0-9a-f-]{27}")  # a commit that is under way has neither name
_SIGNS = {"Delta": re.compile(r"/_delta_log/"), "Iceberg": ICEBERG_FILE, "Hudi": re.compile(r"/\.hoodie/")}
_LOGS = ("_delta_log", "metadata", ".hoodie")
_NULL = "__HIVE_DEFAULT_PARTITION__"
_EXPORT = "export its current rows as Parquet"


def partitions_of(path: str) -> Partitions:
    """From the folders that are named like `day=2024-05-01`."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return tuple((unquote(name), None if value == _NULL else unquote(value)) for name, equals, value in pairs if equals)


class TableFile(NamedTuple):
    path: str
    size: int
    partitions: Partitions
    view: TableView | None = None


@dataclass(frozen=True)
class LakeTable:
    kind: str
    root: str
    source: str
    """What its library opens."""

    def current_files(self) -> list[TableFile]:
        if self.kind == "Hudi":
            raise self._refusal(f"which is not read, since its folder also holds old rows: {_EXPORT}")
        try:
            library = import_module(f"{__package__}.{self.kind.lower()}")
        except ImportError:
            extra = f"pip install 'sketchfit[{self.kind.lower()}]'"
            raise self._refusal(f"whose folder also holds old rows: to read its current version, {extra}") from None
        source = self._hinted_version() if self.kind == "Iceberg" and self.source == self.root else self.source
        try:
            return list(library.current_files(source))
        except Exception as error:  # each library has errors of its own
            if "equality delete" in (why := " ".join(str(error).split())[:300]):
                cure = f"run rewrite_data_files, or {_EXPORT}"
                raise self._refusal(f"with equality deletes, which pyiceberg cannot read: {cure}") from None
            if found := re.search(r"Unsupported field type: '(\w+)", str(error)):
                cure = "export its other columns as Parquet"
                raise self._refusal(
                    f"with a column of the type {found[1]}, which pyiceberg cannot read: {cure}"
                ) from None
            raise self._refusal(f"and cannot be read: {why}") from error

    def _hinted_version(self) -> str:
        """The path of Iceberg's current metadata. The hint is written after a commit, so later versions count too."""
        folder = Folder(self.root)
        names = [name for name in folder.names("metadata") if ICEBERG_FILE.search(f"/{name}")]
        by_stem = {_METADATA_ENDING.sub("", name.removeprefix("metadata/")): name for name in names}
        hint = (folder.read("metadata/version-hint.text") or b"").decode(errors="replace").strip()
        stem = f"v{int(hint)}" if hint.isdecimal() else _METADATA_ENDING.sub("", hint)
        while re.fullmatch(r"v\d+", stem) and (later := f"v{int(stem[1:]) + 1}") in by_stem:
            stem = later
        # A catalog numbers its versions apart from those that are named like `v1`.
        alike = [each for each in by_stem if each.startswith("v") == stem.startswith("v")]
        last = max(alike or by_stem, key=_number)
        if stem not in by_stem:
            lack = (
                f"whose version hint {hint!r} names no file" if hint else "whose current version only its catalog knows"
            )
        elif _number(last) > _number(stem):  # either the hint is stale, or that file was never committed
            lack = f"whose version hint leads to {stem}, although there is a later version"
        else:
            return f"{self.root}/{by_stem[stem]}"
        raise self._refusal(f"{lack}: give its current metadata file as --input, such as {self.root}/{by_stem[last]}")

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


def _number(stem: str) -> int:
    return int(found[1] or found[2]) if (found := _VERSION.fullmatch(stem)) else -1


def plain_path(uri: str) -> str:
    """As Beam's file systems spell it."""
    return re.sub(r"^s3[an]:", "s3:", re.sub(r"^file:(?://(?:localhost)?)?(?=/)", "", uri))
