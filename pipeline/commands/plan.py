"""Estimates a sketch's memory, disk and sample size, and the sizes at which the method's accuracy is proved."""

from __future__ import annotations

import argparse
import math

from pipeline.options.parser import add_flags, given_options
from sketchfit._base.errors import InputError
from sketchfit._base.messages import counted
from sketchfit._base.options import flags_of
from sketchfit._base.sizes import format_bytes
from sketchfit._base.times import format_duration, parse_duration
from sketchfit._base.windows import RETAIN
from sketchfit._losses import LOSSES
from sketchfit._regression.sizes import expected_sample, theorem_rows
from sketchfit._sketch.loose import record_type
from sketchfit._sketch.shape import MAX_FEATURES, Shape
from sketchfit._snapshots.run_record import SketchSizes

# The least and the greatest value of each flag.
_RANGES = {
    "rows": (1, 1e15),
    "features": (1, MAX_FEATURES),
    "keys": (1, 1e15),
    "positive_share": (0, 1),
    "mu": (1, 1e15),
    "epsilon": (0.001, 0.25),
    "delta": (1e-15, 0.999),
    "c": (0.001, 1),
}
_FIT_COPIES, _FIT_MATRICES = 6, 16  # how many copies of a window's rows, and of its Hessian, a fit holds at once


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rows", metavar="N", type=float, required=True, help="rows in one window of one key, such as 1e6")
    add(
        "--features",
        metavar="D",
        type=int,
        required=True,
        help="the number of features, counting each category's own column",
    )
    add("--loss", choices=LOSSES, default="logistic", help="the loss that the sketch is for (default: logistic)")
    add(
        "--positive_share",
        metavar="X",
        type=float,
        default=0.5,
        help="the share of positive rows, for logistic loss (default: 0.5)",
    )
    add("--weighted", action="store_true", help="the run has a --weight_field")
    add = parser.add_argument_group("a stream's closed windows").add_argument
    add("--window", metavar="TIME", default="1h", help="the run's --window, or its --slide if it has one (default: 1h)")
    add("--keys", metavar="N", type=int, default=1, help="how many keys have rows in a window (default: 1)")
    add("--retain", metavar="TIME", default=RETAIN, help=f"how long closed windows are kept (default: {RETAIN})")
    add_flags(parser.add_argument_group("sketch"), flags_of(SketchSizes))
    add = parser.add_argument_group("the theorems of Munteanu, Omlor and Woodruff (2023)").add_argument
    add(
        "--mu",
        metavar="X",
        type=float,
        default=1,
        help="the theorems' measure of how nearly separable the classes are; give at least a snapshot's "
        "mu_lower_bound (default: 1)",
    )
    add("--epsilon", metavar="X", type=float, default=0.25, help="the theorems' relative error (default: 0.25)")
    add("--delta", metavar="X", type=float, default=0.1, help="the chance that a theorem's bound fails (default: 0.1)")
    add(
        "--c",
        metavar="X",
        type=float,
        default=1,
        help="the c in the theorems' error factor 1 + 1/c; a larger one needs a larger sketch (default: 1)",
    )


def run(args: argparse.Namespace) -> None:
    for name, (least, most) in _RANGES.items():
        if not least <= getattr(args, name) <= most:
            raise InputError(f"--{name} must be from {least:g} to {most:g}, not {getattr(args, name):g}")
    window, retain = parse_duration(args.window, "window"), parse_duration(args.retain, "retain")
    if not window:
        raise InputError("--window must be longer than zero")
    names = [str(column) for column in range(args.features)]
    sizes = given_options(args, SketchSizes)
    loss = LOSSES[args.loss]
    shape = Shape(names, logistic=loss.has_classes, weighted=args.weighted or loss.has_trials, **sizes)
    rows = round(args.rows)
    # A small sketch stores up to `most_kept` rows as they are. A large one sums its rows into tables of buckets, and is
    # fitted on the sample of rows that can be read back from those. Logistic loss has one table for each class.
    rows_by_table = [rows * args.positive_share, rows * (1 - args.positive_share)] if shape.logistic else [rows]
    stored_buckets = sum(shape.expected_buckets(held * shape.tables) for held in rows_by_table) // shape.tables
    exact, bytes_as_rows = rows <= shape.most_kept, rows * record_type(shape).itemsize
    sample = rows if exact else sum(expected_sample(shape, held) for held in rows_by_table)
    size = bytes_as_rows if exact else stored_buckets * shape.bucket_bytes

    data = f"{counted(rows, 'row')} of {counted(args.features, 'feature')}"
    print(f"{data}, {args.loss} loss, {shape.buckets:,} buckets in each level of the sketch")
    _show("Rows stored", f"{stored_buckets:,}")
    _show("Memory", f"{size / 1e6:,.1f} MB for each open window and key")
    fit = _FIT_COPIES * max(size, 8 * sample * args.features) + _FIT_MATRICES * 8 * args.features**2
    _show(
        "A fit",
        f"about {format_bytes(round(fit))} more for each window that is being fitted, beside 0.4 GB for the process",
    )
    retained = args.keys * math.ceil(retain / window)
    span = f"--window {format_duration(window)} and --retain {format_duration(retain)}"
    _show("Disk", f"up to {format_bytes(retained * size)} for the {counted(retained, 'closed window')} of {span}")
    _show("The rows themselves", f"{rows * 8 * (args.features + 1) / 1e6:,.1f} MB as float64")
    _show("Sampled rows", f"{sample:,.0f} ({sample / (args.features + 1):,.0f} for each coefficient)")
    _show("Exact", f"{'yes' if exact else 'no'}; the limit is {shape.most_kept:,} changes, and an update counts as two")

    # The theorems are those of Munteanu, Omlor and Woodruff (2023). Their sizes can overflow, so they are logarithms.
    print(f"\nRows that the theorems ask for, with μ = {args.mu:g}, ε = {args.epsilon:g}, δ = {args.delta:g}, ", end="")
    print(f"c = {args.c:g}, and 1 for each hidden constant")
    for theorem, log10_rows in theorem_rows(rows, args.features + 1, args.mu, args.epsilon, args.delta, args.c).items():
        note = "  (more than the input)" if log10_rows > math.log10(rows) else ""
        _show(theorem, f"{10 ** (log10_rows % 1):.1f}e{int(log10_rows)}{note}", width=48)


def _show(name: str, value: str, width: int = 21) -> None:
    print(f"  {name:{width}}{value}")
