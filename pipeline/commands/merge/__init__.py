"""Adds and subtracts stored sketches, and fits them again. No event is read.

Each path is an output folder, the folder of one key or one snapshot, or a sketch's file. The result's window runs from
the start of the first input to the end of the last, and it has its own sketch, so it can be merged again. It counts its
inputs' rejected events, and keeps their warning `input_gap`. `--window` follows the run's `--window_timezone`, so local
days add up to local weeks and months.

Sketches of the same key and window from different runs are added, as shards of one data set. These inputs are refused:

- Equal sketches, or shards with row ids in common. A large sketch shows only a sample of its ids, so a small overlap
  can go unseen.
- Windows that overlap, such as sliding ones. A sketch without a window overlaps every window.
- Two cumulative sketches, because the later includes the earlier. Subtracting the earlier leaves the changes between
  them.
- A sketch to subtract that lies outside the added windows, or has more rows than they do.
- Sketches with different features, sizes or seeds.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pipeline.commands.merge.totals import Total, find_sums, plan_totals, totals_of_all_keys
from pipeline.options.parser import add_flags, given_options
from pipeline.output import claim_output
from sketchfit import SnapshotFolder as SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.messages import counted
from sketchfit._base.options import flags_of
from sketchfit._base.sizes import parse_bytes
from sketchfit._base.storage import Folder
from sketchfit._base.text_table import for_terminal
from sketchfit._base.windows import Window, Windows
from sketchfit._regression.model import analyse, fit_sketch
from sketchfit._regression.options import (
    FitOptions,
    for_trials,
    is_quadratic,
    require_options_for,
    revised,
    usual_options,
)
from sketchfit._regression.precision import needs_another_pass
from sketchfit._regression.shrinking.evidence import Evidence, evidence_of
from sketchfit._regression.shrinking.fit import shrink_analysed
from sketchfit._regression.shrinking.learner import priors_of
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._regression.union import fit_union
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.sketch import Sketch as Sketch
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.all_keys import with_prior
from sketchfit._snapshots.document import Document, reading_of, uses, with_reading
from sketchfit._snapshots.document import snapshot_document as snapshot_document
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.layout import folder_of
from sketchfit._snapshots.precision import about_errors
from sketchfit._snapshots.run_record import RunRecord
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._snapshots.stored_sum import StoredSum, described
from sketchfit._snapshots.unfinished import mark_finished


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", metavar="PATH", nargs="+", help="a sketch.avro, or a folder of a run with --save_sketch")
    add("--output", metavar="DIR", required=True, help="the folder for the new snapshots and their sketches")
    add("--subtract", metavar="PATH", nargs="+", action="extend", default=[], help="sketches whose rows are subtracted")
    add(
        "--window",
        metavar="TIME",
        help="fit one model for each window of this length, such as 1d or 1mo (default: one for all)",
    )
    add(
        "--window_timezone",
        metavar="ZONE",
        help="the time zone of --window (default: as in the first run)",
    )
    add("--each", action="store_true", help="fit each window again, without adding windows together")
    add("--pool_keys", action="store_true", help="one model for all keys (default: one for each)")
    switch = argparse.BooleanOptionalAction
    add(
        "--precise",
        action=switch,
        help="keep the extra precision of sketches made with --precise (default: on if all of them were)",
    )
    add("--memory", metavar="SIZE", default="600MB", help="memory for the rows that --precise holds (default: 600MB)")
    add("--save_avro", action="store_true", help="also write each snapshot as model.avro")
    add("--overwrite", action="store_true", help="first delete an earlier run's results from --output")
    model = parser.add_argument_group("model (default: as the sketches were fitted)")
    add_flags(model, flags_of(FitOptions), has_defaults=False)


def run(args: argparse.Namespace) -> None:
    if (args.window and args.each) or (args.window_timezone and not args.window):
        raise InputError("--window excludes --each, and --window_timezone needs --window")
    added, subtracted = find_sums(args.paths), find_sums(args.subtract)
    # The first run's record is kept, so that `predict` reads files as that run did.
    first = RunRecord.read(Folder(added[0].run)) or RunRecord(input=(), fit=FitOptions())
    timezone = args.window_timezone or first.window_timezone
    windows = None if args.window is None else Windows(args.window, timezone=timezone)
    output = _located(args.output)
    for stored in added + subtracted:
        if _located(stored.path).startswith(f"{output}/"):
            raise InputError(f"--output {args.output} holds {stored.path}, which would be lost: choose another folder")
        try:
            added[0].shape.require_same(stored.shape)
        except InputError as error:
            raise InputError(f"{added[0].path} and {stored.path}: {error}") from None
    options = _fit_options(args, added)
    # A total is one result of the merge: a key and window, with the stored sketches to add and to subtract for it.
    totals = plan_totals(added, subtracted, windows=windows, each=args.each, pool_keys=args.pool_keys)
    precise, memory = _is_precise(args, added, options), parse_bytes(args.memory, "--memory")
    # Everything is fitted before anything is written, so that an error leaves the output folder as it was.
    priors: list[Prior | None] = [None] * len(totals)
    if options.shrink_keys:
        totals += totals_of_all_keys(totals, by_window=args.each or windows is not None)
        priors = _priors(totals, options)
    fits = (
        _fit(total, prior, options, memory if precise else None) for total, prior in zip(totals, priors, strict=True)
    )
    documents, pilots = zip(*fits, strict=True)

    store = SnapshotStore(output, save_sketch=True, avro=args.save_avro)
    record = replace(
        first,
        input=sorted(map(_located, args.paths)),
        subtract=sorted(map(_located, args.subtract)),
        fit=options,
        spec=first.spec and replace(first.spec, key_field=None if args.pool_keys else first.spec.key_field),
        windows=first.windows if args.each else windows,
        window_timezone=timezone,
        streaming=False,
        precise=precise,
    )
    with claim_output(output, record, args.overwrite) as claim:
        claim.take()
        for total, document, pilot in zip(totals, documents, pilots, strict=True):
            store.write(document, _sum(total, pilot))
            for warning in document["warnings"]:
                print(for_terminal(f"{folder_of(total.key, total.window)}: {warning['message']}"), file=sys.stderr)
        store.remove_all_but({folder_of(total.key, total.window) for total in totals})
        mark_finished(Folder(output))
    rows = sum(document["rows"] for document in documents if not is_of_all_keys(document))
    made = f"{counted(rows, 'row')} in {counted(len(totals), 'snapshot')}"
    print(f"{len(added):,} added, {len(subtracted):,} subtracted: {made}, in {args.output}")
    if sentence := about_errors(documents, _remedy(added, precise, options)):
        print(sentence, file=sys.stderr)


def _located(path: str) -> str:
    """A path made absolute, with its symbolic links resolved. A URL only loses any final slash."""
    return path.rstrip("/") if "://" in path else os.path.realpath(os.path.expanduser(path))


def _fit_options(args: argparse.Namespace, sums: Sequence[StoredSum]) -> FitOptions:
    """The options that the sketches were fitted with, overridden by the flags. Raises if they disagree."""
    given = given_options(args, FitOptions)
    if "quantile" in given:
        given.setdefault("loss", "quantile")
    if "power" in given:
        given.setdefault("loss", "tweedie")
    if args.pool_keys and given.get("shrink_keys"):
        raise InputError("--shrink_keys keeps a model for each key, and --pool_keys makes one of them all: choose one")
    if any(stored.key is None for stored in sums) and given.get("shrink_keys"):
        raise InputError("--shrink_keys needs the sketches of a run with --key_field")
    if args.pool_keys or any(stored.key is None for stored in sums):
        given["shrink_keys"] = False
    elif given.get("shrink_keys"):  # shrinking takes the place of any penalty that the sketches were fitted with
        given = {"l2": 0, "lasso": 0, "variance_penalty": 0, "robust_errors": False} | given
    shape, choices = sums[0].shape, set()
    usual = usual_options(shape)
    for earlier in [options for stored in sums if (options := stored.about.get("options"))] or [usual]:
        chosen = for_trials(revised(earlier, given), shape.has_trials)
        require_options_for(shape, chosen)
        choices.add(chosen)
    options, *others = choices
    for name, value in vars(options).items():
        if any(getattr(other, name) != value for other in others):
            raise InputError(f"the sketches were fitted with different values of --{name}: choose one")
    return options


def _is_precise(args: argparse.Namespace, sums: Sequence[StoredSum], options: FitOptions) -> bool:
    """Whether to fit on rows from each input instead of on their sum, which keeps the inputs' extra precision.

    `--precise` decides that, and it is on by default if all the inputs' runs had that flag. Only the default estimator,
    "recover", can do it.
    """
    if options.estimator != "recover" and args.precise:
        raise InputError(f"--precise does nothing for --estimator {options.estimator}")
    if args.precise is not None or options.estimator != "recover":
        return bool(args.precise)
    return all((record := RunRecord.read(Folder(run))) and record.precise for run in {each.run for each in sums})


def _remedy(sums: Sequence[StoredSum], precise: bool, options: FitOptions) -> str | None:
    """The advice on what would bring the merged models closer to a fit on all rows, or None for the usual advice.

    A merge is never more precise than its inputs, so the advice may be about the runs that made them.
    """
    if options.estimator != "recover" or is_quadratic(options):
        return None
    large = [each.about for each in sums if not each.about.get("exact", True)]
    if not all(uses(each, "pilot") for each in large):
        return "--precise in the runs that made the sketches"
    if not precise:
        return "--precise"
    return "more --buckets in the runs that made the sketches" if large else "more --memory"


def _parts(total: Total) -> Iterator[tuple[WindowSum, int]]:
    """Reads each sketch that goes into a total (one result of the merge), with 1 to add it or -1 to subtract it.

    One that is both added and subtracted is left out. Its changes would otherwise count twice towards the limit up to
    which the total is exact.
    """
    subtracted = list(total.subtracted)
    for stored in total.added:
        if same := next((each for each in subtracted if stored.digest and each.digest == stored.digest), None):
            subtracted.remove(same)
        else:
            yield total.read(stored), 1
    yield from ((total.read(stored), -1) for stored in subtracted)


def _sum(total: Total, pilot: Pilot | None = None) -> WindowSum:
    """Adds up a total's sketches.

    With a `pilot` (a model of the same rows), the sum also keeps the sample that a later precise merge needs.
    """
    (sketch := WindowSum(total.shape)).follow([pilot] if pilot else [])
    for part, sign in _parts(total):
        sketch = sketch.__iadd__(part) if sign > 0 else sketch.__isub__(part)
    return sketch


def _priors(totals: Sequence[Total], options: FitOptions) -> list[Prior | None]:
    """Each total's prior for `--shrink_keys`: how the models of the keys in its window vary."""
    keys = {total.window: total.of_keys for total in totals if total.of_keys}

    def evidence(window: Window | None) -> list[Evidence]:
        return evidence_of(((total.key or "", _sum(total)) for total in keys[window]), options)

    by_window = priors_of(keys, evidence, options)
    by_key = {id(total): by_window[window] for window, own in keys.items() for total in own}
    return [by_window[total.window] if total.of_keys else by_key[id(total)] for total in totals]


