"""Predicts a file's rows with the latest model, or each row with the last model whose window ended by its time.

It reads its files as a run does, and writes these columns:

- `row`: the row's number, from 1.
- The id, key and time, and the columns of `--keep`, copied from the input.
- `prediction`: the probability of the positive class or, for the other losses, the fitted value.
- `lower`, `upper`: with `--interval`, the ends of the interval. An end that is unknown or infinite is empty.
- `model_end`: the end of the model's window.
- `problem`: why the row has no prediction. If no row gets one, the exit status is 2.
- `all_keys`: only after `--shrink_keys`, whether the row got [the model of all
  keys](docs/reference/snapshots.md#the-model-of-all-keys).
"""

from __future__ import annotations

import argparse
import csv
import glob
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from pipeline.commands.models import add_choice_arguments, has_keys, snapshots_by_key, tell_notes, warn
from pipeline.commands.scorer import Scorer
from pipeline.options.events import add_spelling_arguments, spellings_from
from sketchfit import SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.messages import counted
from sketchfit._base.text_table import for_spreadsheet, for_terminal
from sketchfit._events.origins import json_value
from sketchfit._events.rows import time_reader
from sketchfit._events.spec import DEFAULT_ID, EventSpec, fields_in
from sketchfit._input.files.contents import read_records
from sketchfit._snapshots.inference import mean_effect_note
from sketchfit._snapshots.serving import Choice, ModelCriteria
from sketchfit._values.paths import lookup

