"""An argument parser whose complaints are one line long."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Iterable
from typing import Any, NoReturn

from sketchfit._base.errors import InputError

PROGRAM = "python -m pipeline"
"""How help spells the command, unless it was started under another name."""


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


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.75)
    return f"; did you mean {close[0]}?" if close else ""
