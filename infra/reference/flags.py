"""Makes the reference's tables of the flags of a run and of each subcommand, from their parsers."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Iterator
from importlib import import_module

from infra.reference.docstrings import in_code_font, table
from pipeline.cli import COMMANDS
from pipeline.options.parser import Parser
from pipeline.options.run import make_parser


def of_a_run() -> str:
    """A table for each group of a run's flags."""
    tables = (_table(f"Flags: {title}", actions) for title, actions in _groups(make_parser()))
    return "\n\n".join(["## A run", *tables])


def of_subcommands() -> str:
    """A section for each subcommand: the first line of its docstring, its flags, and the rest of its docstring."""
    parts = []
    for name in COMMANDS:
        command = import_module(f"pipeline.commands.{name}")
        command.add_arguments(parser := Parser(add_help=False))
        summary, _, rules = (inspect.getdoc(command) or "").partition("\n\n")
        parts += [f"## `{name}`", summary, *_flags_of_subcommand(parser), rules]
    return "\n\n".join(filter(None, parts))


def _flags_of_subcommand(parser: Parser) -> Iterator[str]:
    """A table of the subcommand's own arguments, and a list of those that mean the same as in a run."""
    of_run, own, shared = make_parser().actions, [], []
    for title, actions in _groups(parser):
        same = [each for each in actions if _is_like(each, of_run)]
        own += [each for each in actions if each not in same]
        subject = "" if title == "options" else f"{title[0].upper()}{title[1:]}: "
        shared += [f"- {subject}{in_code_font(each.option_strings[0] for each in same)}"] * bool(same)
    yield _table("Argument", own)
    if shared:
        yield "It also takes these flags of [a run](#a-run):"
        yield "\n".join(shared)


def _is_like(action: argparse.Action, of_run: dict[str, argparse.Action]) -> bool:
    """Whether a run has a flag of this name with the same help, apart from its default."""
    other = of_run.get(action.option_strings[0]) if action.option_strings else None
    return other is not None and _help(other).partition(" (default")[0] == _help(action).partition(" (default")[0]


def _groups(parser: Parser) -> list[tuple[str, list[argparse.Action]]]:
    """The title and the arguments of each group in a parser's help, except for empty groups."""
    return [(group.title or "", group._group_actions) for group in parser._action_groups if group._group_actions]


def _table(heading: str, actions: list[argparse.Action]) -> str:
    return table([heading, "Meaning"], [(f"`{_spelt(action)}`", _help(action)) for action in actions])


def _spelt(action: argparse.Action) -> str:
    """An argument as it is typed, such as `--output DIR`."""
    value = action.metavar or ("{" + ",".join(action.choices) + "}" if action.choices else action.dest.upper())
    return " ".join([", ".join(action.option_strings), str(value) * (action.nargs != 0)]).strip()


def _help(action: argparse.Action) -> str:
    """An argument's help, escaped for Markdown."""
    return (action.help or "").replace("%%", "%").replace("*", "\\*").removesuffix(" (default: %(default)s)")
