"""Messages that name options. The command spells an option as a flag, and Python as an argument."""

from __future__ import annotations

from collections.abc import Container
from string import Formatter
from typing import Any, NamedTuple

_NAMED_OTHERWISE = {"window": "size", "window_timezone": "timezone"}  # flags whose Python arguments have other names


class Option(NamedTuple):
    """An option named in a message. It prints as a flag, and `in_python` spells it as an argument."""

    name: str
    value: str = ""
    """The option's value, as it is typed in a shell."""
    argument: str = ""
    """How a Python caller writes the option and its value, if that does not follow from the flag."""

    def __str__(self) -> str:
        return f"--{self.name} {self.value}".rstrip()

    @property
    def in_python(self) -> str:
        value = '="{}"'.format(self.value.strip("'")) if self.value else ""
        return self.argument or _NAMED_OTHERWISE.get(self.name, self.name) + value


class AdviceMark:
    """The place in a message where its advice begins. It is printed as a colon."""

    def __str__(self) -> str:
        return ": "


class Message(str):
    """A message that prints its options as flags, and keeps them as data. Extend it with `+`, which keeps them too.

    In the template, `{missing}` and `{missing:zero}` are options. `{}` and `{!r}` take the values in turn, which may be
    options or messages themselves. A user's text is always a value, and so is never taken for an option.
    """

    parts: list[str | Option | AdviceMark]

    def __new__(cls, template: str, *values: Any) -> Message:
        parts, rest = list[str | Option | AdviceMark](), iter(values)
        for text, name, detail, conversion in Formatter().parse(template):
            parts.append(text)
            if name:
                parts.append(Option(name, detail or ""))
            elif name is not None:
                value = repr(next(rest)) if conversion else next(rest)
                is_text = not isinstance(value, Option | AdviceMark)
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


def advice(template: str, *values: Any) -> Message:
    """Builds the end of a message about a bad value, which names the options that would make the value readable.

    The arguments are those of `Message`. A caller who cannot pass those options is not shown this part.
    """
    return Message("{}{}", AdviceMark(), Message(template, *values))


def for_python(message: str, known: Container[str] | None = None) -> str:
    """Spells a message's options as Python arguments.

    The message's `advice` is left out if it names an argument that is not among the `known` ones.
    """
    said, before_advice = "", None
    for part in getattr(message, "parts", [message]):
        if isinstance(part, AdviceMark):
            before_advice = said
        if not isinstance(part, Option):
            said += str(part)
        elif before_advice is None or known is None or part.in_python.partition("=")[0] in known:
            said += f"`{part.in_python}`"
        else:
            return before_advice
    return said


HAS_ADDS = "add_events"
"""The `code` in a snapshot's field `moments` if the window's exact sums of products could not be used because of `add`
events, which add amounts to an existing row's values."""


def counted(count: float, noun: str) -> str:
    """A count with its noun, such as "1 event" or "1,200 events"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
