"""Prints docs/reference/api.md from the code. `make reference` writes it, and `make test` fails if it is stale."""

from __future__ import annotations

import argparse
import dataclasses
import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import sketchfit.beam
from pipeline.cli import COMMANDS
from pipeline.options.parser import Parser
from pipeline.options.run import make_parser

_HEAD = """# Flags and Python names

Every flag and every public name. These keep working in later releases, and all else may change. `make reference`
generates this page from the code. [The guides](../README.md#guides) show how to use them.
"""
_PRIVATE, _OURS = ":meta private:", ("sketchfit", "transforms")


def page() -> str:
    parts = [_HEAD, "## The command\n", *_command("A run", make_parser())]
    for name in COMMANDS:
        command = import_module(f"pipeline.commands.{name}")
        command.add_arguments(parser := Parser(description=command.__doc__, add_help=False))
        parts += _command(f"`{name}`", parser)
    for package in (sketchfit, sketchfit.beam):
        parts.append(f"## `{package.__name__}`\n")
        for name in package.__all__:
            parts += _name(f"{package.__name__}.{name}", getattr(package, name))
    return "\n".join(parts)


def public_members(kind: type) -> list[str]:
    """The members that our own classes define, including a dataclass's fields."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(_OURS)]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if name[0] != "_" and _PRIVATE not in _own_doc(kind, name))


def _command(title: str, parser: Parser) -> Iterator[str]:
    yield f"### {title}\n\n{parser.description}\n"
    for group in (group for group in parser._action_groups if group._group_actions):
        heading = {"options": "Flag", "positional arguments": "Argument"}.get(
            group.title or "", f"Flags: {group.title}"
        )
        yield _table(heading, [(_spelt(action), _help(action)) for action in group._group_actions])


def _spelt(action: argparse.Action) -> str:
    value = action.metavar or ("{" + ",".join(action.choices) + "}" if action.choices else action.dest.upper())
    return " ".join([", ".join(action.option_strings), str(value) * (action.nargs != 0)]).strip()


def _help(action: argparse.Action) -> str:
    return (action.help or "").replace("%%", "%").replace("*", "\\*").removesuffix(" (default: %(default)s)")


def _name(path: str, value: Any) -> Iterator[str]:
    text, _, arguments = (inspect.getdoc(value) or "").partition("\n\nExample:")[0].partition("\n\nArgs:\n")
    yield f"### `{path}`\n"
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        yield f"```text\n{value.__name__}{_signature(value)}\n```\n"
    arguments, _, more = arguments.partition("\n\n")
    yield f"{text} {more}".rstrip() + "\n"
    if arguments:
        yield _table("Argument", re.findall(r"(?ms)^    (\w+): (.*?)(?=^    \w|\Z)", arguments))
    if inspect.isclass(value):
        given = set() if issubclass(value, Exception) else set(inspect.signature(value).parameters)
        if members := [name for name in public_members(value) if name not in given]:
            yield _table(
                "Member", [(name + _signature(getattr(value, name, None)), _summary(value, name)) for name in members]
            )


def _signature(value: Any) -> str:
    if not callable(value):
        return ""
    parameters = [
        each for each in inspect.signature(value).parameters.values() if each.name != "self" and each.name[0] != "_"
    ]
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return re.sub(r"=(<factory>|\w+Param\b)", "=...", str(bare))


def _own_doc(kind: type, name: str) -> str:
    member = inspect.getattr_static(kind, name, None)
    is_code = callable(member) or hasattr(member, "__get__")
    return (getattr(kind, name).__doc__ or "") if is_code else ""


def _summary(kind: type, name: str) -> str:
    if own := _own_doc(kind, name):
        return own.partition("\n\n")[0]
    sources = (inspect.getsource(base) for base in kind.__mro__ if base.__module__.startswith(_OURS))
    if below := re.search(rf'(?m)^    {name}:.*\n    """(.*)"""', "".join(sources)):  # an attribute's
        return below[1]
    return (
        "Beam calls it." if any(name in vars(base) for base in kind.__mro__ if "apache_beam" in base.__module__) else ""
    )


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    lines = [f"| `{name}` | {' '.join(text.split())} |" for name, text in rows]
    return "\n".join([f"| {heading} | Meaning |", "| --- | --- |", *lines, ""])


if __name__ == "__main__":
    print(page(), end="")
