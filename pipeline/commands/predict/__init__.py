"""Scores a file's rows with the latest model, or each with the last model that closed before it."""

from __future__ import annotations

import argparse
import csv
import glob
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from pipeline.cells import for_spreadsheet
from pipeline.commands.predict.scoring import Scorer
from pipeline.commands.show import snapshots_by_key
from pipeline.options.events import add_spelling_arguments, spellings_from
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import parts_of
from sketchfit._base.text_table import for_terminal
from sketchfit._events.origins import json_value
from sketchfit._events.rows import time_reader
from sketchfit._events.spec import DEFAULT_ID, EventSpec
from sketchfit._input.files.contents import read_records
from sketchfit._snapshots.serving import has_begun, may_serve, wanted, why_small
from sketchfit._values.paths import lookup

_OURS = ("row", "prediction", "model_end", "problem")
_AS_IN_THE_RUN = {name: getattr(EventSpec, name) for name in ("time_unit", "time_format", "timezone")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run's output folder")
    add("--input", metavar="SOURCE", required=True, help="a file, glob or folder of rows; no label is needed")
    add("--output", metavar="FILE", help="a local .csv or .jsonl file (default: CSV on standard output)")
    add("--by_time", action="store_true", help="use the last model that closed by each row's time")
    add("--time_field", metavar="NAME", help="implies --by_time (default: the run's)")
    add("--key_field", metavar="NAME", help="picks each row's model (default: the run's)")
    add("--key", help="use this key's models for all rows")
    add("--final", action="store_true", help="use only models whose windows the watermark has closed")
    add("--min_rows", metavar="N", type=int, default=0, help="use only models of this many rows or more")
    add("--keep", metavar="A,B", default="", help="more columns to copy, beside the id, key and time")
    add_spelling_arguments(parser.add_argument_group("input (default for times: as in the run)"))
    parser.set_defaults(**dict.fromkeys(_AS_IN_THE_RUN))


def run(args: argparse.Namespace) -> None:
    settings = SnapshotFolder(args.folder).settings()
    spellings = spellings_from(args)
    spellings |= {name: spellings[name] or settings.get(name, usual) for name, usual in _AS_IN_THE_RUN.items()}
    scorer, roles = _scorer(args, settings, EventSpec(label="unused", **spellings))
    kept = [name.strip() for name in args.keep.split(",") if name.strip()]
    ids = settings.get("id_field") or [DEFAULT_ID]

    count, unscored, first_problem, copied = 0, 0, "", None
    with _output(args.output, args.input) as file:
        columns = [*dict.fromkeys(scorer.columns + kept)]
        for records in filter(
            None, read_records(args.input, columns, lambda has: scorer.needs(has) + kept, **spellings)
        ):
            if copied is None:
                present = [name for name in ids if any(_value(record, name) is not None for record in records)]
                copied = list(dict.fromkeys(present + roles + kept))
                names = [f"input.{name}" if name in _OURS else name for name in copied]
                write = _writer(file, args.output, [_OURS[0], *names, *_OURS[1:]])
            for record, score in zip(records, scorer.score(records), strict=True):
                count += 1
                window = score.model and score.model.fields["window"]
                values = [_value(record, name) for name in copied]
                write([count, *values, score.prediction, window and window["end"], score.problem])
                if score.problem:
                    unscored += 1
                    first_problem = first_problem or for_terminal(f" The first is row {count}: {score.problem}")
        if unscored == count:
            raise InputError(f"no row of {args.input} could be scored.{first_problem}")
    _tell_warnings(scorer.used.values())
    left = f" {unscored:,} have no prediction.{first_problem}" if unscored else ""
    print(f"Scored {count - unscored:,} of {count:,} rows.{left}", file=sys.stderr)


def _scorer(args: argparse.Namespace, settings: dict[str, Any], spelling: EventSpec) -> tuple[Scorer, list[str]]:
    """Also gives the key's and the time's columns, where they are used."""
    models = {
        key: usable
        for key, series in snapshots_by_key(args.folder, args.key).items()
        if (usable := [each for each in series if may_serve(each.fields, args.final, args.min_rows)])
    }
    if not models:
        raise InputError(f"{args.folder} has no {wanted(args.final, args.min_rows)}: `show` gives each window's status")
    key_field = time_field = None
    if args.key is None and None not in models:
        if not (key_field := args.key_field or settings.get("key_field")):
            raise InputError(f"{args.folder} has a model for each key: pass --key_field or --key")
    elif args.key_field:
        raise InputError("--key_field needs a model for each key, and no --key")
    if args.by_time or args.time_field:
        if any(series[0].end is None for series in models.values()):
            raise InputError(f"{args.folder} was made without --window, so its models have no time to go by")
        if not (time_field := args.time_field or settings.get("time_field")):
            raise InputError("--by_time needs each row's time: name its column with --time_field")
    else:
        models = {key: _begun(series, args.min_rows) for key, series in models.items()}
    times = time_reader(replace(spelling, date_timezone=settings.get("date_timezone")))
    scorer = Scorer(models, key_field, time_field, times, settings.get("op_field", spelling.op_field))
    return scorer, [name for name in (*(parts_of(key_field or "", ",") or [key_field]), time_field) if name]


def _begun(series: list[Snapshot], min_rows: int) -> list[Snapshot]:
    begun = [each for each in series if has_begun(each.fields)]
    if len(begun) < len(series):
        fate = "is passed over" if begun else "is used, as no other has"
        _warn(f"{series[-1]!r} has not begun, and {fate}: check the clocks of its events")
    last, *earlier = reversed(begun or series)
    if not min_rows and (small := why_small(last.fields, (each.fields for each in earlier))):
        _warn(f"{last!r} {small}: pass --min_rows to go back to a larger one")
    return begun or series


def _tell_warnings(used: Iterable[Snapshot]) -> None:
    """One line for each code."""
    by_code: dict[str, list[Snapshot]] = {}
    for model in used:
        for code in model.warnings:
            by_code.setdefault(code, []).append(model)
    for code, (first, *others) in by_code.items():
        more = f" So do {len(others):,} more of the models used." * bool(others)
        _warn(f"{first!r} warns of {code}: {first.warnings[code]}.{more}")


def _warn(message: str) -> None:
    print(for_terminal(f"Warning: {message}"), file=sys.stderr)


def _value(record: Any, name: str) -> Any:
    return json_value(lookup(record, name)) if isinstance(record, dict) else None


def _writer(file: TextIO, path: str | None, names: Sequence[str]) -> Callable[[Sequence[Any]], object]:
    if path and path.lower().endswith(".jsonl"):
        return lambda row: print(json.dumps(dict(zip(names, row, strict=True))), file=file)
    table = csv.writer(file)
    table.writerow(map(for_spreadsheet, names))
    return lambda row: table.writerow(map(for_spreadsheet, row))


@contextmanager
def _output(path: str | None, source: str) -> Iterator[TextIO]:
    """A file appears only once it is whole."""
    if path is None:
        yield sys.stdout
        return
    target = Path(path)
    if "://" in path or target.is_dir() or target.suffix.lower() not in (".csv", ".jsonl"):
        raise InputError("--output must be a local file whose name ends in .csv or .jsonl")
    inputs = [source, *glob.glob(source, recursive=True)]
    if any(target.resolve().is_relative_to(Path(each).resolve()) for each in inputs):
        raise InputError(f"--output {path} is among the input")
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("w", encoding="utf-8", errors="backslashreplace", newline="")
    except OSError as error:
        raise InputError(f"cannot write --output {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
