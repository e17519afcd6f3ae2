"""Reads Hive's partition folders, and lake tables (Delta and Iceberg), whose log says which files are current.

The tables' libraries list the files, but do not read them. Delta's scan gives rows in no fixed order, and we need one,
because a row without an id is identified by its position. Iceberg's scan holds a whole file in memory. So each data
file is read as plain Parquet, through a `TableView` that gives it the table's columns and drops its deleted rows. The
tests compare the result with both libraries' scans.

## Lake tables

A Delta Lake or Iceberg table is read at its current version and by its current schema, so a renamed column has its new
name, and an added one is missing in older rows, unless it has an Iceberg default. Every file that the table lists is
read, whatever its name. For a remote table, the libraries find their own credentials, in variables such as
`AWS_ACCESS_KEY_ID`. Hudi tables are refused.

**Delta Lake** needs the extra `delta`. Deletion vectors and column mapping are supported.

**Iceberg** needs the extra `iceberg`. Only a catalog knows the current version, so pass its `metadata.json` as
`--input`, as a path or a `file://` address. The table's folder is enough if it has a `version-hint.text`, and versions
that directly follow the hinted one count too. If that does not lead to the last version, the run stops. Position
deletes and compressed metadata are supported. Tables with any of these are refused:

- Equality deletes, which Flink writes. Run `rewrite_data_files` first.
- Data files other than Parquet.
- A `variant` column, even if no option names it.
- A `geometry` or `geography` column, with `pyiceberg` 0.10. Recent versions read the other columns.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._values.columns import is_list
from sketchfit._values.faults import Mask

Partitions = tuple[tuple[str, str | None], ...]
"""The name and the value of each partition column of a file."""

ICEBERG_FILE = re.compile(r"/metadata/[^/]+\.metadata\.json(?:\.gz)?$")
_METADATA_ENDING = re.compile(r"(?:\.gz)?\.metadata\.json(?:\.gz)?$")
# An Iceberg metadata file is named `v7` or `00007-UUID`. That of a commit which is still under way has neither form.
_VERSION = re.compile(r"v(\d+)|(\d+)-[0-9a-f]{8}-[0-9a-f-]{27}")
_LOG_PATHS = {"Delta": re.compile(r"/_delta_log/"), "Iceberg": ICEBERG_FILE, "Hudi": re.compile(r"/\.hoodie/")}
_LOG_FOLDERS = ("_delta_log", "metadata", ".hoodie")
_NULL = "__HIVE_DEFAULT_PARTITION__"
_EXPORT = "export its current rows as Parquet"

FIELD_ID = b"PARQUET:field_id"


def partitions_of(path: str) -> Partitions:
    """The partitions of a file, from the folders that are named like `day=2024-05-01`."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return tuple((unquote(name), None if value == _NULL else unquote(value)) for name, equals, value in pairs if equals)


class TableFile(NamedTuple):
    """A data file, with its partition values and, if a lake table lists it, that table's view of it."""

    path: str
    size: int
    partitions: Partitions
    view: TableView | None = None


@dataclass(frozen=True)
class LakeTable:
    """A Delta, Iceberg or Hudi table that was found in the input. Hudi is recognised only to be refused."""

    kind: str
    root: str
    source: str
    """The path that the table's library opens: its folder, or one of Iceberg's metadata files."""

    def current_files(self) -> list[TableFile]:
        """The data files of the table's current version. Raises `InputError` if they cannot be listed."""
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
        """The path of Iceberg's current metadata file, according to `version-hint.text`.

        The hint is written after a commit, so the versions that directly follow it count too.
        """
        folder = Folder(self.root)
        names = [name for name in folder.names("metadata") if ICEBERG_FILE.search(f"/{name}")]
        by_stem = {_METADATA_ENDING.sub("", name.removeprefix("metadata/")): name for name in names}
        hint = (folder.read("metadata/version-hint.text") or b"").decode(errors="replace").strip()
        stem = f"v{int(hint)}" if hint.isdecimal() else _METADATA_ENDING.sub("", hint)
        while re.fullmatch(r"v\d+", stem) and (later := f"v{int(stem[1:]) + 1}") in by_stem:
            stem = later
        # Files named like `00007-UUID`, which a catalog writes, are numbered separately from those named like `v7`.
        alike = [each for each in by_stem if each.startswith("v") == stem.startswith("v")]
        last = max(alike or by_stem, key=_version_number)
        if stem not in by_stem:
            lack = (
                f"whose version hint {hint!r} names no file" if hint else "whose current version only its catalog knows"
            )
        elif _version_number(last) > _version_number(stem):
            # Either the hint is stale, or the later file was never committed.
            lack = f"whose version hint leads to {stem}, although there is a later version"
        else:
            return f"{self.root}/{by_stem[stem]}"
        raise self._refusal(f"{lack}: give its current metadata file as --input, such as {self.root}/{by_stem[last]}")

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self.root} is a{'n' * (self.kind == 'Iceberg')} {self.kind} table, {why}")


