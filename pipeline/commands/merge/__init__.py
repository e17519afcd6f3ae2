"""Adds and subtracts stored sketches, and fits them again. No event is read."""

from __future__ import annotations

import argparse
import os
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from pipeline.cells import for_terminal
from pipeline.commands.merge.totals import Piece, Total, find_pieces, plan_totals
from pipeline.options.model import add_fit_arguments
from pipeline.output import claim_output
from sketchfit import SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.windows import Windows
from sketchfit._regression.model import fit_sketch, require_loss
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import Document, snapshot_document
from sketchfit._snapshots.layout import folder_of
from sketchfit._snapshots.store import SnapshotStore

# The options that mean something only with another one, and so go when that one changes.
_DEPENDENTS = {"loss": ("quantile",), "estimator": ("levels", "ky_fan", "random_shift")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", metavar="PATH", nargs="+", help="a sketch.avro, or a folder of a run with --save_sketch")
    add("--output", metavar="DIR", required=True, help="where the new snapshots and their sketches go")
    add("--subtract", metavar="PATH", nargs="+", action="extend", default=[], help="sketches to take out")
    add("--window", metavar="TIME", help="one model for each such window, such as 1d or 1mo (default: one for all)")
    add("--window_timezone", metavar="ZONE", help="of its days, weeks and months (default: as in the first run)")
    add("--each", action="store_true", help="add nothing across windows: fit each again")
    add("--pool_keys", action="store_true", help="one model for all keys (default: one for each)")
    add("--save_avro", action="store_true", help="also write each snapshot as model.avro")
    add("--overwrite", action="store_true", help="first delete what an earlier run left in DIR")
    add_fit_arguments(parser.add_argument_group("model (default: as the sketches were fitted)"))


def run(args: argparse.Namespace) -> None:
    if (args.window and args.each) or (args.window_timezone and not args.window):
        raise InputError("--window excludes --each, and --window_timezone needs --window")
    added, subtracted = find_pieces(args.paths), find_pieces(args.subtract)
    timezone = args.window_timezone or SnapshotFolder(added[0].run).settings().get("window_timezone")
    windows = None if args.window is None else Windows(args.window, timezone=timezone)
    output = _located(args.output)
    for piece in added + subtracted:
        if _located(piece.path).startswith(f"{output}/"):
            raise InputError(f"--output {args.output} holds {piece.path}, which would be lost: choose another folder")
        try:
            added[0].shape.require_same(piece.shape)
        except InputError as error:
            raise InputError(f"{added[0].path} and {piece.path}: {error}") from None
    options = _fit_options(args, added)
    totals = plan_totals(added, subtracted, windows=windows, each=args.each, pool_keys=args.pool_keys)
    documents = [_fit(total, options) for total in totals]  # every refusal comes before the first write

    store = SnapshotStore(output, save_sketch=True, avro=args.save_avro)
    settings = _settings(args, added[0], options, windows)
    with claim_output(output, settings, overwrite=args.overwrite, streaming=False) as claim:
        claim.take()
        for total, document in zip(totals, documents, strict=True):
            store.write(document, _sum(total))
            for warning in document["warnings"]:
                print(for_terminal(f"{folder_of(total.key, total.window)}: {warning['message']}"), file=sys.stderr)
        store.remove_all_but({folder_of(total.key, total.window) for total in totals})
    rows = sum(document["rows"] for document in documents)
    print(f"{len(added):,} added, {len(subtracted):,} subtracted: {rows:,} rows in {len(totals):,} ", end="")
    print(f"snapshot{'s' * (len(totals) > 1)}, in {args.output}")


def _located(path: str) -> str:
    return path.rstrip("/") if "://" in path else os.path.realpath(os.path.expanduser(path))


def _fit_options(args: argparse.Namespace, pieces: Sequence[Piece]) -> FitOptions:
    given = {each.name: value for each in fields(FitOptions) if (value := getattr(args, each.name)) is not None}
    if "quantile" in given:
        given.setdefault("loss", "quantile")
    shape, choices = pieces[0].shape, set()
    usual = {"loss": "logistic" if shape.logistic else "l1"}
    for stored in [piece.options for piece in pieces if piece.options] or [usual]:
        stale = [
            name
            for main, names in _DEPENDENTS.items()
            if given.get(main) not in (None, stored.get(main))
            for name in names
        ]
        chosen = FitOptions(**{name: value for name, value in stored.items() if name not in stale} | given)
        require_loss(shape, chosen)
        choices.add(chosen)
    options, *others = choices
    for name, value in options.settings().items():
        if any(getattr(other, name) != value for other in others):
            raise InputError(f"the sketches were fitted with different values of --{name}: choose one")
    return options


def _sum(total: Total) -> Sketch:
    """A piece that is added and taken out again is not read, so that it cannot cost a small sum its exactness."""
    sketch, subtracted = Sketch(total.shape), list(total.subtracted)
    for piece in total.added:
        if same := next((each for each in subtracted if each.digest == piece.digest), None):
            subtracted.remove(same)
        else:
            sketch += piece.read()
    for piece in subtracted:
        sketch -= piece.read()
    return sketch


def _fit(total: Total, options: FitOptions) -> Document:
    sketch = _sum(total)
    if total.subtracted and sketch.rows < 0:
        raise InputError(f"--subtract {total.subtracted[0].path} takes out more rows than were added")
    final = all(piece.final for piece in total.added + total.subtracted)
    added, taken = (
        sum((Counter(piece.rejected) for piece in each), Counter[str]()) for each in (total.added, total.subtracted)
    )
    model = fit_sketch(sketch, options)
    document = snapshot_document(model, total.shape, total.key, total.window, final=final, rejected=added - taken)
    # Only the ids tell shards of one window from two runs over the same rows.
    if total.shards and _has_duplicates(document):
        alone = (fit_sketch(piece.read(), options).to_dict() for piece in total.added)
        if not any(map(_has_duplicates, alone)):
            first, second = total.shards[:2]
            raise InputError(f"shards such as {first.path} and {second.path} share ids, so rows would count twice")
    return document


def _has_duplicates(document: Document) -> bool:
    return any(warning["code"] == "duplicate_ids" for warning in document["warnings"])


def _settings(args: argparse.Namespace, first: Piece, options: FitOptions, windows: Windows | None) -> dict[str, Any]:
    """Those of the first sketch's run are kept, so that `predict` reads files as that run did."""
    settings = SnapshotFolder(first.run).settings() | options.settings()
    if not args.each:
        settings |= windows.settings() if windows else dict.fromkeys(("window", "slide"))
    if args.pool_keys:
        settings["key_field"] = None
    return settings | {"input": sorted(map(_located, args.paths)), "subtract": sorted(map(_located, args.subtract))}