def _fit(total: Total, prior: Prior | None, options: FitOptions, memory: int | None) -> tuple[Document, Pilot | None]:
    """Fits a total, and returns its snapshot and the pilot (a model of its rows) for `_sum`, if the fit made one.

    `memory` is the limit in bytes for the fit of `--precise`, or None for a plain fit of the sum.
    """
    sketch = _sum(total)
    if total.subtracted and sketch.rows < 0:
        raise InputError(f"--subtract {total.subtracted[0].path} takes out more rows than were added")
    final = all(stored.about.get("final", True) for stored in total.added + total.subtracted)
    analysis, counts = analyse(sketch, options), sketch.counts
    del sketch
    is_enough = memory is None or len(total.added + total.subtracted) == 1 or not needs_another_pass(analysis, 1, None)
    analysis, pilot = (analysis, None) if is_enough else fit_union(analysis, partial(_parts, total), memory or 0)
    if prior and total.key is not None:
        analysis = shrink_analysed(analysis, prior)
    document = described(analysis.model, total.shape, counts, total.key, total.window, final=final)
    document = with_prior(document, prior, total.shape.features)
    document = with_reading(document, reading_of(total.added[0].about))
    # Sketches of the same key and window (shards) must hold different rows, and only their ids can show that.
    if total.shards and _has_duplicates(document):
        alone = (fit_sketch(stored.read(), options).to_dict() for stored in total.added)
        if not any(map(_has_duplicates, alone)):
            first, second = total.shards[:2]
            raise InputError(f"shards such as {first.path} and {second.path} share ids, so rows would count twice")
    return document, pilot


def _has_duplicates(document: Mapping[str, Any]) -> bool:
    return any(warning["code"] == "duplicate_ids" for warning in document["warnings"])