# The options that default to the run's own values, each with its default if the run has none.
_AS_IN_THE_RUN = {name: getattr(EventSpec, name) for name in ("time_unit", "time_format", "timezone")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run's output folder")
    add("--input", metavar="SOURCE", required=True, help="a file, glob or folder of rows; no label is needed")
    add("--output", metavar="FILE", help="a local .csv or .jsonl file (default: CSV on standard output)")
    add("--by_time", action="store_true", help="for each row, use the last model whose window ended by the row's time")
    add("--time_field", metavar="NAME", help="the field with each row's time; implies --by_time (default: the run's)")
    add("--key_field", metavar="NAME", help="the field that picks each row's model (default: the run's)")
    add("--key", help="use this key's models for all rows")
    add_choice_arguments(parser)
    add("--keep", metavar="A,B", default="", help="more columns to copy, beside the id, key and time")
    add("--interval", action="store_true", help="add the ends of each prediction's confidence interval")
    add("--alpha", metavar="A", type=float, help="the significance level; implies --interval (default: 0.05, for 95%%)")
    add_spelling_arguments(parser.add_argument_group("input (default for times: as in the run)"))
    parser.set_defaults(**dict.fromkeys(_AS_IN_THE_RUN))


def run(args: argparse.Namespace) -> None:
    if args.alpha is not None and not 0 < args.alpha < 1:
        raise InputError("--alpha must be between 0 and 1, such as 0.05 for an interval of 95%")
    alpha = args.alpha or (0.05 if args.interval else None)
    settings = SnapshotFolder(args.folder).settings()
    spellings = spellings_from(args)
    spellings |= {name: spellings[name] or settings.get(name, usual) for name, usual in _AS_IN_THE_RUN.items()}
    # The spellings are the options on how the input is written. The spec here serves only to carry them.
    scorer, key_and_time = _scorer(args, settings, EventSpec(label="unused", **spellings))
    added = ["row", "prediction", *(("lower", "upper") if alpha else ()), "model_end", "problem"]
    added += ["all_keys"] * scorer.has_all_keys
    kept = [name.strip() for name in args.keep.split(",") if name.strip()]
    ids = settings.get("id_field") or [DEFAULT_ID]

    count, unscored, without_ends, by_all_keys, first_problem, copied = 0, 0, 0, 0, "", None
    with _output(args.output, args.input) as file:
        columns = [*dict.fromkeys(scorer.columns + kept)]
        for records in filter(
            None, read_records(args.input, columns, lambda has: scorer.needs(has) + kept, **spellings)
        ):
            if copied is None:
                present = [name for name in ids if any(_value(record, name) is not None for record in records)]
                copied = list(dict.fromkeys(present + key_and_time + kept))
                names = [f"input.{name}" if name in added else name for name in copied]
                write = _writer(file, args.output, [added[0], *names, *added[1:]])
            for record, score in zip(records, scorer.score(records, alpha), strict=True):
                count += 1
                window = score.model and score.model.fields["window"]
                values = [_value(record, name) for name in copied]
                ends = score.ends if alpha else ()
                pooled = [score.model and score.model.key is None] * scorer.has_all_keys
                write([count, *values, score.prediction, *ends, window and window["end"], score.problem, *pooled])
                by_all_keys += pooled == [True] and not score.problem
                without_ends += ends == (None, None) and not score.problem
                if score.problem:
                    unscored += 1
                    first_problem = first_problem or for_terminal(f" The first is row {count}: {score.problem}")
        if unscored == count:
            raise InputError(f"no row of {args.input} could be scored.{first_problem}")
    tell_notes(scorer.used.values())
    left = f" {unscored:,} {'has' if unscored == 1 else 'have'} no prediction.{first_problem}" if unscored else ""
    if by_all_keys:
        left = f" The model of all keys scored {by_all_keys:,}, for lack of a model of the row's own key.{left}"
    if without_ends:
        warn(f"no interval for {without_ends:,} of the predictions, because a coefficient has no standard error")
    print(f"Scored {count - unscored:,} of {counted(count, 'row')}.{left}", file=sys.stderr)


def _scorer(args: argparse.Namespace, settings: dict[str, Any], spelling: EventSpec) -> tuple[Scorer, list[str]]:
    """Returns the scorer that the flags ask for, and the key and time columns by which it chooses a model.

    `settings` are those in the run's `run.json`, and `spelling` says how the input file is written.
    """
    wanted, by_key = (
        ModelCriteria(args.final, args.min_rows),
        snapshots_by_key(args.folder, args.key, with_all_keys=True),
    )
    by_time, models = args.by_time or args.time_field, {}
    for key, series in by_key.items():
        choices = map(Choice.of, wanted.usable(reversed(series))) if by_time else [wanted.choose(reversed(series))]
        if usable := [each for each in choices if each]:
            models[key] = usable
    if not models:
        raise InputError(f"{args.folder} has no {wanted}: `show` gives each window's status")
    # A model with fixed effects (`--absorb`) predicts with their mean for every row, which the user is told.
    if "absorbed" in (some := next(iter(models.values()))[0].model.fields):
        print(for_terminal(mean_effect_note(some)), file=sys.stderr)
    key_field = time_field = None
    if args.key is None and has_keys(by_key):
        if not (key_field := args.key_field or settings.get("key_field")):
            raise InputError(f"{args.folder} has a model for each key: pass --key_field or --key")
    elif args.key_field:
        raise InputError("--key_field needs a model for each key, and no --key")
    if by_time:
        if any(series[0].model.end is None for series in models.values()):
            raise InputError(f"{args.folder} was made without --window, so its models have no time to go by")
        if not (time_field := args.time_field or settings.get("time_field")):
            raise InputError("--by_time needs each row's time: name its column with --time_field")
    times = time_reader(replace(spelling, date_timezone=settings.get("date_timezone")))
    scorer = Scorer(models, key_field, time_field, times, settings.get("op_field", spelling.op_field))
    return scorer, [*fields_in(key_field), *filter(None, [time_field])]


def _value(record: Any, name: str) -> Any:
    """A record's field as a JSON value, or None if it has no such field."""
    return json_value(lookup(record, name)) if isinstance(record, dict) else None


def _writer(file: TextIO, path: str | None, names: Sequence[str]) -> Callable[[Sequence[Any]], object]:
    """Returns a function that writes one row, as JSON Lines or as CSV. For CSV, it first writes the header."""
    if path and path.lower().endswith(".jsonl"):
        return lambda row: print(json.dumps(dict(zip(names, row, strict=True))), file=file)
    table = csv.writer(file)
    table.writerow(map(for_spreadsheet, names))
    return lambda row: table.writerow(map(for_spreadsheet, row))


@contextmanager
def _output(path: str | None, source: str) -> Iterator[TextIO]:
    """Opens the output. A file appears only once it is whole."""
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
