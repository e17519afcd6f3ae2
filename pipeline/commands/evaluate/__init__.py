"""Scores each model on its key's next window, and compares it with simpler models. No event is read again.

`--format json` prints these fields for each window:

- `key`, `start`, `end`, `rows`, `exact`: the window that is scored.
- `model_start`, `model_end`: the window of the model.
- `loss`: the model's mean loss, without penalties.
- `auc` for logistic loss, if the window has both classes, and `mean_absolute_error` for the other losses.
- `predicted`, `observed`: the mean prediction and the mean outcome. For l1 and quantile loss they are the quantile, and
  the share of rows at or below their prediction.
- `calibration`: those two for each tenth of the rows, in the order of their predictions.
- `constant`: the same figures for the best constant of the model's window.
- `all_keys`: with keys, the same figures for one model of all keys' rows together, the last that had seen none of these
  rows. Without `--shrink_keys`, that model is fitted to the keys' saved sketches, as by `merge --pool_keys --precise`.
- `sketch_errors`: each figure's error from sketching, as one standard deviation. They are 0 in an exact window. For
  squared loss, `loss`, `predicted` and `observed` are exact at any size.

A sliding window is scored by the last model that ended by its start. In practice such a model is replaced after one
slide, so `--next_slide` scores each slide instead. That needs the saved sketches of all of a key's windows from the
first on, and a `--window` that is a whole number of slides.

A cumulative window is scored on its new rows, which are found by subtracting the model's sketch from the window's. If
older rows were corrected in between, that difference also holds the corrections, and `exact` is then false.
"""

from __future__ import annotations

import argparse
import json
import sys
from itertools import product
from typing import Any

from pipeline.commands.evaluate.all_keys import models_of_all_keys, verdict
from pipeline.commands.evaluate.scores import ModelsByTime, earlier_models, evaluations
from pipeline.commands.evaluate.slides import slide_evaluations, sliding_windows_of
from pipeline.commands.models import ALL_KEYS, ByKey, has_keys, snapshots_by_key, warn
from pipeline.commands.show import by_local_clocks
from sketchfit import Snapshot as Snapshot
from sketchfit._base.errors import InputError
from sketchfit._base.messages import counted
from sketchfit._base.text_table import aligned, as_csv, for_terminal
from sketchfit._regression.inference.evaluation import FIGURES
from sketchfit._regression.model import analyse as analyse
from sketchfit._regression.options import FitOptions as FitOptions
from sketchfit._snapshots.document import Document as Document
from sketchfit._snapshots.document import span_of
from sketchfit._snapshots.document import window_of as window_of
from sketchfit._snapshots.evaluation import Evaluation as Evaluation
from sketchfit._snapshots.evaluation import evaluations_of as evaluations_of
from sketchfit._snapshots.evaluation import saved_sketch
from sketchfit._snapshots.inference import mean_effect_note
from sketchfit._snapshots.releases import lacks_constant_of_0_1 as lacks_constant_of_0_1

_ABOUT = ("key", "start", "end", "rows", "exact")  # the columns that describe the scored window


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="the output folder of a stream, or of a run with --save_sketch")
    add("--format", choices=("table", "csv", "json"), default="table", help="json has every field (default: table)")
    add("--key", help="score only this key's models")
    add("--next_slide", action="store_true", help="for sliding windows, score the next slide, and not the next window")
    add("--errors", action="store_true", help="add each figure's sketching error to the table")


def run(args: argparse.Namespace) -> None:
    by_key = snapshots_by_key(args.folder, args.key)
    if (some := next(iter(by_key.values()))[0].fields)["window"] is None:
        raise InputError(f"{args.folder} was made without --window, so no model has a next window")
    of_all_keys = models_of_all_keys(args.folder, by_key if args.key is None else snapshots_by_key(args.folder, None))
    found = (_by_slide if args.next_slide else _by_window)(args.folder, by_key, of_all_keys)
    if found and "absorbed" in some:
        print(for_terminal(mean_effect_note(some)), file=sys.stderr)
    if args.format == "json":
        print(json.dumps(found, indent=2))
    elif not found:
        print("No window has an earlier model yet.", file=sys.stderr)
    elif args.format == "csv":
        columns = _columns(found, errors=True)
        sys.stdout.write(as_csv([columns, *zip(*columns.values(), strict=True)]))
    else:
        columns = by_local_clocks(_columns(found, args.errors), args.folder)
        columns["key"] = tuple(ALL_KEYS if key is None and has_keys(by_key) else key for key in columns["key"])
        hidden = ("constant.auc", "constant.predicted", "constant.observed", "all_keys.predicted", "all_keys.observed")
        shown = {
            name: values for name, values in columns.items() if {*values} != {None} and not name.startswith(hidden)
        }
        print(aligned(shown, left=_ABOUT[:3]))
    if said := verdict(found, some):  # whether the keys' own models predicted better than one model of all keys
        print(f"\n{said}") if args.format == "table" else print(said, file=sys.stderr)


def _by_window(folder: str, by_key: ByKey, of_all_keys: ModelsByTime) -> list[dict[str, Any]]:
    """The evaluation of each key's windows, for those that have an earlier model."""
    found, unknown = [], 0
    for key, series in by_key.items():
        scores = evaluations(folder, series, None if key is None else of_all_keys)
        for snapshot, earlier, evaluation in zip(series, earlier_models(series), scores, strict=True):
            window = {"start": (span := span_of(snapshot.fields))["start"], "end": span["end"]}
            found += [{"key": key, **window, **evaluation}] if evaluation else []
            unknown += bool(
                earlier and not evaluation and snapshot.rows and saved_sketch(folder, snapshot.fields) is None
            )
    if unknown and not found:
        raise InputError(f"{folder} holds no sketches to score its models on: run with --save_sketch")
    if unknown:
        warn(f"left out {counted(unknown, 'window')} with no saved sketch.")
    return found


def _by_slide(folder: str, by_key: ByKey, of_all_keys: ModelsByTime) -> list[dict[str, Any]]:
    """The evaluation of each key's slides, for `--next_slide`. A slide is the newest step of a sliding window."""
    windows = sliding_windows_of(folder)
    return [
        {"key": key, **slide.to_dict(), **evaluation}
        for key, series in by_key.items()
        for slide, evaluation in slide_evaluations(
            folder, windows, series, ModelsByTime() if key is None else of_all_keys
        )
    ]


def _columns(found: list[dict[str, Any]], errors: bool) -> dict[str, tuple[Any, ...]]:
    """The evaluations as the columns of a table. With `errors`, each figure is followed by its sketch error."""
    columns = {name: tuple(each[name] for each in found) for name in _ABOUT}
    own = [("", found), ("constant.", [each["constant"] or {} for each in found])]
    others = [("all_keys.", [each.get("all_keys", {}) for each in found])] * any("all_keys" in each for each in found)
    for models in own, others:  # `all_keys.*` comes last, so the other columns are the same without it
        for figure, (prefix, sides) in product(FIGURES, models):
            columns[prefix + figure] = tuple(side.get(figure) for side in sides)
            if errors:
                columns[f"{prefix}{figure}.error"] = tuple(side.get("sketch_errors", {}).get(figure) for side in sides)
    return columns
