"""Prints the coefficients by key and window, or the latest model as SQL.

The table and the CSV end with up to four more columns: `amended` if any window was amended, `rejected` if any had
events rejected, `sketch_error_ratio` if any is not exact, and `shrinkage` if `--shrink_keys` has shrunk any. In CSV,
text that a spreadsheet would run as a formula gets a leading apostrophe. The Parquet file also has each snapshot's
`revision`.
"""

from __future__ import annotations

import argparse
import io
import json
import sys
from typing import Any

from pipeline.commands.models import ALL_KEYS, add_choice_arguments, has_keys, snapshots_by_key, tell_notes
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.calendars import in_local_time
from sketchfit._base.errors import InputError
from sketchfit._base.storage import split_path
from sketchfit._base.text_table import aligned, as_csv, for_terminal
from sketchfit._snapshots.document import listed_counts
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.precision import about_errors
from sketchfit._snapshots.serving import ModelCriteria
from sketchfit._snapshots.sql import SqlTable, sql_by_key
from sketchfit.table import ABOUT, ERRORS, tabulate

_FORMATS = ("table", "csv", "json", "parquet", "sql", "summary")
_RATIO = "sketch_error_ratio"
_USUAL = {"key": None, "start": None, "end": None, "status": "ok", "final": True, "warnings": ""}
"""A table leaves out each of these columns if it has only this value."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run's output folder")
    add(
        "--format",
        choices=_FORMATS,
        default="table",
        help="json has every field; sql is the latest model; summary has tests and intervals",
    )
    add("--output", metavar="FILE", help="write this file (default: standard output)")
    add("--key", help="show only this key")
    add("--last", metavar="N", type=int, help="show only each key's last N windows")
    add_choice_arguments(parser)
    add("--errors", action="store_true", help="add each coefficient's standard error and sketching error")
    add(
        "--sequential",
        action="store_true",
        help="print the summary, with intervals that stay valid however often you check them",
    )


def run(args: argparse.Namespace) -> None:
    if args.last is not None and args.last < 1:
        raise InputError("--last must be 1 or more")
    if args.sequential and args.format not in ("table", "summary"):
        raise InputError(f"--sequential prints the summary, and --format {args.format} has no intervals")
    if args.format == "parquet" and not args.output and sys.stdout.isatty():
        raise InputError("Parquet is not for a terminal: name a file with --output")
    shown = _sql(args) if args.format == "sql" else _listing(args, _chosen(args))
    if args.output:
        folder, name = split_path(args.output)
        folder.write(name, shown.encode(errors="backslashreplace") if isinstance(shown, str) else shown)
    elif isinstance(shown, str):
        sys.stdout.write(shown)
    else:
        sys.stdout.buffer.write(shown)


def _listing(args: argparse.Namespace, snapshots: list[Snapshot]) -> str | bytes:
    """The snapshots in the format that was asked for, other than SQL."""
    if args.format == "json":
        return json.dumps([snapshot.fields for snapshot in snapshots], indent=2) + "\n"
    if args.format == "summary" or args.sequential:
        return "\n\n\n".join(snapshot.summary(sequential=args.sequential) for snapshot in snapshots) + "\n"
    columns, rows = tabulate(snapshots, args.errors)
    numbers = columns[len(ABOUT) :]
    for name, values in _optional_columns(snapshots, args.format == "parquet").items():
        # Last, and only where they say something, so that the other columns keep their places.
        if any(values) or args.format == "parquet":
            columns.append(f"snapshot.{name}" if name in columns else name)
            numbers += columns[-1:] * (name in (_RATIO, "shrinkage"))
            rows = [[*row, value] for row, value in zip(rows, values, strict=True)]
    if args.format == "csv":
        return as_csv([columns, *rows])
    table = dict(zip(columns, zip(*rows, strict=True), strict=True))
    if args.format == "parquet":
        return _parquet(table, numbers)
    table["key"] = tuple(ALL_KEYS if is_of_all_keys(each.fields) else each.key for each in snapshots)
    legend = "\nIn brackets: the standard error, then the error from sketching.\n" * args.errors
    if sentence := about_errors(snapshot.fields for snapshot in snapshots):
        legend += f"\n{sentence}\n"
    return f"{_table(by_local_clocks(table, args.folder))}\n{legend}"


def by_local_clocks(table: dict[str, tuple[Any, ...]], folder: str) -> dict[str, tuple[Any, ...]]:
    """The table with its windows' starts and ends in the run's time zone."""
    timezone = SnapshotFolder(folder).settings().get("window_timezone")
    return table | {name: tuple(in_local_time(each, timezone) for each in table[name]) for name in ("start", "end")}


def _parquet(table: dict[str, tuple[Any, ...]], numbers: list[str]) -> bytes:
    """The table as a Parquet file. A column has its type even where it is all nulls."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = dict.fromkeys(("key", "start", "end"), pa.string()) | dict.fromkeys(numbers, pa.float64())
    arrays = {name: pa.array(values, types.get(name)) for name, values in table.items()}
    times = {name: arrays[name].cast(pa.timestamp("us", "UTC")) for name in ("start", "end")}
    pq.write_table(pa.table(arrays | times), file := io.BytesIO())
    return file.getvalue()


