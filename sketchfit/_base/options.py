"""Declares each option once, as a dataclass field that also describes its command-line flag."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any


@dataclass(frozen=True, eq=False)
class ValueForm:
    """The kind of value that an option takes, such as a list of names."""

    frozen: Callable[[Any], Any] = lambda value: value
    """Converts any accepted form of the value to the immutable form that is kept."""
    as_json: Callable[[Any], Any] = lambda value: value
    """Converts the kept value to one that JSON can hold."""


PLAIN = ValueForm()


@dataclass(frozen=True)
class Declaration:
    """One option: its name, its default, and how its flag is parsed and shown in `--help`."""

    name: str
    default: Any = None
    metavar: str | None = None
    help: str | None = None
    """The help text of the option's flag, or None if it has no flag of its own."""
    default_note: str | None = None
    """The note on the default that the help shows in brackets.

    With None the help shows the default's value, unless that is empty or `auto`.
    """
    form: ValueForm = PLAIN
    choices: Sequence[str] | None = None
    type: Callable[[str], Any] | None = None
    """Parses the flag's text, if the value is a number."""
    negatable: bool = False
    """Whether a switch also has a `--no-` flag."""
    renamed: str | None = None
    """The name of the option's flag, if that is not the field's name."""
    section: str = ""
    """The section of the help in which the flag is listed."""
    listed_after: str | None = None
    """The flag that this one follows in the help, if that is not the flag of the field before it."""
    is_setting: bool = True
    """Whether the dataclass's `settings()` includes the option. Those are stored, to record how results were made."""

    @property
    def flag(self) -> str:
        return self.renamed or self.name


def option(default: Any = MISSING, metavar: str | None = None, help: str | None = None, **more: Any) -> Any:
    """A dataclass's field that declares an option. The arguments are those of `Declaration`."""
    return field(default=default, metadata={"metavar": metavar, "help": help, **more})


def declarations(kind: Any) -> list[Declaration]:
    """The declaration of each public field of a dataclass, in their order."""
    return [
        Declaration(each.name, None if each.default is MISSING else each.default, **each.metadata)
        for each in fields(kind)
        if not each.name.startswith("_")
    ]


def flags_of(kind: Any, *sections: str) -> list[Declaration]:
    """The options of a dataclass that have a flag, in the order of the `sections` of the help.

    Without `sections`, it returns the flags of all sections.
    """
    flags = [each for each in declarations(kind) if each.help]
    order = sections or dict.fromkeys(each.section for each in flags)
    return [each for section in order for each in flags if each.section == section]
