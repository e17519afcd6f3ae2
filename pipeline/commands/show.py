"""Prints the coefficients by key and window."""

from __future__ import annotations

import argparse
import csv
import json
import sys
from typing import Any

from pipeline.cells import for_spreadsheet, for_terminal
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.calendars import by_clocks
from sketchfit._base.errors import InputError
from sketchfit._snapshots.document import listed_counts
from sketchfit.table import ERRORS, tabulate

_USUAL = {"key": None, "start": None, "end": None, "status": "ok", "final": True, "warnings": ""}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run's output folder")
    add("--format", choices=("table", "csv", "json"), default="table", help="json has every field (default: table)")
    add("--key", help="only this key")
    add("--last", metavar="N", type=int, help="only each key's last N windows")
    add("--errors", action="store_true", help="add each coefficient's standard error and sketching error")


def run(args: argparse.Namespace) -> None:
    if args.last is not None and args.last < 1:
        raise InputError("--last must be 1 or more")
    by_key = snapshots_by_key(args.folder, args.key)
    snapshots = [snapshot for series in by_key.values() for snapshot in series[-(args.last or 0) :]]
    if args.format == "json":
        print(json.dumps([snapshot.fields for snapshot in snapshots], indent=2))
        return
    columns, rows = tabulate(snapshots, args.errors)
    for name, values in _remarks(snapshots).items():
        if any(values):  # last, and only where they say something, so that the other columns keep their places
            columns.append(f"snapshot.{name}" if name in columns else name)
            rows = [[*row, value] for row, value in zip(rows, values, strict=True)]
    if args.format == "csv":
        writer = csv.writer(sys.stdout)
        writer.writerows(map(for_spreadsheet, row) for row in [columns, *rows])
    else:
        table = dict(zip(columns, zip(*rows, strict=True), strict=True))
        timezone = SnapshotFolder(args.folder).settings().get("window_timezone")
        print(
            _table(
                table | {name: tuple(by_clocks(each, timezone) for each in table[name]) for name in ("start", "end")}
            )
        )
        if args.errors:
            print("\nIn brackets: the standard error, then the error from sketching.")


def _remarks(snapshots: list[Snapshot]) -> dict[str, list[Any]]:
    return {
        "amended": [snapshot.amended for snapshot in snapshots],
        "rejected": [listed_counts(snapshot.rejected) for snapshot in snapshots],
    }


def snapshots_by_key(path: str, key: str | None) -> dict[str | None, list[Snapshot]]:
    """Never empty."""
    folder = SnapshotFolder(path)
    by_key: dict[str | None, list[Snapshot]] = {}
    for snapshot in folder.snapshots(key):
        by_key.setdefault(snapshot.key, []).append(snapshot)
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
    padded = []
    for name, values in columns.items():
        if name not in _USUAL or any(value != _USUAL[name] for value in values):
            cells = [_cell(value) for value in (name, *values)]
            width = max(map(len, cells))
            padded.append([cell.ljust(width) if name in _USUAL else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _with_errors(value: float | None, *errors: float | None) -> str | None:
    spelt = ", ".join("?" if error is None else f"{error:.2g}" for error in errors)
    return None if value is None else f"{value:.5g} ({spelt})"


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return format(value, "," if isinstance(value, int) else ".5g")
    return "-" if value is None else for_terminal(value)
