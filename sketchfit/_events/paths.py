"""The fields of Python records, by their dotted paths."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from sketchfit._events.limits import MAX_NESTING

NOT_AN_OBJECT = ("not_an_object", "the event is not an object with named fields")


def is_named(value: Any) -> bool:
    """Whether it is a record that has attributes for fields: a named tuple, a `beam.Row` or a dataclass."""
    return not isinstance(value, type) and (hasattr(type(value), "_asdict") or is_dataclass(value))


def as_dict(record: Any, convert: Callable[[Any], Any] = lambda value: value) -> Any:
    """Such a record, and those inside it, as dicts. Other values go through `convert`."""
    if not is_named(record):
        return convert(record)
    named = {each.name: getattr(record, each.name) for each in fields(record)} if is_dataclass(record) else None
    return {name: as_dict(value, convert) for name, value in (record._asdict() if named is None else named).items()}


def lookup(record: Mapping[str, Any], path: str) -> Any:
    """The value at a path, whose dots may also be part of a field's own name."""
    if (value := record.get(path)) is not None:
        return value
    for head, rest in cuts(path):
        inner = record.get(head)
        if inner is not None and isinstance(inner, Mapping) and (value := lookup(inner, rest)) is not None:
            return value
    return None


def cuts(path: str) -> Iterator[tuple[str, str]]:
    dot = path.find(".")
    while dot >= 0:
        yield path[:dot], path[dot + 1 :]
        dot = path.find(".", dot + 1)


def leaves(record: Mapping[str, Any], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Any]]:
    """Every value of a record, by its dotted path, down to the limit on nesting."""
    for name, value in record.items():
        if not isinstance(value, Mapping):
            yield f"{prefix}{name}", value
        elif depth < MAX_NESTING:
            yield from leaves(value, f"{prefix}{name}.", depth + 1)
