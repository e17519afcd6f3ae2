"""Messages are written once, with the command's flags. This respells them for a caller in Python."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping

_QUOTED = r"""(?<!\w)b?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""  # a user's own text, which stays as it is
_VALUE = r"(?:zero|l1|squared|logistic|quantile|paper|comma|point|debezium|maxwell|canal|dms)\b|''|'\*'"
_FLAG = re.compile(rf"{_QUOTED}|--(\w+)(?: ({_VALUE}))?")
_NAMED_OTHERWISE = {"--window": "`size`"}

OF_EVENTS = {"--loss l1": "`logistic=False`", "--loss logistic": "`logistic=True`"}
"""Events and sketches know nothing of the loss but whether it is logistic."""


def as_arguments(message: str, spellings: Mapping[str, str] | None = None, known: Container[str] | None = None) -> str:
    """Turns `--missing zero` into `missing="zero"`, but for the flags that have `spellings` of their own.

    Advice stands after a message's last colon. It is left out if it needs an argument that is not among the `known`.
    """
    spellings = _NAMED_OTHERWISE | dict(spellings or {})
    unquoted = re.sub(_QUOTED, lambda found: "_" * len(found[0]), message)
    if known is not None and (advice := unquoted.rfind(": ")) >= 0:
        flags = [found for found in _FLAG.finditer(message, advice) if found[1]]
        if any((spellings.get(found[0]) or found[1]).strip("`").partition("=")[0] not in known for found in flags):
            message = message[:advice]

    def respell(found: re.Match[str]) -> str:
        if not found[1] or found[0] in spellings:
            return spellings.get(found[0], found[0])
        return f"`{found[1]}`" if found[2] is None else '`{}="{}"`'.format(found[1], found[2].strip("'"))

    return _FLAG.sub(respell, message)


def as_flags(message: str) -> str:
    """Undoes `as_arguments`, for an error that a runner has handed back as text."""
    flags = {argument: flag for flag, argument in _NAMED_OTHERWISE.items()}
    return re.sub(rf"{_QUOTED}|`(\w+)`", lambda at: flags.get(at[0], f"--{at[1]}") if at[1] else at[0], message)
