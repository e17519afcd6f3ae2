"""Scores a file's rows with the latest model, or each with the last model that closed before it."""

from __future__ import annotations

import argparse
import csv
import glob
import json
import math
import os
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from pipeline.commands.show import snapshots_by_key
from pipeline.options.events import add_spelling_arguments, spellings_from
from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.text_table import for_spreadsheet, for_terminal
from sketchfit._base.times import BEGINNING, parse_instant
from sketchfit._events.origins import json_value
from sketchfit._events.rows import key_column, required_times, time_reader
from sketchfit._events.spec import DEFAULT_ID, EventSpec, fields_in
from sketchfit._input.files.contents import read_records
from sketchfit._snapshots.document import reading_of
from sketchfit._snapshots.inference import mean_effect_note
from sketchfit._snapshots.serving import has_begun, may_serve, wanted, why_small
from sketchfit._snapshots.unseen import unseen_rows
from sketchfit._terms.column_fields import ColumnFields
from sketchfit._values.columns import Columns, columns_of
from sketchfit._values.paths import lookup
from sketchfit._values.times import TimeReader
from sketchfit.features import encoding_of

_AS_IN_THE_RUN = {name: getattr(EventSpec, name) for name in ("time_unit", "time_format", "timezone")}

_CHANGES = ("update", "delete", "add")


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
    add("--interval", action="store_true", help="add the ends of each prediction's confidence interval")
    add("--alpha", metavar="A", type=float, help="implies --interval (default: 0.05, for an interval of 95%%)")
    add_spelling_arguments(parser.add_argument_group("input (default for times: as in the run)"))
    parser.set_defaults(**dict.fromkeys(_AS_IN_THE_RUN))


def run(args: argparse.Namespace) -> None:
    if args.alpha is not None and not 0 < args.alpha < 1:
        raise InputError("--alpha must be between 0 and 1, such as 0.05 for an interval of 95%")
    alpha = args.alpha or (0.05 if args.interval else None)
    ours = ["row", "prediction", *(("lower", "upper") if alpha else ()), "model_end", "problem"]
    settings = SnapshotFolder(args.folder).settings()
    spellings = spellings_from(args)
    spellings |= {name: spellings[name] or settings.get(name, usual) for name, usual in _AS_IN_THE_RUN.items()}
    scorer, roles = _scorer(args, settings, EventSpec(label="unused", **spellings))
    kept = [name.strip() for name in args.keep.split(",") if name.strip()]
    ids = settings.get("id_field") or [DEFAULT_ID]

    count, unscored, without_ends, first_problem, copied = 0, 0, 0, "", None
    with _output(args.output, args.input) as file:
        columns = [*dict.fromkeys(scorer.columns + kept)]
        for records in filter(
            None, read_records(args.input, columns, lambda has: scorer.needs(has) + kept, **spellings)
        ):
            if copied is None:
                present = [name for name in ids if any(_value(record, name) is not None for record in records)]
                copied = list(dict.fromkeys(present + roles + kept))
                names = [f"input.{name}" if name in ours else name for name in copied]
                write = _writer(file, args.output, [ours[0], *names, *ours[1:]])
            for record, score in zip(records, scorer.score(records, alpha), strict=True):
                count += 1
                window = score.model and score.model.fields["window"]
                values = [_value(record, name) for name in copied]
                ends = score.ends if alpha else ()
                write([count, *values, score.prediction, *ends, window and window["end"], score.problem])
                without_ends += ends == (None, None) and not score.problem
                if score.problem:
                    unscored += 1
                    first_problem = first_problem or for_terminal(f" The first is row {count}: {score.problem}")
        if unscored == count:
            raise InputError(f"no row of {args.input} could be scored.{first_problem}")
    _tell_warnings(scorer.used.values())
    left = f" {unscored:,} have no prediction.{first_problem}" if unscored else ""
    if without_ends:
        _warn(f"no interval for {without_ends:,} of the predictions, which depend on a coefficient that has no error")
    print(f"Scored {count - unscored:,} of {count:,} rows.{left}", file=sys.stderr)


def _scorer(args: argparse.Namespace, settings: dict[str, Any], spelling: EventSpec) -> tuple[Scorer, list[str]]:
    """The scorer that the flags ask for, and the key's and the time's columns where it uses them."""
    models = {
        key: usable
        for key, series in snapshots_by_key(args.folder, args.key).items()
        if (usable := [each for each in series if may_serve(each.fields, args.final, args.min_rows)])
    }
    if not models:
        raise InputError(f"{args.folder} has no {wanted(args.final, args.min_rows)}: `show` gives each window's status")
    if "absorbed" in (some := next(iter(models.values()))[0].fields):
        print(for_terminal(mean_effect_note(some)), file=sys.stderr)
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
    return scorer, [*fields_in(key_field), *filter(None, [time_field])]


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
    """Prints one line for each kind of warning that the models have."""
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


