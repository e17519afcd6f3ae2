"""Makes the reference's sections on the public Python names, from their signatures and docstrings."""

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
    """The paragraphs about one class or function."""
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    yield f"## `{name}`"
    call = "" if is_error or _signature(value) == "()" else name + _signature(value)
    yield from _described(call, inspect.getdoc(value) or "")
    if inspect.isclass(value):
        yield from _members(value, set() if is_error else set(inspect.signature(value).parameters))


def _described(call: str, docstring: str) -> Iterator[str]:
    """The paragraphs for a call and its docstring: the text without its example, and a table of its `Args:`."""
    text, _, rest = docstring.partition("\n\nExample:")[0].partition("\n\nArgs:\n")
    arguments, _, more = rest.partition("\n\n")
    if call:
        yield f"```text\n{call}\n```"
    yield re.sub(r"Raises:\n +(\w+): If", r"Raises `\1` if", f"{text}\n\n{more}".rstrip())
    if found := re.findall(r"(?ms)^    \**(\w+): (.*?)(?=^    \S|\Z)", arguments):
        yield table(["Argument", "Meaning"], [(f"`{name}`", meaning) for name, meaning in found])


def _members(kind: type, arguments: set[str]) -> Iterator[str]:
    """A table of a class's members, and a section for each method that explains its arguments.

    It leaves out the class's own `arguments`, and what the page of a base class in `sketchfit` already shows.
    """
    bases = [base for base in kind.__mro__[1:] if base in map(vars(sketchfit).get, sketchfit.__all__)]
    names = [name for name in public_members(kind) if name not in arguments.union(*map(public_members, bases))]
    of_beam = {name for base in kind.__mro__ if base.__module__.startswith("apache_beam") for name in vars(base)}
    rows, sections = [], []
    for name in (name for name in names if name not in of_beam):
        call, docstring = name + _signature(getattr(kind, name, None)), _member_docstring(kind, name)
        if "\n\nArgs:" in docstring:
            sections += [f"### `{kind.__name__}.{name}`", *_described(call, docstring)]
        else:
            rows.append((f"`{call}`", next(_described("", docstring))))
    if called := [name for name in names if name in of_beam]:
        yield f"Methods that only Beam calls: {in_code_font(called)}."
    if rows:
        yield table(["Member", "Meaning"], rows)
    yield from sections


def _member_docstring(kind: type, name: str) -> str:
    """The docstring of a method, a property or an attribute."""
    attributes = (attributes_of(base).get(name) for base in _our_bases(kind))
    return _own_docstring(kind, name) or next(filter(None, attributes), "")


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
    """The class and its base classes, without those of other packages."""
    return [base for base in kind.__mro__ if base.__module__.startswith(_OURS)]
