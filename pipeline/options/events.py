"""The options that say how events are read."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._events.spec import DECIMALS, FORMATS, MISSING, QUOTINGS, TIME_UNITS, EventSpec
from sketchfit._terms.earlier_syntax import split
from sketchfit._terms.reading import TermReading
from sketchfit._terms.syntax import TIME_PARTS
from sketchfit._values.spelling import UNLISTED

_SPELLINGS = ("format", "time_unit", "time_format", "timezone", "decimal", "delimiter", "charset", "quoting")


def add_input_arguments(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--label", metavar="NAME", help="the column to predict, or a term such as 'delay>15'")
    add(
        "--features",
        metavar="A,B",
        help="columns, or terms such as log(A/B+1) and A*B (default for files: the other numeric columns)",
    )
    add("--id_field", metavar="A[,B]", help="what identifies a row (default: id, if present; '' for nothing)")
    add("--time_field", metavar="NAME", help="the row's time")
    add("--key_field", metavar="A[,B]", help="fit one model for each value")
    add("--weight_field", metavar="NAME", help="the row's weight")
    add("--exposure_field", metavar="NAME", help="its logarithm is added to the linear prediction")
    add("--offset_field", metavar="NAME", help="is added to the linear prediction")
    add("--event_id_field", metavar="NAME", help="events that share it count once")
    add("--op_field", metavar="NAME", default="op", help="holds insert, delete, update or add (default: op)")
    add("--delete_when", metavar="NAME[=VALUE]", help="events in which this is set, or has this value, are deletes")
    add("--upsert", action="store_true", help="an event replaces the row with its id; a delete needs only the id")
    add("--sequence_field", metavar="A[,B]", help="with --upsert, the highest wins (default: the source's own order)")
    add("--table", metavar="NAME[,NAME]", help="read only this table's changes, where the input holds several")
    add("--positive", metavar="VALUE", help="the label's positive class")
    add("--negative", metavar="VALUE", help="its negative class, or * for all others")
    add("--missing", choices=MISSING, default="reject", help="events that lack a feature (default: reject)")
    add(
        "--categorical",
        metavar="NAME[=A,B]",
        action="append",
        help="its levels, baseline first, or those in the files; repeatable",
    )
    add("--min_level_rows", metavar="N", type=int, default=10, help="pool rarer levels that are found (default: 10)")
    add("--hashed", metavar="NAME=WIDTH", action="append", help="hash a column into WIDTH features; repeatable")
    add("--verbatim", action="store_true", help="keep 1.0 apart from 1 in keys and hashed columns")
    add_spelling_arguments(group)
    add("--avro_schema", metavar="FILE", help="the schema of plain Avro messages")
    add("--schema_registry", metavar="URL", help="for Avro in Confluent's wire format")
    add("--schema_registry_config", metavar="FILE", help="the registry client's settings and credentials")
    add("--decimal_scale", metavar="NAME=N", action="append", help="for Debezium decimals without schema; repeatable")
    add("--default_value", metavar="NAME=X", action="append", help="for a table's rows that lack a column; repeatable")


def add_spelling_arguments(group: argparse._ActionsContainer) -> None:
    """The options on how a file is written, which every command that reads one takes."""
    add = group.add_argument
    add("--format", choices=FORMATS, default="auto", metavar="NAME", help=", ".join(FORMATS))
    add(
        "--time_unit",
        choices=TIME_UNITS,
        default="auto",
        metavar="UNIT",
        help="of epoch times: d, s, ms, us, ns; or excel",
    )
    add("--time_format", metavar="PATTERN", help="for other dates, such as %%d/%%m/%%Y")
    add("--timezone", metavar="ZONE", default="UTC", help="of times that name none (default: UTC)")
    add("--decimal", choices=DECIMALS, default="auto", metavar="MARK", help="point or comma (default: detected)")
    add("--delimiter", metavar="CHAR", help="of CSV files (default: detected)")
    add("--charset", metavar="NAME", help="of text files, such as cp1252 (default: Unicode)")
    add("--quoting", choices=QUOTINGS, default="auto", metavar="WAY", help=f"of CSV: {', '.join(QUOTINGS)}")
    add("--header", metavar="A,B", help="the columns of CSV files that have no header")


def spellings_from(args: argparse.Namespace) -> dict[str, Any]:
    """The options of `add_spelling_arguments`, as keyword arguments of EventSpec."""
    return {name: getattr(args, name) for name in _SPELLINGS} | {"header": _names(args.header)}


def spec_from(args: argparse.Namespace, *, logistic: bool, cumulative: bool) -> EventSpec:
    options: dict[str, Any] = spec_options(args) | {"logistic": logistic, "cumulative": cumulative}
    return EventSpec(**options, _reading=TermReading())  # the run tells the warnings about its terms


def spec_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options of `add_input_arguments`, as keyword arguments of EventSpec."""
    args = argparse.Namespace(**{name: _as_typed(value) for name, value in vars(args).items()})
    given = {field.name: getattr(args, field.name, None) for field in fields(EventSpec) if field.name[0] != "_"}
    parsed = {
        "features": _terms(args.features) if isinstance(args.features, str) else _names(args.features),
        "knots": (),
        "id_field": _names(args.id_field),
        "categorical": _levels(args),
        "hashed": _counts(args, "hashed"),
        "decimal_scale": _counts(args, "decimal_scale"),
        "default_value": _pairs(args, "default_value", "1"),
        "header": _names(args.header),
        "avro_schema": _schema_text(args.avro_schema),
    }
    return given | parsed


