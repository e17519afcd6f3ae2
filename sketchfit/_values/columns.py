"""Extracts named columns from Python records, Arrow tables and DataFrames. A name may be a dotted path."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._values.faults import Faults
from sketchfit._values.paths import NOT_AN_OBJECT, cuts, lookup, place_of
from sketchfit._values.text import column_of


@dataclass
class Columns:
    """The fields of a batch of events, as Arrow arrays that are not parsed yet.

    A field that no event has reads as all nulls.
    """

    size: int
    arrays: dict[str, pa.Array]
    faults: Faults = field(default_factory=Faults)
    """The reasons to reject events, which are collected as the columns are parsed."""
    constants: Mapping[str, str | None] = field(default_factory=dict)
    """Fields that have one value for the whole batch, such as `shop` for a file in the folder `shop=web/`."""

    def __getitem__(self, name: str) -> pa.Array:
        if name in self.arrays:
            return self.arrays[name].cast(pa.float64()) if self.has_float16(name) else self.arrays[name]
        return pa.nulls(self.size) if (value := self.constants.get(name)) is None else pa.repeat(value, self.size)

    def has_float16(self, name: str) -> bool:
        """Whether a field holds 16-bit floats, which few of Arrow's functions accept."""
        return name in self.arrays and self.arrays[name].type == pa.float16()

    @property
    def given(self) -> set[str]:
        """The names of the fields for which at least one event has a value."""
        return {name for name, array in self.arrays.items() if array.null_count < len(array)}

    def with_own_faults(self) -> Columns:
        """A copy with an empty `Faults`, for reading values without rejecting the original's events."""
        return Columns(self.size, self.arrays, constants=self.constants)

    def select(self, events: NDArray[np.intp], prefix: str = "") -> Columns:
        """The chosen events, with only the fields that start with `prefix`, which is removed from their names."""
        chosen = {name: array for name, array in self.arrays.items() if name.startswith(prefix)}
        arrays = {name[len(prefix) :]: array.take(events) for name, array in chosen.items()}
        return Columns(len(events), arrays, constants=self.constants)


def columns_of(table: Any, names: Iterable[str]) -> Columns:
    """The named columns of a list of dicts, an Arrow table or batch, or a DataFrame."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return from_arrow(table, names)
    if hasattr(table, "iloc"):
        return _from_pandas(table, names)
    if hasattr(table, "__arrow_c_stream__"):
        return from_arrow(pa.table(table), names)
    return from_records(table, names)


def from_records(records: Sequence[Any], names: Iterable[str], faults: Faults | None = None) -> Columns:
    """Extracts the named columns from a list of dicts. A record that is not a mapping is marked for rejection."""
    columns = Columns(len(records), {}, Faults() if faults is None else faults)
    if set(map(type, records)) - {dict}:
        for event, record in enumerate(records):
            if not isinstance(record, Mapping):
                columns.faults.add(event, *NOT_AN_OBJECT)
        records = [record if isinstance(record, Mapping) else {} for record in records]
    keys = set().union(*records)
    for name in names:
        if "." not in name:
            if name in keys:
                columns.arrays[name] = column_of([record.get(name) for record in records], name, columns.faults)
        elif name in keys or any(head in keys for head, _ in cuts(name)):
            columns.arrays[name] = column_of([lookup(record, name) for record in records], name, columns.faults)
    return columns


def from_arrow(table: pa.Table | pa.RecordBatch, names: Iterable[str]) -> Columns:
    """Extracts the named columns from an Arrow table or batch. Names that it lacks are left out."""
    by_name, arrays = dict[str, list[Any]](), dict[str, pa.Array]()
    for name, column in zip(table.schema.names, table.columns, strict=True):
        by_name.setdefault(name, []).append(column)
    for name in names:
        roots = (name, *(head for head, _ in cuts(name)))
        if len(found := list(_arrays_at([(root, each) for root in roots for each in by_name.get(root, ())], name))) > 1:
            raise InputError(f"two columns are named {name!r}")
        if found:
            arrays[name] = _decoded(found[0])
    return Columns(table.num_rows, arrays)


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _arrays_at(fields: Iterable[tuple[str, Any]], path: str) -> Iterator[pa.Array]:
    """Yields the Arrow arrays that a dotted path leads to, as `lookup` does for a Python record."""
    for name, array in fields:
        if path == name or path.startswith(f"{name}."):
            array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
            yield from [array] if path == name else _arrays_at(_children(array, rest := path[len(name) + 1 :]), rest)


def _children(array: pa.Array, path: str) -> Iterable[tuple[str, pa.Array]]:
    """The fields of a struct, or the item of a list or a map that the rest of a path names."""
    kind, step = array.type, path.partition(".")[0]
    if pa.types.is_struct(kind):
        return zip([child.name for child in kind], array.flatten(), strict=True)
    if pa.types.is_map(kind):
        key = step if pa.types.is_nested(kind.item_type) else path
        if pa.types.is_integer(kind.key_type) and place_of(key) < 0:
            return []
        return [(key, pc.map_lookup(array, pa.scalar(key).cast(kind.key_type), "last"))]
    if not is_list(kind) or (place := place_of(step)) < 0:
        return []
    lengths = pc.list_value_length(array).fill_null(0).to_numpy()
    return [(step, array.flatten().take(pa.array(np.cumsum(lengths) - lengths + place, mask=lengths <= place)))]


def _decoded(array: pa.Array) -> pa.Array:
    """Decodes a dictionary or string-view array, which many of Arrow's functions do not accept."""
    if pa.types.is_dictionary(array.type):
        return _decoded(array.dictionary).take(array.indices)
    return array.cast(pa.string()) if array.type == pa.string_view() else array


def _from_pandas(frame: Any, names: Iterable[str]) -> Columns:
    """Extracts the named columns from a pandas DataFrame. Columns of Python objects are read value by value."""
    wanted = list(names)
    roots = {*wanted, *(head for name in wanted for head, _ in cuts(name))}
    columns = Columns(len(frame), {})
    seen: set[str] = set()
    for label, series in frame.items():
        if (name := str(label)) not in roots:
            continue
        if name in seen:
            raise InputError(f"two columns are named {name!r}")
        seen.add(name)
        if series.dtype == object:
            records = [{name: None if gone else value} for value, gone in zip(series, series.isna(), strict=True)]
            columns.arrays |= from_records(records, wanted, columns.faults).arrays
        else:
            columns.arrays |= from_arrow(pa.table({name: pa.array(series, from_pandas=True)}), wanted).arrays
    return columns
