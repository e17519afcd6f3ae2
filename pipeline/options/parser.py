"""Parses the command's flags and a TOML file of them, with error messages that are one line long.

## Options from a file

`--config job.toml` reads any option of a run, including Beam's, under the name of its flag. A flag on the command line
overrides the file, and one such as `--no-cumulative` turns off a switch that the file sets. Paths are relative to the
working directory. A run on files accepts and checks the options of streams too, so one file can serve both.

```toml
features = ["price", "items"]
save_sketch = true
parallelism = 4

[categorical]
channel = ["web", "app", "shop"]
```
"""

from __future__ import annotations

import argparse
import difflib
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, NoReturn

from sketchfit._base.errors import InputError
from sketchfit._base.options import Declaration, flags_of
from sketchfit._base.storage import read_file
from sketchfit._events import forms

PROGRAM = "python -m pipeline"
"""How help spells the command, unless it was started under another name."""

_REPEATED = (forms.LEVELS_BY_NAME, forms.COUNTS_BY_NAME, forms.TEXTS_BY_NAME)  # flags that may be given many times


class Parser(argparse.ArgumentParser):
    """An argument parser that takes no abbreviations, and raises `InputError` instead of exiting."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    @property
    def actions(self) -> dict[str, argparse.Action]:
        """Each option's action, by its flag."""
        return {flag: action for action in self._actions for flag in action.option_strings}


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=32, width=110)


def add_flags(
    group: argparse._ActionsContainer,
    flags: Iterable[Declaration],
    has_defaults: bool = True,
    tells_defaults: bool = True,
) -> None:
    """Adds a flag to a parser for each `Declaration`, which describes one option's name, type, default and help.

    Without `has_defaults`, a flag that is not given is None. Without `tells_defaults`, its help leaves out the default.
    """
    listed = list(flags)
    for each in [each for each in listed if each.listed_after]:
        listed.remove(each)
        listed.insert([other.flag for other in listed].index(each.listed_after or "") + 1, each)
    for each in listed:
        how: dict[str, Any] = {"metavar": each.metavar, "choices": each.choices, "type": each.type}
        if isinstance(each.default, bool):
            how = {"action": argparse.BooleanOptionalAction if each.negatable else "store_true"}
        elif each.form in _REPEATED:
            how["action"] = "append"
        how["default"] = each.default if has_defaults and each.default != () else None
        group.add_argument(f"--{each.flag}", help=_help(each) if tells_defaults else each.help, **how)


def given_options(args: argparse.Namespace, kind: Any) -> dict[str, Any]:
    """The keyword arguments for the dataclass of options `kind`, from those of its flags that are not None."""
    return {each.name: value for each in flags_of(kind) if (value := getattr(args, each.flag)) is not None}


def _help(option: Declaration) -> str:
    """A flag's help, followed by its default in brackets if that is worth showing."""
    note = option.default_note
    if note is None and option.default and option.default != "auto":
        note = f"default: {option.default}"
    return f"{option.help} ({note})" if note else f"{option.help}"


def summary_of(command: ModuleType) -> str:
    """The first line of a subcommand's docstring. The rest is too long for `--help`, and goes into the reference."""
    return (command.__doc__ or "").partition("\n")[0]


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message that names the known word nearest to a misspelt one, or "" if none is near."""
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.75)
    return f"; did you mean {close[0]}?" if close else ""


def flags_from_toml(path: str, actions: Mapping[str, argparse.Action]) -> list[str]:
    """The flags that a TOML file stands for. A name that is not among `actions` is left for Beam to check."""
    try:
        options = tomllib.loads(read_file(path).decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read --config {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"--config {path} is not TOML: {error}") from None
    if "config" in options:
        raise InputError(f"--config {path} cannot name another config")
    try:
        return [flag for name, value in options.items() for flag in _flags(f"--{name}", value, actions)]
    except InputError as error:
        raise InputError(f"--config {path}: {error}") from None


def _flags(flag: str, value: Any, actions: Mapping[str, argparse.Action]) -> Iterator[str]:
    """The command-line flags that one entry of a TOML file stands for."""
    action = actions.get(flag)
    repeats = action is None or isinstance(action, argparse._AppendAction)
    if isinstance(value, dict):
        if action is None or not repeats:
            raise InputError(f"[{flag[2:]}] is not an option that takes a table: put options at the top of the file")
        yield from (f"{flag}={name}={_text(inner)}" for name, inner in value.items())
    elif isinstance(value, bool) and (action is None or action.nargs == 0):
        yield from [flag] * value
    elif action and action.nargs == 0:
        raise InputError(f"{flag[2:]} must be true or false, without quotes")
    else:
        yield from (f"{flag}={_text(each)}" for each in (value if repeats and isinstance(value, list) else [value]))


def _text(value: Any) -> str:
    """A TOML value as it would be typed after a flag."""
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
