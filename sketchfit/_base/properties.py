"""Reads files of `name=value` lines, which hold the settings and credentials of clients such as Kafka's."""

from __future__ import annotations

import re

from sketchfit._base.errors import InputError
from sketchfit._base.storage import read_file


def read_properties(path: str, option: str) -> dict[str, str]:
    """Reads a properties file into a dict.

    Errors name the `option` that gave the path. They never quote a line, since lines hold credentials.
    """
    try:
        lines = read_file(path).decode("utf-8-sig").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        reason = (error.strerror or error) if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"cannot read {option} {path}: {reason}") from None
    properties = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if line and not line.startswith(("#", "!")):
            if not (found := re.fullmatch(r"([a-z][\w.]*)\s*=\s*(.*)", line)):
                raise InputError(f"{option} {path}: line {number} is not of the form name=value")
            properties[found[1]] = found[2]
    return properties
