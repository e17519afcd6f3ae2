"""Matches the field names in options to the columns of a file, and explains why a column is missing.

## Fields

A dotted name such as `order.total` reaches into structs, maps and lists. In files, you can name a whole struct, map or
list in `--features`. Each item that it has in the first rows then becomes a feature.

In files and change envelopes, `unit_price` also finds `Unit Price`, unless a column has exactly that name. Elsewhere,
names must be exact.

- `--features` is required for a topic. For files, it defaults to the other columns whose first rows hold numbers or
  booleans. Their names and order then affect the digest.
- `--id_field` defaults to `id`. An insert without one is identified by its position in its file or partition.
- `--time_field` defaults to the message's timestamp on a topic.
- `--key_field a,b` joins values as in `north,web`, escaping commas and backslashes with a backslash.
- `--weight_field` must not be negative.
- `--op_field ''` makes every event an insert, despite any [marks](docs/reference/changes.md#rows-with-a-mark).
"""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

from sketchfit._base.errors import InputError
from sketchfit._base.messages import counted
from sketchfit._events.dialects import OWN_FIELDS
from sketchfit._events.spec import SIDES
from sketchfit._terms.factors import Doubt
from sketchfit._values.faults import listing

_SEPARATORS = re.compile(r"[\s_-]+")
_NUMBER = r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """Normalises a name for matching: it drops case, spaces, underscores, hyphens and invisible characters."""
    return _SEPARATORS.sub("", unicodedata.normalize("NFKC", name).translate(_INVISIBLE).casefold())


def row_name(name: str) -> str:
    """Removes a leading `before.` or `after.` from a field's name."""
    side, dot, rest = name.partition(".")
    return rest if dot and plain_name(side) in SIDES else name


def match_names(fields: Sequence[str], names: Iterable[str], path: str) -> dict[str, str]:
    """Maps each field to the file's column of the same name, or else to the only one that is spelt alike."""
    alike, taken = defaultdict(list), set(fields)
    matched = {}
    for name in names:
        if name not in OWN_FIELDS:  # the fields that change-capture tools add must match exactly
            alike[plain_name(name)].append(name)
        elif name in taken:
            matched[name] = name
    for field in (field for field in fields if field not in OWN_FIELDS):
        similar = alike.get(plain_name(field), [])
        if "-" in field and any(each in field and plain_name(each) in alike for each in fields if each != field):
            # Beside a column `x`, `x-1` is arithmetic, and does not find `x1`.
            similar = [name for name in similar if len(_SEPARATORS.split(name)) == len(_SEPARATORS.split(field))]
        found = [name for name in similar if name == field] or [name for name in similar if name not in taken]
        if len(found) > 1:
            raise InputError(f"{path} has more than one column that could be {field!r}: {listing(found)}")
        if found:
            matched[field] = found[0]
            taken.add(found[0])
    return matched


def missing_columns(
    missing: Sequence[str], names: Sequence[str], where: str, doubts: Mapping[str, Doubt] | None = None
) -> InputError:
    """The error for an input that lacks the `missing` columns, and has those in `names`.

    A missing name may look like a formula, such as `log(price`. `doubts` then tells why it could not be parsed as one.
    """
    own = [doubts[name] for name in missing if doubts and name in doubts]
    if certain := [doubt.reason for doubt in own if doubt.is_certain]:
        return InputError(certain[0])
    hint = "; ".join(filter(None, (*(doubt.reason for doubt in own[:1]), _likely_cause(missing[0], names))))
    return InputError(
        f"{where} has no column {listing(missing)} (it has {listing(names) or 'none'}){hint and '; '}{hint}"
    )


def _likely_cause(missing: str, names: Sequence[str]) -> str:
    """Guesses from a file's column names why one is missing, and returns a hint or ""."""
    line = " ".join(names)
    if not all(map(is_unicode, names)):
        return "its text is not UTF-8: pass --charset, such as cp1252"
    if re.match(rf"{_NUMBER}(?: qid:\d+)?(?: \d+:{_NUMBER})+$", line):
        return "it is in the libsvm format, which is not read: convert it to CSV or Parquet"
    if re.match(rf"{_NUMBER}(?: .*\||.* [^\s:]*[^\s\d:][^\s:]*:{_NUMBER}(?: |$))", line):
        return "it is in Vowpal Wabbit's format, which is not read: convert it to CSV or Parquet"
    if any(re.fullmatch(rf"{re.escape(missing)}\.\d+", name) for name in names) or {"columns", "data"} <= {*names}:
        return "it is a whole table as one object, as pandas writes it: save it with orient='records', lines=True"
    if inside := next((name for name in names if name.endswith(f".{missing}")), None):
        return f"did you mean {inside!r}?"
    if {"topic", "offset", "payload"} <= {*names}:
        return "it is kcat's JSON, with each event as text in 'payload': save the topic without -J"
    if close := difflib.get_close_matches(missing, names, 1, 0.7):
        return f"did you mean {close[0]!r}?"
    if any(re.fullmatch(_NUMBER, name) for name in names):
        return f"if it has no header, name its {counted(len(names), 'column')} with --header"
    return "for CSV, see --delimiter; JSON events must not lie inside another object" if len(names) == 1 else ""


def is_unicode(text: str) -> bool:
    """Whether a text is free of lone surrogates, which stand for bytes that were not UTF-8."""
    return text.isascii() or not any("\ud800" <= character <= "\udfff" for character in text)