def find_tables(root: str, paths: Sequence[str]) -> list[LakeTable]:
    """Finds the tables among the `paths` under `root`, or else the table that `root` lies inside."""
    if len(paths) == 1 and (found := ICEBERG_FILE.search(paths[0])):
        return [LakeTable("Iceberg", paths[0][: found.start()], paths[0])]
    return _tables_among(paths) or _tables_among(list(_logs_above(root)))


def _tables_among(paths: Sequence[str]) -> list[LakeTable]:
    """Finds the tables whose log files are among these paths."""
    roots = {
        path[: found.start()]: kind
        for path in paths
        for kind, sign in _LOG_PATHS.items()
        if (found := sign.search(path))
    }
    return [LakeTable(kind, root, root) for root, kind in sorted(roots.items())]


def _logs_above(folder: str) -> Iterator[str]:
    """Yields the files of any table log in a folder, and in its parents while it is a partition or `data` folder."""
    while folder.partition("://")[2] if "://" in folder else folder:
        for log in _LOG_FOLDERS:
            with suppress(SketchfitError, OSError):  # a user may be allowed to list only the input
                yield from (f"{folder}/{name}" for name in Folder(folder).names(log))
        folder, _, name = folder.rpartition("/")
        if "=" not in name and name != "data":
            return


def _version_number(stem: str) -> int:
    """The version number in the name of an Iceberg metadata file, or -1 if it has none."""
    return int(found[1] or found[2]) if (found := _VERSION.fullmatch(stem)) else -1


def plain_path(uri: str) -> str:
    """Rewrites a URI for Beam's file systems: `s3a:` and `s3n:` become `s3:`, and `file:` is dropped."""
    return re.sub(r"^s3[an]:", "s3:", re.sub(r"^file:(?://(?:localhost)?)?(?=/)", "", uri))


@dataclass(frozen=True)
class TableColumn:
    """A column of a lake table's current schema, and how to find it in the data files."""

    name: str
    type: pa.DataType
    stored_as: Sequence[str]
    """The names that it may have in a file without field ids."""
    field_id: int | None = None
    children: Sequence[TableColumn] = ()
    """A struct's fields, or the one kind of item in a list or map."""
    default: Any = None
    """The column's value in files that were written before it was added."""

    def place_in(self, stored: Sequence[pa.Field]) -> int | None:
        """The column's index among a file's fields, by field id or else by name, or None if the file lacks it."""
        ids = [int((each.metadata or {}).get(FIELD_ID, -1)) for each in stored]
        if self.field_id is not None and max(ids, default=-1) >= 0:
            return ids.index(self.field_id) if self.field_id in ids else None
        # Delta ignores the case of a name, so a lower-case match counts if there is no exact one.
        places = {each.name.lower(): at for at, each in enumerate(stored)} | {
            each.name: at for at, each in enumerate(stored)
        }
        return next(
            (places[name] for name in (*self.stored_as, *map(str.lower, self.stored_as)) if name in places), None
        )


