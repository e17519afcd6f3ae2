"""Looks up the fields of Python records by their dotted paths, such as `order.total`.

## Values from MongoDB and Spark

In MongoDB's Extended JSON, `$oid`, `$uuid`, `$date`, `$numberInt`, `$numberLong`, `$numberDouble` and `$numberDecimal`
are read as their values. A vector of Spark ML must first be made a list, with `vector_to_array`.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any, Final

from sketchfit._base.calendars import EPOCH
from sketchfit._values.limits import MAX_NESTING

NOT_AN_OBJECT: Final = ("not_an_object", "the event is not an object with named fields")
WRAPPERS = ("$oid", "$date", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal", "$uuid")
"""The keys under which MongoDB's Extended JSON wraps a single value."""

_LIST_INDEX = re.compile(r"0|[1-9][0-9]{0,8}")


def is_named(value: Any) -> bool:
    """Whether a value is a record whose fields are attributes: a named tuple, a `beam.Row` or a dataclass."""
    return not isinstance(value, type) and (hasattr(type(value), "_asdict") or is_dataclass(value))


def as_dict(record: Any, convert: Callable[[Any], Any] = lambda value: value) -> Any:
    """Converts a record that `is_named`, and any inside it, to dicts. Other values go through `convert`."""
    if not is_named(record):
        return convert(record)
    named = {each.name: getattr(record, each.name) for each in fields(record)} if is_dataclass(record) else None
    return {name: as_dict(value, convert) for name, value in (record._asdict() if named is None else named).items()}


def lookup(record: Mapping[str, Any], path: str) -> Any:
    """The value at a path, whose dots may also be part of a field's own name. A list's items count from 0."""
    if (value := record.get(path)) is not None:
        return unwrapped(value) if type(value) is dict else value
    for head, rest in cuts(path):
        if (inner := record.get(head)) is not None:
            value = lookup(inner, rest) if type(inner) is dict else _inside(inner, rest)
            if value is not None:
                return value
    return None


def _inside(value: Any, path: str) -> Any:
    """Looks up a path in a nested value that is not a plain dict: another mapping, a list or an array."""
    if isinstance(value, Mapping):
        return lookup(value, path)
    if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) != 1:
        return None
    if len(value) and type(value[0]) is tuple and len(value[0]) == 2:  # how Arrow gives a map to Python
        return lookup({str(key): inner for key, inner in value}, path)
    head = path.partition(".")[0]
    return lookup({head: value[place]}, path) if 0 <= (place := place_of(head)) < len(value) else None


def place_of(step: str) -> int:
    """The list index that one step of a path names, or -1 if the step is not an index."""
    return int(step) if _LIST_INDEX.fullmatch(step) else -1


def unwrapped(value: Mapping[str, Any]) -> Any:
    """The value in a wrapper of MongoDB's Extended JSON, such as `{"$numberInt": "7"}`, or else the object."""
    if len(value) != 1 or (wrapper := next(iter(value))) not in WRAPPERS:
        return value
    inner = value[wrapper]
    inner = unwrapped(inner) if isinstance(inner, Mapping) else inner
    with suppress(TypeError, ValueError, OverflowError):
        if wrapper == "$date":
            return EPOCH + dt.timedelta(milliseconds=int(inner))
        if wrapper.startswith("$number"):
            return {"$numberDouble": float, "$numberDecimal": str}.get(wrapper, int)(inner)
    return inner


@lru_cache(maxsize=4096)
def cuts(path: str) -> tuple[tuple[str, str], ...]:
    """Every way to cut a path in two at a dot: `a.b.c` gives (`a`, `b.c`) and (`a.b`, `c`)."""
    return tuple((path[:at], path[at + 1 :]) for at, letter in enumerate(path) if letter == ".")


def leaves(record: Mapping[str, Any], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Any]]:
    """Yields the dotted path and the value of each field that is not itself a mapping, down to the limit on nesting."""
    for name, value in record.items():
        if not isinstance(value := unwrapped(value) if type(value) is dict else value, Mapping):
            yield f"{prefix}{name}", value
        elif depth < MAX_NESTING:
            yield from leaves(value, f"{prefix}{name}.", depth + 1)
