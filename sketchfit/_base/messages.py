"""Messages that name options. The command spells an option as a flag, and Python as an argument."""

from __future__ import annotations

from collections.abc import Container
from string import Formatter
from typing import Any, NamedTuple

_NAMED_OTHERWISE = {"window": "size", "window_timezone": "timezone"}


class Option(NamedTuple):
    name: str
    value: str = ""
    """As it is typed in a shell."""
    argument: str = ""
    """In Python, if it is not the like of the flag."""

    def __str__(self) -> str:
        return f"--{self.name} {self.value}".rstrip()

    @property
    def in_python(self) -> str:
        value = '="{}"'.format(self.value.strip("'")) if self.value else ""
        return self.argument or _NAMED_OTHERWISE.get(self.name, self.name) + value


class Message(str):
    """It reads as the command says it, and keeps its options as data. Extend it with `+`, which keeps them too.

    In the template, `{missing}` and `{missing:zero}` are options. `{}` and `{!r}` take the values in turn, which may be
    options or messages themselves. A user's text is always a value, and so is never taken for an option.
    """

    parts: list[str | Option]

    def __new__(cls, template: str, *values: Any) -> Message:
        parts, rest = list[str | Option](), iter(values)
        for text, name, detail, conversion in Formatter().parse(template):
            parts.append(text)
            if name:
                parts.append(Option(name, detail or ""))
            elif name is not None:
                value = repr(next(rest)) if conversion else next(rest)
                is_text = not isinstance(value, Option)
                parts += (
                    value.parts if isinstance(value, Message) else [format(value, detail or "") if is_text else value]
                )
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return "{}", str(self)

    def __add__(self, other: str) -> Message:
        return Message("{}{}", self, other)

    def __radd__(self, other: str) -> Message:
        return Message("{}{}", other, self)


def for_python(message: str, known: Container[str] | None = None) -> str:
    """Advice stands after a colon. It is left out if it needs an argument that is not among the `known`."""
    said = ""
    for part in getattr(message, "parts", [message]):
        if (
            isinstance(part, Option)
            and known is not None
            and part.in_python.partition("=")[0] not in known
            and ": " in said
        ):
            return said.rpartition(": ")[0]
        said += f"`{part.in_python}`" if isinstance(part, Option) else part
    return said


HAS_ADDS = "add_events"
"""The `code` in a snapshot's field `moments`, if the window's add events kept it from using them."""
