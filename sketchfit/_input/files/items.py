"""Fields that lie inside a column: the items of lists and maps, and the values in MongoDB's wrappers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._events.names import row_name
from sketchfit._events.spec import EventSpec
from sketchfit._formats.files.first_records import Sample, first_records, further_samples, sample_of
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import Reader
from sketchfit._values.faults import listing
from sketchfit._values.paths import WRAPPERS, cuts, leaves, place_of

_SPARK_VECTOR = ("type", "size", "indices", "values")


def names_in(reader: Reader | None, sample: Sample, fields: Iterable[str]) -> list[str]:
    """A file's columns, and those of the `fields` that lie inside one."""
    names = list((reader and reader.names) or sample)
    containers = reader.containers if isinstance(reader, ParquetFile) else frozenset()

    def is_inside(head: str, rest: str) -> bool:
        step, values = rest.partition(".")[0], sample.get(head)
        is_item = place_of(step) >= 0 and any(isinstance(value, list) for value in values or ())
        return head in containers or is_item or (values is not None and step in WRAPPERS)

    return names + [name for name in fields if any(is_inside(*cut) for cut in cuts(name)) and name not in names]


def with_items(spec: EventSpec, readers: Sequence[Reader], notes: list[str]) -> EventSpec:
    """A feature that names a list, a map or a struct stands for all that it holds."""
    first, own = readers[0], {*dict(spec.categorical), *dict(spec.hashed)}
    sample = {} if first.names else sample_of(first_records(first))
    _refuse_vectors(spec.features, names := list(first.names or sample))
    plain = first.names or [name for name, values in sample.items() if values]
    containers = {head for name in names for head, _ in cuts(name)}.difference(plain)
    containers |= {name for name, values in sample.items() if list in map(type, values)}
    containers |= first.containers if isinstance(first, ParquetFile) else set()
    items: dict[str, dict[str, None]] = {name: {} for name in spec.features if name in containers - own}
    for each in further_samples(readers, whole=spec.missing != "reject") if items else ():
        for name, values in each.items():
            for head in items.keys() & {name := row_name(name), *(head for head, _ in cuts(name))}:
                items[head] |= dict.fromkeys(path for value in values for path in _paths(name, value))
    if not (items := {name: found for name, found in items.items() if found}):
        return spec
    notes += [f"Reading {name!r} as {listing(found)}." for name, found in items.items()]
    return replace(spec, features=[each for name in spec.features for each in items.get(name, [name])])


def _paths(name: str, value: Any) -> list[str]:
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return [name]
    return [path for inner, item in leaves(value, f"{name}.") for path in _paths(inner, item)]


def _refuse_vectors(features: Sequence[str], names: Sequence[str]) -> None:
    """A sparse one has only the values that are not zero, so their places would be misread."""
    for head in (head for name in features for head in (name, *(head for head, _ in cuts(name)))):
        if all(f"{head}.{part}" in names for part in _SPARK_VECTOR):
            raise InputError(f"{head!r} is a vector of Spark's: save it as a list, with vector_to_array")
