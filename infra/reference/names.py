"""The public Python names, from their signatures and docstrings."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import sketchfit
from infra.reference.docstrings import attributes_of, in_code_font, table

_PRIVATE, _OURS = ":meta private:", ("sketchfit", "transforms")


def of_package(package: ModuleType) -> str:
    """A section for each of a package's public names."""
    return "\n\n".join(part for name in package.__all__ for part in _section(name, getattr(package, name)))


def public_members(kind: type) -> list[str]:
    """The members that our own classes define, including a dataclass's fields."""
    names = {name for base in _our_bases(kind) for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if name[0] != "_" and _PRIVATE not in _own_docstring(kind, name))


def _section(name: str, value: Any) -> Iterator[str]:
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    text, arguments = _parsed(inspect.getdoc(value) or "")
    yield f"## `{name}`"
    if not is_error:
        yield f"```text\n{name}{_signature(value)}\n```"
    yield text
    if arguments:
        yield table(["Argument", "Meaning"], [(f"`{each}`", meaning) for each, meaning in arguments])
    if inspect.isclass(value):
        yield from _members(value, set() if is_error else set(inspect.signature(value).parameters))


def _members(kind: type, arguments: set[str]) -> Iterator[str]:
    """A table of a class's members, without its `arguments` and what a base class of `sketchfit` already shows."""
    bases = [base for base in kind.__mro__[1:] if base in map(vars(sketchfit).get, sketchfit.__all__)]
    names = [name for name in public_members(kind) if name not in arguments.union(*map(public_members, bases))]
    of_beam = {name for base in kind.__mro__ if base.__module__.startswith("apache_beam") for name in vars(base)}
    rows = [(f"`{name}{_signature(getattr(kind, name, None))}`", _meaning(kind, name)) for name in names]
    if rows := [row for row, name in zip(rows, names, strict=True) if name not in of_beam]:
        yield table(["Member", "Meaning"], rows)
    if called := [name for name in names if name in of_beam]:
        yield f"Beam calls its {in_code_font(called)}."


def _parsed(docstring: str) -> tuple[str, list[tuple[str, str]]]:
    """Splits a docstring into its text, without the example, and the name and meaning of each of its `Args:`."""
    text, _, rest = docstring.partition("\n\nExample:")[0].partition("\n\nArgs:\n")
    arguments, _, more = rest.partition("\n\n")
    return f"{text}\n\n{more}".rstrip(), re.findall(r"(?ms)^    \**(\w+): (.*?)(?=^    \S|\Z)", arguments)


def _meaning(kind: type, name: str) -> str:
    """A member's docstring as one paragraph."""
    attributes = (attributes_of(base).get(name) for base in _our_bases(kind))
    text, arguments = _parsed(_own_docstring(kind, name) or next(filter(None, attributes), ""))
    return " ".join([text, *(f"`{each}`: {meaning}" for each, meaning in arguments)])


def _signature(value: Any) -> str:
    """A call's parameters and defaults in brackets, without types and private parameters. "" if it is not callable."""
    if not callable(value):
        return ""
    parameters = [
        each for each in inspect.signature(value).parameters.values() if each.name != "self" and each.name[0] != "_"
    ]
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return re.sub(r"=(<factory>|\w+Param\b)", "=...", str(bare))


def _own_docstring(kind: type, name: str) -> str:
    """The docstring of a method or a property. A plain value has only that of its type, so it gets ""."""
    member = inspect.getattr_static(kind, name, None)
    is_code = callable(member) or hasattr(member, "__get__")
    return inspect.cleandoc(getattr(kind, name).__doc__ or "") if is_code else ""


def _our_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if base.__module__.startswith(_OURS)]