@dataclass(frozen=True)
class TableView:
    """Presents one data file with its table's current columns, and records which of its rows are deleted."""

    columns: Sequence[TableColumn]
    constants: Mapping[Any, Any] = field(default_factory=dict)
    """The values of the file's partition, by field id."""
    deleted: bytes = b""
    """The file's deleted rows, as `packed` gives them."""

    @property
    def schema(self) -> pa.Schema:
        return pa.schema((column.name, column.type) for column in self.columns)

    def among(self, paths: Iterable[str] | None) -> list[TableColumn]:
        """The columns that contain these dotted paths, or all columns for None."""
        heads = None if paths is None else [f"{path}." for path in paths]
        return [each for each in self.columns if heads is None or any(h.startswith(f"{each.name}.") for h in heads)]

    def shown(self, batch: pa.RecordBatch, columns: Sequence[TableColumn]) -> pa.RecordBatch:
        """Converts a batch of the data file to these columns of the table."""
        if not columns:
            return batch
        arrays = self._arrays(columns, list(batch.schema), batch.columns, len(batch))
        return pa.RecordBatch.from_arrays(arrays, [column.name for column in columns])

    def _arrays(
        self, columns: Sequence[TableColumn], stored: Sequence[pa.Field], arrays: Sequence[pa.Array], size: int
    ) -> list[pa.Array]:
        """The array for each of the table's `columns`. One that the file lacks gets its partition value or default."""
        return [
            pa.repeat(pa.scalar(self.constants.get(column.field_id, column.default), column.type), size)
            if (place := column.place_in(stored)) is None
            else self._as_column(arrays[place], column)
            for column in columns
        ]

    def _as_column(self, array: pa.Array, column: TableColumn) -> pa.Array:
        """Converts a stored array to the table's types, and to the table's names for any nested fields."""
        kind, children = array.type, column.children
        if pa.types.is_struct(kind):
            inner = self._arrays(children, list(kind), array.flatten(), len(array))
            return pa.StructArray.from_arrays(inner, [child.name for child in children], mask=array.is_null())
        if not children:
            return _widened(array, column.type)
        if not (inside := children[0]).children and children_of(kind)[0].type == inside.type:
            return array
        is_null = np.append(array.is_null().to_numpy(zero_copy_only=False), False)
        if is_list(kind):
            ends = np.cumsum(pc.list_value_length(array).fill_null(0).to_numpy())
            offsets = pa.array(np.append(0, ends), pa.int64(), mask=is_null)
            return pa.LargeListArray.from_arrays(offsets, self._as_column(array.flatten(), inside))
        offsets = pa.array(array.offsets.to_numpy(), mask=is_null)
        return pa.MapArray.from_arrays(offsets, array.keys, self._as_column(array.items, inside))


def _widened(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Casts a column to the table's type.

    An older file may have a narrower number, a date for a time, or an instant that is not marked as UTC.
    """
    if array.type == kind:
        return array
    if pa.types.is_timestamp(kind) and (pa.types.is_timestamp(array.type) or pa.types.is_date(array.type)):
        return array.cast(pa.timestamp(getattr(array.type, "unit", kind.unit), kind.tz))
    if pa.types.is_integer(array.type) and pa.types.is_decimal(kind):  # Arrow needs 20 digits before the point
        return array.cast(pa.decimal256(20 + kind.scale, kind.scale)).cast(kind)
    numbers = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return array.cast(kind) if all(any(test(each) for test in numbers) for each in (array.type, kind)) else array


def packed(deleted: Mask) -> bytes:
    """Compresses a mask of deleted rows, because the masks of all files are held at once and sent to the workers."""
    return zlib.compress(np.packbits(deleted).tobytes(), 1) if deleted.any() else b""


def unpacked(deleted: bytes) -> Mask:
    """Restores a mask of deleted rows from `packed`. It may be shorter than the file, or a little longer."""
    return np.unpackbits(np.frombuffer(zlib.decompress(deleted) if deleted else b"", np.uint8)).view(np.bool_)


def children_of(kind: pa.DataType) -> list[pa.Field]:
    """The fields of a struct, or the item field of a list or a map."""
    if pa.types.is_struct(kind):
        return list(kind)
    return [kind.item_field] if pa.types.is_map(kind) else [kind.value_field] if is_list(kind) else []