def _as_typed(value: Any) -> Any:
    """Under an ASCII locale, Python leaves the bytes of other letters undecoded."""
    if isinstance(value, list):
        return [_as_typed(each) for each in value]
    return value.encode(errors="surrogateescape").decode(errors="surrogateescape") if isinstance(value, str) else value


def _names(names: str | Sequence[str] | None) -> list[str]:
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else list(names or ())


def _terms(text: str) -> list[str]:
    """Cut at the commas, but not at those of a function or of a quoted text, as in `shop=='a,b'`."""
    hidden = re.sub(r"""(?<=[=!]=)\s*('[^'=]*'|"[^"=]*")""", lambda found: found[0].replace(",", "\0"), text)
    return [term.replace("\0", ",") for term in split(hidden, ",")]


def _pairs(args: argparse.Namespace, option: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for entry in getattr(args, option) or ():
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals):
            raise InputError(f"--{option} takes NAME={example}, not {entry!r}")
        pairs[name] = value  # as with any option, the last one counts
    return pairs


def unlisted_categories(args: argparse.Namespace) -> list[str]:
    """The columns whose levels are to be found."""
    return [name for name, levels in _levels(args).items() if levels is UNLISTED]


def _levels(args: argparse.Namespace) -> dict[str, Sequence[str]]:
    entries = ([part.strip() for part in _as_typed(entry).partition("=")] for entry in args.categorical or ())
    levels: dict[str, Sequence[str]] = {
        name: _names(listed) if equals else UNLISTED for name, equals, listed in entries
    }
    if str(getattr(args, "input", "")).startswith(("kafka://", "pubsub://")):  # the parts of a time have known levels
        parts = {name: TIME_PARTS.get(name.partition("(")[0]) for name in levels if name.endswith(")")}
        levels |= {name: [*map(str, own)] for name, own in parts.items() if own and levels[name] is UNLISTED}
    if "" in levels:
        raise InputError("--categorical takes NAME=a,b,c, or for files only NAME")
    return levels


def _counts(args: argparse.Namespace, option: str) -> dict[str, int]:
    try:
        return {name: int(value) for name, value in _pairs(args, option, "4").items()}
    except ValueError:
        raise InputError(f"--{option} takes a name and a whole number, as in NAME=4") from None


def _schema_text(path: str | None) -> str | None:
    try:
        return None if path is None else Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read --avro_schema {path}: {error}") from None
