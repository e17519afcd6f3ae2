"""A lake table's data file, as the table shows it: with the table's columns, and without its deleted rows.

The libraries tell what a table holds, but their scans do not serve. Delta's gives rows in no fixed order, and a row
without an id is known by its place. Iceberg's holds a whole file in memory. The tests compare this with both.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchfit._values.columns import is_list
from sketchfit._values.faults import Mask

FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class TableColumn:
    name: str
    type: pa.DataType
    stored_as: Sequence[str]
    """The names that it may have in a file without field ids."""
    field_id: int | None = None
    children: Sequence[TableColumn] = ()
    """A struct's fields, or the one kind of item in a list or map."""
    default: Any = None
    """Its value in the files that are older than it."""

    def place_in(self, stored: Sequence[pa.Field]) -> int | None:
        ids = [int((each.metadata or {}).get(FIELD_ID, -1)) for each in stored]
        if self.field_id is not None and max(ids, default=-1) >= 0:
            return ids.index(self.field_id) if self.field_id in ids else None
        # To Delta, case does not matter.
        places = {each.name.lower(): at for at, each in enumerate(stored)} | {
            each.name: at for at, each in enumerate(stored)
        }
        return next(
            (places[name] for name in (*self.stored_as, *map(str.lower, self.stored_as)) if name in places), None
        )


@dataclass(frozen=True)
class TableView:
    columns: Sequence[TableColumn]
    constants: Mapping[Any, Any] = field(default_factory=dict)
    """By field id, the values of the file's partition."""
    deleted: bytes = b""
    """From `packed`."""

    @property
    def schema(self) -> pa.Schema:
        return pa.schema((column.name, column.type) for column in self.columns)

    def among(self, paths: Iterable[str] | None) -> list[TableColumn]:
        """The columns in which these lie."""
        heads = None if paths is None else [f"{path}." for path in paths]
        return [each for each in self.columns if heads is None or any(h.startswith(f"{each.name}.") for h in heads)]

    def shown(self, batch: pa.RecordBatch, columns: Sequence[TableColumn]) -> pa.RecordBatch:
        if not columns:
            return batch
        arrays = self._arrays(columns, list(batch.schema), batch.columns, len(batch))
        return pa.RecordBatch.from_arrays(arrays, [column.name for column in columns])

    def _arrays(
        self, columns: Sequence[TableColumn], stored: Sequence[pa.Field], arrays: Sequence[pa.Array], size: int
    ) -> list[pa.Array]:
        return [
            pa.repeat(pa.scalar(self.constants.get(column.field_id, column.default), column.type), size)
            if (place := column.place_in(stored)) is None
            else self._as_column(arrays[place], column)
            for column in columns
        ]

    def _as_column(self, array: pa.Array, column: TableColumn) -> pa.Array:
        """The array with the table's names for its fields, and the table's types."""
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
    """An older file may have a narrower number, a date for a time, or an instant that is not marked as UTC."""
    if array.type == kind:
        return array
    if pa.types.is_timestamp(kind) and (pa.types.is_timestamp(array.type) or pa.types.is_date(array.type)):
        return array.cast(pa.timestamp(getattr(array.type, "unit", kind.unit), kind.tz))
    if pa.types.is_integer(array.type) and pa.types.is_decimal(kind):  # Arrow wants room for any integer
        return array.cast(pa.decimal256(20 + kind.scale, kind.scale)).cast(kind)
    numbers = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return array.cast(kind) if all(any(test(each) for test in numbers) for each in (array.type, kind)) else array


def packed(deleted: Mask) -> bytes:
    """A plan holds the deleted rows of all files, and sends them to the workers."""
    return zlib.compress(np.packbits(deleted).tobytes(), 1) if deleted.any() else b""


def unpacked(deleted: bytes) -> Mask:
    """It may end before the file does, or a little after."""
    return np.unpackbits(np.frombuffer(zlib.decompress(deleted) if deleted else b"", np.uint8)).view(np.bool_)


def children_of(kind: pa.DataType) -> list[pa.Field]:
    if pa.types.is_struct(kind):
        return list(kind)
    return [kind.item_field] if pa.types.is_map(kind) else [kind.value_field] if is_list(kind) else []