def _sql(args: argparse.Namespace) -> str:
    """The SQL expression for the latest model. With keys, it picks each row's model by the key's columns."""
    wanted, by_key = (
        ModelCriteria(args.final, args.min_rows),
        snapshots_by_key(args.folder, args.key, with_all_keys=True),
    )
    choices = {key: choice for key, series in by_key.items() if (choice := wanted.choose(reversed(series)))}
    if not choices:
        raise InputError(f"{args.folder} has no {wanted}: `show` gives each window's status")
    if args.key is not None and len(choices) > 1:
        del choices[None]
    tell_notes(choices.values())
    models = {key: choice.model.to_sql() for key, choice in choices.items() if key is not None}
    keyless = choices[None].model.to_sql() if None in choices else None
    if keyless and has_keys(by_key):
        whose = "A key without a model of its own" if args.key is None else f"The key {args.key!r} has no {wanted}, and"
        print(for_terminal(f"{whose} gets the model of all keys."), file=sys.stderr)
    if args.key is not None or not models:
        return f"{keyless or next(iter(models.values()))}\n"
    if not (field := SnapshotFolder(args.folder).settings().get("key_field")):
        raise InputError(f"{args.folder} has a model for each key, and does not tell the key's column: pass --key")
    table = SqlTable(next(iter(choices.values())).model.fields.get("columns", {}))
    return sql_by_key(models, field, table, keyless) + "\n"


def _chosen(args: argparse.Namespace) -> list[Snapshot]:
    """The snapshots to list. `--last` counts only those that the other options leave."""
    by_key = snapshots_by_key(args.folder, args.key, None if args.final or args.min_rows else args.last)
    wanted, found = ModelCriteria(args.final, args.min_rows), []
    for series in by_key.values():
        found += [each for each in series if wanted.is_met_by(each.fields)][-(args.last or len(series)) :]
    if not found:
        raise InputError(f"{args.folder} has no {wanted}")
    return found


def _optional_columns(snapshots: list[Snapshot], with_revision: bool) -> dict[str, list[Any]]:
    """The optional columns of a listing, such as `amended` and `rejected`.

    `--shrink_keys` draws each key's coefficients towards those of the other keys, and `shrinkage` is the share of a
    key's model that comes from the others.
    """
    optional: dict[str, list[Any]] = {
        "amended": [snapshot.amended for snapshot in snapshots],
        "rejected": [listed_counts(snapshot.rejected) for snapshot in snapshots],
        _RATIO: [snapshot.sketch_error_ratio for snapshot in snapshots],
    }
    if with_revision:
        optional["revision"] = [snapshot.revision for snapshot in snapshots]
    if any(snapshot.shrinkage is not None for snapshot in snapshots):
        optional["shrinkage"] = [snapshot.shrinkage for snapshot in snapshots]
    return optional


def _table(columns: dict[str, tuple[Any, ...]]) -> str:
    """The columns as text. It leaves out those that say nothing, and puts the long warnings last."""
    for name in list(columns):
        if f"{ERRORS[0]}.{name}" in columns:
            columns[name] = tuple(map(_with_errors, columns[name], *(columns.pop(f"{kind}.{name}") for kind in ERRORS)))
    columns["warnings"] = columns.pop("warnings")
    telling = {name: values for name, values in columns.items() if name not in _USUAL or {*values} != {_USUAL[name]}}
    return aligned(telling, left=_USUAL)


def _with_errors(value: float | None, *errors: float | None) -> str | None:
    """A coefficient with its errors in brackets, such as "0.0315 (0.0021, ?)". An unknown error is "?"."""
    spelt = ", ".join("?" if error is None else f"{error:.2g}" for error in errors)
    return None if value is None else f"{value:.5g} ({spelt})"
