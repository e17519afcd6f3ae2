"""Lists the current data files of a Delta table, with the `deltalake` library."""

from __future__ import annotations

from collections.abc import Iterator
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable

from sketchfit._formats.files.lakes import TableColumn, TableFile, TableView, children_of, packed, plain_path
from sketchfit._values.spelling import text_of

_STORED_AS, _ID = b"delta.columnMapping.physicalName", b"delta.columnMapping.id"


def current_files(root: str) -> Iterator[TableFile]:
    """Yields the data files of the table's current version, with their partitions and deleted rows."""
    table = DeltaTable(root)
    mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    columns = [_column(each, mapping) for each in pa.schema(table.schema().to_arrow())]
    partitions = [each for each in columns if each.name in table.metadata().partition_columns]
    columns = [each for each in columns if each not in partitions]
    deleted = dict(_deleted_rows(table)) if "deletionVectors" in (table.protocol().reader_features or ()) else {}
    for file in pa.table(table.get_add_actions(flatten=True)).to_pylist():
        path = plain_path(unquote(file["path"]))
        values = tuple(
            (each.name, text_of(file.get(f"partition.{each.name}", file.get(f"partition.{each.stored_as[0]}"))))
            for each in partitions
        )
        view = TableView(columns, deleted=deleted.pop(path, b""))
        is_absolute = "://" in file["path"] or path.startswith("/")
        yield TableFile(path if is_absolute else f"{root}/{path}", file["size_bytes"], values, view)
    if deleted:
        raise ValueError(f"it has a deletion vector for {next(iter(deleted))}, which is none of its files")


def _column(field: pa.Field, mapping: str) -> TableColumn:
    """Describes a column of the table. `mapping` is Delta's column mapping mode: `none`, `name` or `id`."""
    about = (field.metadata or {}) if mapping != "none" else {}
    stored_as = about[_STORED_AS].decode() if _STORED_AS in about else field.name
    field_id = int(about[_ID]) if mapping == "id" and _ID in about else None
    children = [_column(child, mapping) for child in children_of(field.type)]
    return TableColumn(field.name, field.type, [stored_as], field_id, children)


def _deleted_rows(table: DeltaTable) -> Iterator[tuple[str, bytes]]:
    """Yields each file that has a deletion vector: its path as in the Delta log, and a mask of its deleted rows."""
    root = plain_path(unquote(table.table_uri)).rstrip("/")
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for path, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            yield (
                plain_path(unquote(path)).removeprefix(f"{root}/"),
                packed(~kept.values.to_numpy(zero_copy_only=False)),
            )
