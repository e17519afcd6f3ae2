"""Matching the names that options give to those that a file has."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from sketchfit._base.errors import InputError
from sketchfit._events.faults import listing
from sketchfit._events.spec import SIDES

_SEPARATORS = re.compile(r"[\s_-]+")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def plain_name(name: str) -> str:
    """What is left of a name without its case, its spaces and its way of joining words."""
    return _SEPARATORS.sub("", unicodedata.normalize("NFKC", name).translate(_INVISIBLE).casefold())


def row_name(name: str) -> str:
    """A field's name within its row, if it lies in one of an update's two."""
    side, dot, rest = name.partition(".")
    return rest if dot and plain_name(side) in SIDES else name


def match_names(fields: Sequence[str], names: Iterable[str], path: str) -> dict[str, str]:
    """For each field that the file has, its name there: the same, or else the only one that is spelt alike."""
    alike, taken = defaultdict(list), set(fields)
    for name in names:
        alike[plain_name(name)].append(name)
    matched = {}
    for field in fields:
        similar = alike.get(plain_name(field), [])
        found = [name for name in similar if name == field] or [name for name in similar if name not in taken]
        if len(found) > 1:
            raise InputError(f"{path} has more than one column that could be {field!r}: {listing(found)}")
        if found:
            matched[field] = found[0]
            taken.add(found[0])
    return matched


def missing_columns(missing: Sequence[str], names: Sequence[str], where: str) -> InputError:
    if not all(map(is_unicode, names)):
        hint = "; its text is not UTF-8: pass --charset, such as cp1252"
    elif close := difflib.get_close_matches(missing[0], names, 1, 0.7):
        hint = f"; did you mean {close[0]!r}?"
    else:
        hint = "; for CSV, see --delimiter; JSON events must not lie inside another object" if len(names) == 1 else ""
    return InputError(f"{where} has no column {listing(missing)} (it has {listing(names) or 'none'}){hint}")


def is_unicode(text: str) -> bool:
    """Bytes that were not UTF-8 are kept as lone surrogates."""
    return text.isascii() or not any("\ud800" <= character <= "\udfff" for character in text)
