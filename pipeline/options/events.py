"""Turns command-line flags into the arguments of `EventSpec`, the options that say how events are read.

The spelling flags are those on how a file is written, such as its delimiter. A term is a column or an expression such
as `log(price)`, and a level is one category of a categorical column.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pipeline.options.parser import add_flags
from sketchfit._base.errors import InputError
from sketchfit._base.options import Declaration, declarations, flags_of
from sketchfit._events import forms
from sketchfit._events.spec import SPELLING, EventSpec
from sketchfit._terms.reading import TermReading
from sketchfit._terms.releases import split
from sketchfit._terms.syntax import TIME_PARTS
from sketchfit._values.spelling import UNLISTED

_OPTIONS = declarations(EventSpec)


def add_spelling_arguments(group: argparse._ActionsContainer) -> None:
    """Adds the flags on how a file is written, which every command that reads one takes."""
    add_flags(group, flags_of(EventSpec, SPELLING))


def spellings_from(args: argparse.Namespace) -> dict[str, Any]:
    """The flags on how a file is written, as keyword arguments of `EventSpec`."""
    return {each.name: _parsed(each, args) for each in _OPTIONS if each.section == SPELLING}


def spec_from(args: argparse.Namespace, *, logistic: bool, cumulative: bool) -> EventSpec:
    """The `EventSpec` that the flags describe."""
    options: dict[str, Any] = spec_options(args) | {"logistic": logistic, "cumulative": cumulative}
    # Passing `_reading` keeps the spec from warning of doubtful terms, which the run reports itself.
    return EventSpec(**options, _reading=TermReading())


def spec_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that say how events are read, as keyword arguments of `EventSpec`."""
    args = argparse.Namespace(**{name: _as_utf8(value) for name, value in vars(args).items()})
    return {each.name: _parsed(each, args) for each in _OPTIONS}


def _parsed(option: Declaration, args: argparse.Namespace) -> Any:
    """The value of one option of `EventSpec`, parsed from its flag's text."""
    value = getattr(args, option.name, None)
    match option.form:
        case forms.TERMS if isinstance(value, str):
            return _terms(value)
        case forms.NAMES | forms.TERMS:
            return _names(value)
        case forms.LEVELS_BY_NAME:
            return _levels(args)
        case forms.COUNTS_BY_NAME:
            return _counts(value, option.name)
        case forms.TEXTS_BY_NAME:
            return _pairs(value, option.name, "1")
        case forms.FILE_TEXT:
            return _file_text(value, option.name)
    return value if hasattr(args, option.name) else option.default


def _as_utf8(value: Any) -> Any:
    """Decodes a flag's text as UTF-8. Under an ASCII locale, Python leaves the bytes of other letters undecoded."""
    if isinstance(value, list):
        return [_as_utf8(each) for each in value]
    return value.encode(errors="surrogateescape").decode(errors="surrogateescape") if isinstance(value, str) else value


def _names(names: str | Sequence[str] | None) -> list[str]:
    """Splits a list of names at its commas. A sequence is taken as it is."""
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names or ())


def _terms(text: str) -> list[str]:
    """Cuts a list of terms at its commas, but not at those of a function or of a quoted text, as in `shop=='a,b'`."""
    hidden = re.sub(r"""(?<=[=!]=)\s*('[^'=]*'|"[^"=]*")""", lambda found: found[0].replace(",", "\0"), text)
    return [term.replace("\0", ",") for term in split(hidden, ",")]


def _pairs(entries: Sequence[str] | None, option: str, example: str) -> dict[str, str]:
    """Parses the NAME=VALUE entries of a repeatable flag. `example` is a value to show in the error."""
    pairs: dict[str, str] = {}
    for entry in entries or ():
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals):
            raise InputError(f"--{option} takes NAME={example}, not {entry!r}")
        pairs[name] = value  # as with any option, the last one counts
    return pairs


def unlisted_categories(args: argparse.Namespace) -> list[str]:
    """The columns that `--categorical` names without levels, so that those must be found in the files."""
    return [name for name, levels in _levels(args).items() if levels is UNLISTED]


def _levels(args: argparse.Namespace) -> dict[str, Sequence[str]]:
    """Each column of `--categorical` with its levels, or with `UNLISTED` if the flag gives none."""
    entries = ([part.strip() for part in _as_utf8(entry).partition("=")] for entry in args.categorical or ())
    levels: dict[str, Sequence[str]] = {
        name: _names(listed) if equals else UNLISTED for name, equals, listed in entries
    }
    # A stream cannot be searched for levels in advance, but those of a part of a time, such as `hour(ts)`, are known.
    if str(getattr(args, "input", "")).startswith(("kafka://", "pubsub://")):
        parts = {name: TIME_PARTS.get(name.partition("(")[0]) for name in levels if name.endswith(")")}
        levels |= {name: [*map(str, own)] for name, own in parts.items() if own and levels[name] is UNLISTED}
    if "" in levels:
        raise InputError("--categorical takes NAME=a,b,c, or for files only NAME")
    return levels


def _counts(entries: Sequence[str] | None, option: str) -> dict[str, int]:
    """Parses the NAME=N entries of a repeatable flag, where N is a whole number."""
    try:
        return {name: int(value) for name, value in _pairs(entries, option, "4").items()}
    except ValueError:
        raise InputError(f"--{option} takes a name and a whole number, as in NAME=4") from None


def _file_text(path: str | None, option: str) -> str | None:
    """The contents of the file that a flag names, or None if the flag was not given."""
    try:
        return None if path is None else Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read --{option} {path}: {error}") from None