@dataclass(frozen=True)
class Score:
    prediction: float | None
    model: Snapshot | None
    problem: str | None = None
    ends: tuple[float | None, ...] = (None, None)


class Scorer:
    """Gives each row the prediction of its key's last model, or of the last that closed by the row's `time_field`."""

    def __init__(
        self,
        models: Mapping[str | None, Sequence[Snapshot]],
        key_field: str | None,
        time_field: str | None,
        times: TimeReader,
        op_field: str,
    ) -> None:
        self._models, self._key_field, self._time_field, self._times = models, key_field, time_field, times
        self._op_field = op_field
        self._ends = {key: np.array([_end(model) for model in series]) for key, series in models.items()}
        first, *others = (
            encoding_of(model.fields.get("encoding"), list(model.coefficients or ()), reading_of(model.fields))
            for series in models.values()
            for model in series
        )
        if any(other != first for other in others):
            raise InputError("the snapshots differ in their features, so they are not of one run")
        self._encoding = first
        self.used: dict[tuple[str | None, int], Snapshot] = {}
        self.columns = list(dict.fromkeys(filter(None, (*first.fields, key_field, *fields_in(key_field), time_field))))

    def needs(self, present: Container[str]) -> list[str]:
        keys = fields_in(self._key_field, present)
        return list(filter(None, (*self._encoding.needs(present), *keys, self._time_field)))

    def score(self, records: Sequence[Any], alpha: float | None = None) -> list[Score]:
        """With an `alpha`, each score has the ends of its interval too."""
        columns = columns_of(records, self.columns)
        for row, record in enumerate(records):
            if isinstance(record, dict) and (op := str(record.get(self._op_field)).strip().lower()) in _CHANGES:
                columns.faults.add(row, "bad_op", f"this is a change ({op}), not a row")
        features, named = self._encoding.encode(ColumnFields(columns))
        if not named.any():  # where missing values are zeros, a wrong file would get the intercept throughout
            columns.faults.add_where(~named, "missing_value", "no row names any of the model's features")
        keys, times = self._keys(columns), self._read_times(columns)
        scores = {row: Score(None, None, reason) for row, _, reason in columns.faults}

        groups: dict[tuple[str | None, int], list[int]] = {}
        for row, key in enumerate(keys):
            if row in scores:
                continue
            if key not in self._ends:
                scores[row] = Score(None, None, f"there is no model for the key {key!r}")
            elif closed := int(self._ends[key].searchsorted(times[row], side="right")):
                groups.setdefault((key, closed - 1), []).append(row)
            else:
                scores[row] = Score(None, None, "no model had closed by the row's time")
        for (key, place), rows in groups.items():
            model = self.used[key, place] = self._models[key][place]
            predictions = model.predict(features[rows], invalid="nan").tolist()
            scores |= {row: Score(prediction, model) for row, prediction in zip(rows, predictions, strict=True)}
            if alpha:
                intervals = model.predict_interval(features[rows], alpha, invalid="nan").tolist()
                for row, ends in zip(rows, intervals, strict=True):
                    scores[row] = replace(scores[row], ends=tuple(end if math.isfinite(end) else None for end in ends))
            unseen = unseen_rows(model.fields.get("unseen_levels", {}), self._encoding, features[rows])
            scores |= {rows[at]: Score(None, model, reason) for at, reason in unseen.items()}
        return [scores[row] for row in range(len(records))]

    def _keys(self, columns: Columns) -> list[str | None]:
        if self._key_field is None:
            return [next(iter(self._models))] * columns.size
        both = zip(*(key_column(columns, self._key_field, each).to_pylist() for each in (True, False)), strict=True)
        return [key if key in self._models else usual for key, usual in both]  # the run may have been --verbatim

    def _read_times(self, columns: Columns) -> NDArray[np.int64]:
        if (name := self._time_field) is None:
            return np.full(columns.size, -BEGINNING)
        return required_times(columns, name, self._times)


def _end(model: Snapshot) -> int:
    return parse_instant(model.fields["window"]["end"]) if model.fields["window"] else BEGINNING
