"""Prints the coefficients by key and window, or the latest model as SQL."""

from __future__ import annotations

import argparse
import io
import json
import sys
import warnings
from typing import Any

from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.calendars import by_clocks
from sketchfit._base.errors import InputError, ModelWarning
from sketchfit._base.storage import split_path
from sketchfit._base.text_table import aligned, as_csv, for_terminal
from sketchfit._snapshots.document import listed_counts
from sketchfit._snapshots.precision import about_errors
from sketchfit._snapshots.serving import has_begun, may_serve, why_small
from sketchfit._snapshots.sql import SqlTable, sql_by_key
from sketchfit.table import ABOUT, ERRORS, tabulate

_FORMATS = ("table", "csv", "json", "parquet", "sql", "summary")
_RATIO = "sketch_error_ratio"
_USUAL = {"key": None, "start": None, "end": None, "status": "ok", "final": True, "warnings": ""}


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
    add("--key", help="only this key")
    add("--last", metavar="N", type=int, help="only each key's last N windows")
    add("--errors", action="store_true", help="add each coefficient's standard error and sketching error")
    add("--sequential", action="store_true", help="print the summary, with intervals that hold however often you look")


def run(args: argparse.Namespace) -> None:
    if args.last is not None and args.last < 1:
        raise InputError("--last must be 1 or more")
    if args.sequential and args.format not in ("table", "summary"):
        raise InputError(f"--sequential prints the summary, and --format {args.format} has no intervals")
    if args.format == "parquet" and not args.output and sys.stdout.isatty():
        raise InputError("Parquet is not for a terminal: name a file with --output")
    by_key = snapshots_by_key(args.folder, args.key, None if args.format == "sql" else args.last)
    shown = _sql(args, by_key) if args.format == "sql" else _listing(args, by_key)
    if args.output:
        folder, name = split_path(args.output)
        folder.write(name, shown.encode(errors="backslashreplace") if isinstance(shown, str) else shown)
    elif isinstance(shown, str):
        sys.stdout.write(shown)
    else:
        sys.stdout.buffer.write(shown)


def _listing(args: argparse.Namespace, by_key: dict[str | None, list[Snapshot]]) -> str | bytes:
    snapshots = [snapshot for series in by_key.values() for snapshot in series]
    if args.format == "json":
        return json.dumps([snapshot.fields for snapshot in snapshots], indent=2) + "\n"
    if args.format == "summary" or args.sequential:
        return "\n\n\n".join(snapshot.summary(sequential=args.sequential) for snapshot in snapshots) + "\n"
    columns, rows = tabulate(snapshots, args.errors)
    numbers = columns[len(ABOUT) :]
    for name, values in _remarks(snapshots).items():
        # Last, and only where they say something, so that the other columns keep their places.
        if any(values) or args.format == "parquet":
            columns.append(f"snapshot.{name}" if name in columns else name)
            numbers += columns[-1:] * (name == _RATIO)
            rows = [[*row, value] for row, value in zip(rows, values, strict=True)]
    if args.format == "csv":
        return as_csv([columns, *rows])
    table = dict(zip(columns, zip(*rows, strict=True), strict=True))
    if args.format == "parquet":
        return _parquet(table, numbers)
    legend = "\nIn brackets: the standard error, then the error from sketching.\n" * args.errors
    if sentence := about_errors(snapshot.fields for snapshot in snapshots):
        legend += f"\n{sentence}\n"
    return f"{_table(by_local_clocks(table, args.folder))}\n{legend}"


def by_local_clocks(table: dict[str, tuple[Any, ...]], folder: str) -> dict[str, tuple[Any, ...]]:
    timezone = SnapshotFolder(folder).settings().get("window_timezone")
    return table | {name: tuple(by_clocks(each, timezone) for each in table[name]) for name in ("start", "end")}


def _parquet(table: dict[str, tuple[Any, ...]], numbers: list[str]) -> bytes:
    """A column has its type even where it is all nulls."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = dict.fromkeys(("key", "start", "end"), pa.string()) | dict.fromkeys(numbers, pa.float64())
    arrays = {name: pa.array(values, types.get(name)) for name, values in table.items()}
    times = {name: arrays[name].cast(pa.timestamp("us", "UTC")) for name in ("start", "end")}
    pq.write_table(pa.table(arrays | times), file := io.BytesIO())
    return file.getvalue()


def _sql(args: argparse.Namespace, by_key: dict[str | None, list[Snapshot]]) -> str:
    """Each key's latest model, chosen by the key's own columns."""
    models = {}
    for key, series in by_key.items():
        if usable := [each for each in series if may_serve(each.fields, False, 0)]:
            models[key], *earlier = reversed([each for each in usable if has_begun(each.fields)] or usable)
            if small := why_small(models[key].fields, (each.fields for each in earlier)):
                print(for_terminal(f"Warning: {models[key]!r} {small}."), file=sys.stderr)
            for code, message in models[key].warnings.items():
                print(for_terminal(f"Warning: {models[key]!r} warns of {code}: {message}."), file=sys.stderr)
    if not models:
        raise InputError(f"{args.folder} has no model: `show` gives each window's status")
    if args.key is not None or None in models:
        return f"{next(iter(models.values())).to_sql()}\n"
    if not (field := SnapshotFolder(args.folder).settings().get("key_field")):
        raise InputError(f"{args.folder} has a model for each key, and does not tell the key's column: pass --key")
    table = SqlTable(next(iter(models.values())).fields.get("columns", {}))
    return sql_by_key({key or "": model.to_sql() for key, model in models.items()}, field, table) + "\n"


def _remarks(snapshots: list[Snapshot]) -> dict[str, list[Any]]:
    return {
        "amended": [snapshot.amended for snapshot in snapshots],
        "rejected": [listed_counts(snapshot.rejected) for snapshot in snapshots],
        _RATIO: [snapshot.sketch_error_ratio for snapshot in snapshots],
    }


def snapshots_by_key(path: str, key: str | None, last: int | None = None) -> dict[str | None, list[Snapshot]]:
    """Never empty."""
    folder = SnapshotFolder(path)
    by_key: dict[str | None, list[Snapshot]] = {}
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        for snapshot in folder.snapshots(key, last=last):
            by_key.setdefault(snapshot.key, []).append(snapshot)
    for warning in caught:
        print(for_terminal(f"Warning: {warning.message}."), file=sys.stderr)
    if not by_key:
        keys = folder.keys()
        known = f" for the key {key!r}: its keys include {', '.join(map(repr, keys[:10]))}" if keys else ""
        raise InputError(f"{path} holds no snapshots{known or ('' if key is None else ' with a key')}")
    return by_key


def _table(columns: dict[str, tuple[Any, ...]]) -> str:
    """Leaves out the columns that say nothing, and puts the warnings last, where their length does no harm."""
    for name in list(columns):
        if f"{ERRORS[0]}.{name}" in columns:
            columns[name] = tuple(map(_with_errors, columns[name], *(columns.pop(f"{kind}.{name}") for kind in ERRORS)))
    columns["warnings"] = columns.pop("warnings")
    telling = {name: values for name, values in columns.items() if name not in _USUAL or {*values} != {_USUAL[name]}}
    return aligned(telling, left=_USUAL)


def _with_errors(value: float | None, *errors: float | None) -> str | None:
    spelt = ", ".join("?" if error is None else f"{error:.2g}" for error in errors)
    return None if value is None else f"{value:.5g} ({spelt})"
