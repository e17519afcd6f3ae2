"""An argument parser whose complaints are one line long."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Iterable
from typing import Any, NoReturn

from sketchfit._base.errors import InputError
from sketchfit._base.options import Declaration
from sketchfit._events import forms

PROGRAM = "python -m pipeline"
"""How help spells the command, unless it was started under another name."""

_REPEATED = (forms.LEVELS_BY_NAME, forms.COUNTS_BY_NAME, forms.TEXTS_BY_NAME)


class Parser(argparse.ArgumentParser):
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
    group: argparse._ActionsContainer, options: Iterable[Declaration], section: str = "", has_defaults: bool = True
) -> None:
    """Adds the flags of one section of some options. Without defaults, a flag that is not given is None."""
    listed = [each for each in options if each.help and each.section == section]
    for each in [each for each in listed if each.listed_after]:
        listed.remove(each)
        listed.insert([other.name for other in listed].index(each.listed_after or "") + 1, each)
    for each in listed:
        how: dict[str, Any] = {"metavar": each.metavar, "choices": each.choices, "type": each.type}
        if isinstance(each.default, bool):
            how = {"action": argparse.BooleanOptionalAction if each.negatable else "store_true"}
        elif each.form in _REPEATED:
            how["action"] = "append"
        how["default"] = each.default if has_defaults and each.default != () else None
        group.add_argument(f"--{each.name}", help=_help(each) if has_defaults else each.help, **how)


def _help(option: Declaration) -> str:
    note = option.default_note
    if note is None and option.default and option.default != "auto":
        note = f"default: {option.default}"
    return f"{option.help} ({note})" if note else f"{option.help}"


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.75)
    return f"; did you mean {close[0]}?" if close else ""
