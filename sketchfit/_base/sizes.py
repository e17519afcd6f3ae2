"""Formats and parses sizes in bytes."""

import re

from sketchfit._base.errors import InputError


def format_bytes(count: float) -> str:
    """Formats a size in decimal units, such as "1.5 MB"."""
    unit, size = next(
        ((unit, size) for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)) if count >= size), ("kB", 1e3)
    )
    return f"{count / size:,.1f} {unit}"


def parse_bytes(text: str, flag: str) -> int:
    """Parses a size such as 500MB, 1.5G or 2GiB. The error for a bad one names `flag`."""
    found = re.fullmatch(r"(\d+\.?\d*) *([kmgt])(i?)b?", text.strip().lower())
    if not found or not float(found[1]):
        raise InputError(f"{flag} takes a size above zero with its unit, such as 500MB or 2GB, not {text!r}")
    return round(float(found[1]) * (1024 if found[3] else 1000) ** (1 + "kmgt".index(found[2])))
