"""Lists the current data files of an Iceberg table, with the `pyiceberg` library.

A table may have columns of the types `geometry`, `geography`, `binary` and `unknown`, which hold no numbers. Its other
columns can still be read, provided that `pyiceberg` knows the type.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import load_file_io
from pyiceberg.io import pyarrow as arrow_io
from pyiceberg.serializers import FromByteStream, GzipCompressor
from pyiceberg.table import StaticTable
from pyiceberg.transforms import IdentityTransform

from sketchfit._formats.files.lakes import (
    FIELD_ID,
    TableColumn,
    TableFile,
    TableView,
    children_of,
    packed,
    plain_path,
    unpacked,
)


def current_files(source: str) -> Iterator[TableFile]:
    """The data files of the version whose metadata file is `source`."""
    table = _open(source)
    schema, old_names = table.schema(), dict(_old_names(getattr(table.name_mapping(), "root", ())))
    columns = [_column(each, schema, old_names) for each in arrow_io.schema_to_pyarrow(schema)]
    tasks: Any = list(table.scan().plan_files())
    deleted = _deleted_rows(table, tasks)
    for file in (task.file for task in tasks):
        if file.file_format.name != "PARQUET":
            raise ValueError(f"its data files are {file.file_format.name}, and not Parquet")
        # The files of a table that was taken over from Hive lack their partition's columns.
        constants = {
            field.source_id: file.partition[place]
            for place, field in enumerate(table.specs()[file.spec_id].fields)
            if isinstance(field.transform, IdentityTransform)
        }
        view = TableView(columns, constants, deleted.get(file.file_path, b""))
        yield TableFile(plain_path(file.file_path), file.file_size_in_bytes, (), view)


def _open(source: str) -> StaticTable:
    """Opens a table's metadata file.

    `StaticTable.from_metadata` decompresses a file named `*.gz.metadata.json`, but not one named `*.metadata.json.gz`.
    """
    if not source.endswith(".gz"):
        return StaticTable.from_metadata(source)
    with load_file_io(location=source).new_input(source).open() as stream:
        metadata = FromByteStream.table_metadata(stream, compression=GzipCompressor())
    files = load_file_io(metadata.properties, source)
    return StaticTable(("static-table", source), metadata, source, files, NoopCatalog("static-table"))


def _column(field: pa.Field, schema: Any, old_names: Mapping[int, Sequence[str]]) -> TableColumn:
    """Describes a column of the table, with its field id, its names in older files and its default value."""
    number = int(field.metadata[FIELD_ID])
    children = [_column(child, schema, old_names) for child in children_of(field.type)]
    default = schema.find_field(number).initial_default
    return TableColumn(field.name, field.type, old_names.get(number, [field.name]), number, children, default)


def _old_names(mapped: Any) -> Iterator[tuple[int, Sequence[str]]]:
    """Yields each field id of a name mapping, with the names that the field may have in older files."""
    for field in mapped:
        yield field.field_id, field.names
        yield from _old_names(field.fields)


def _deleted_rows(table: StaticTable, tasks: Sequence[Any]) -> dict[str, bytes]:
    """A compressed mask of each data file's deleted rows, by its path.

    Each of Iceberg's delete files is read once, and only one is in memory at a time.
    """
    files, deleted = defaultdict(list), dict[str, bytes]()
    for task in tasks:
        for deletes in task.delete_files:
            files[deletes].append(task.file)
    for deletes, affected in files.items():
        places = arrow_io._read_deletes(table.io, deletes)  # pyiceberg has no public function for this
        for file in (file for file in affected if file.file_path in places):
            mask = np.zeros(file.record_count, np.bool_)
            earlier = unpacked(deleted.get(file.file_path, b""))[: len(mask)]
            mask[: len(earlier)], mask[places[file.file_path].to_numpy()] = earlier, True
            deleted[file.file_path] = packed(mask)
    return deleted
