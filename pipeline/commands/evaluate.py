"""Scores each model on the next window of its key, beside a constant. No event is read again."""

from __future__ import annotations

import argparse
import json
import sys
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

from pipeline.commands.show import by_local_clocks, snapshots_by_key
from sketchfit import Snapshot
from sketchfit._base.errors import InputError
from sketchfit._base.text_table import aligned, as_csv, for_terminal
from sketchfit._regression.inference.evaluation import FIGURES
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions
from sketchfit._snapshots.document import Document, span_of, window_of
from sketchfit._snapshots.evaluation import Evaluation, evaluations_of, saved_sketch
from sketchfit._snapshots.inference import mean_effect_note
from sketchfit._snapshots.releases import lacks_constant_of_0_1

_ABOUT = ("key", "start", "end", "rows", "exact")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="the output folder of a stream, or of a run with --save_sketch")
    add("--format", choices=("table", "csv", "json"), default="table", help="json has every field (default: table)")
    add("--key", help="only this key")
    add("--errors", action="store_true", help="add each figure's sketching error to the table")


def run(args: argparse.Namespace) -> None:
    found, unknown = [], 0
    for key, series in snapshots_by_key(args.folder, args.key).items():
        if series[0].end is None:
            raise InputError(f"{args.folder} was made without --window, so no model has a next window")
        for snapshot, earlier, evaluation in zip(
            series, earlier_models(series), evaluations(args.folder, series), strict=True
        ):
            window = {"start": (span := span_of(snapshot.fields))["start"], "end": span["end"]}
            found += [{"key": key, **window, **evaluation}] if evaluation else []
            unknown += bool(
                earlier and not evaluation and snapshot.rows and saved_sketch(args.folder, snapshot.fields) is None
            )
    if unknown and not found:
        raise InputError(f"{args.folder} holds no sketches to score its models on: run with --save_sketch")
    if found and "absorbed" in snapshot.fields:
        print(for_terminal(mean_effect_note(snapshot.fields)), file=sys.stderr)
    if unknown:
        print(f"Warning: windows that are left out because they have no saved sketch: {unknown:,}.", file=sys.stderr)
    if args.format == "json":
        print(json.dumps(found, indent=2))
    elif not found:
        print("No window has an earlier model yet.", file=sys.stderr)
    elif args.format == "csv":
        columns = _columns(found, errors=True)
        sys.stdout.write(as_csv([columns, *zip(*columns.values(), strict=True)]))
    else:
        columns = by_local_clocks(_columns(found, args.errors), args.folder)
        dull = ("constant.auc", "constant.predicted", "constant.observed")
        shown = {name: values for name, values in columns.items() if {*values} != {None} and not name.startswith(dull)}
        print(aligned(shown, left=_ABOUT[:3]))


def earlier_models(series: Sequence[Snapshot]) -> list[Document | None]:
    """For each of a key's windows, the last model whose window ended before this one began."""
    models = [each.fields for each in series if each.coefficients is not None and each.end]
    ends = [window.end for each in models if (window := window_of(each))]
    counts = (bisect_right(ends, window.start) if (window := window_of(each.fields)) else 0 for each in series)
    return [models[count - 1] if count else None for count in counts]


def evaluations(folder: str, series: Sequence[Snapshot]) -> list[Evaluation | None]:
    """Each window's evaluation, from its saved sketch or, where there is none, as a stream has recorded it."""
    pairs = zip(earlier_models(series), (snapshot.fields for snapshot in series), strict=True)
    return [(earlier and _evaluate(folder, earlier, later)) or later.get("evaluation") for earlier, later in pairs]


def _evaluate(folder: str, earlier: Document, later: Document) -> Evaluation | None:
    if (sketch := saved_sketch(folder, later)) is None:
        return None
    constant, is_cumulative = None, span_of(later).get("cumulative")
    if is_cumulative or lacks_constant_of_0_1(earlier):
        if (known := saved_sketch(folder, earlier)) is not None:
            sketch = sketch - known if is_cumulative else sketch
            if lacks_constant_of_0_1(earlier):
                constant = (analyse(known, FitOptions(**earlier["options"])).model.quality or {}).get("constant")
        elif is_cumulative:
            return None
    return evaluations_of([(earlier, analyse(sketch, FitOptions(**later["options"])))], constant)[0]


def _columns(found: list[dict[str, Any]], errors: bool) -> dict[str, tuple[Any, ...]]:
    columns = {name: tuple(each[name] for each in found) for name in _ABOUT}
    for figure in FIGURES:
        for prefix, sides in (("", found), ("constant.", [each["constant"] or {} for each in found])):
            columns[prefix + figure] = tuple(side.get(figure) for side in sides)
            if errors:
                columns[f"{prefix}{figure}.error"] = tuple(side.get("sketch_errors", {}).get(figure) for side in sides)
    return columns
