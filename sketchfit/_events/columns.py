"""Named columns out of Python records and Arrow tables. A name may be a dotted path."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.errors import InputError
from sketchfit._events.faults import Faults
from sketchfit._events.paths import NOT_AN_OBJECT, cuts, lookup
from sketchfit._events.values.text import column_of


@dataclass
class Columns:
    """The fields of some events, still as their format gave them. A field that no event has is all nulls."""

    size: int
    arrays: dict[str, pa.Array]
    faults: Faults = field(default_factory=Faults)
    constants: Mapping[str, str | None] = field(default_factory=dict)
    """Fields that all of the events' rows share, such as their file's partition."""

    def __getitem__(self, name: str) -> pa.Array:
        if name in self.arrays:
            return self.arrays[name]
        return pa.nulls(self.size) if (value := self.constants.get(name)) is None else pa.repeat(value, self.size)

    def select(self, events: NDArray[np.intp], prefix: str = "") -> Columns:
        """The fields under a prefix, of some events."""
        chosen = {name: array for name, array in self.arrays.items() if name.startswith(prefix)}
        arrays = {name[len(prefix) :]: array.take(events) for name, array in chosen.items()}
        return Columns(len(events), arrays, constants=self.constants)


def columns_of(table: Any, names: Iterable[str]) -> Columns:
    """From a list of dicts, an Arrow table or batch, or a DataFrame."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return from_arrow(table, names)
    if hasattr(table, "iloc"):
        return _from_pandas(table, names)
    if hasattr(table, "__arrow_c_stream__"):
        return from_arrow(pa.table(table), names)
    return from_records(table, names)


def from_records(records: Sequence[Any], names: Iterable[str], faults: Faults | None = None) -> Columns:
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
    wanted, arrays = set(names), {}
    for name, array in _flattened(table.schema.names, table.columns):
        if name in wanted:
            if name in arrays:
                raise InputError(f"two columns are named {name!r}")
            arrays[name] = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return Columns(table.num_rows, {name: _plain(array) for name, array in arrays.items()})


def _flattened(names: Sequence[str], arrays: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    for name, array in zip(names, arrays, strict=True):
        yield name, array
        if pa.types.is_struct(array.type):
            yield from _flattened([f"{name}.{child.name}" for child in array.type], array.flatten())


def _plain(array: pa.Array) -> pa.Array:
    """Without the layouts that only save space, which many of Arrow's functions do not take."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if array.type == pa.string_view():
        return array.cast(pa.string())
    return array.cast(pa.float64()) if array.type == pa.float16() else array


def _from_pandas(frame: Any, names: Iterable[str]) -> Columns:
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
