"""Options from a TOML file, as the flags that they stand for."""

from __future__ import annotations

import argparse
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._base.storage import read_file


def flags_from_toml(path: str, actions: Mapping[str, argparse.Action]) -> list[str]:
    """A name that is not among `actions` is left for Beam, which refuses those that it does not know."""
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
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
