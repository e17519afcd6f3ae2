"""The options that make a large window's model more precise."""

from __future__ import annotations

import argparse

from sketchfit._base.errors import InputError
from sketchfit._pilots import AUTO
from sketchfit._regression.options import FitOptions

MAX_PASSES = 10


def add_pilot_arguments(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--passes", metavar="N", type=int, default=1, help="read files N times, for a more precise model (default: 1)")
    add("--pilot", metavar="PATH", help="as precise in one pass: an earlier output with sketches, or auto for a stream")


def check_pilot_options(args: argparse.Namespace, fit: FitOptions, streaming: bool) -> None:
    if not 1 <= args.passes <= MAX_PASSES:
        raise InputError(f"--passes must be from 1 to {MAX_PASSES}, not {args.passes}")
    if streaming and args.passes > 1:
        raise InputError("a stream is read once, so --passes is for files: use --pilot auto")
    if not streaming and args.pilot == AUTO:
        raise InputError("--pilot auto is for streams: for files, use --passes 2")
    if (args.passes > 1 or args.pilot) and fit.estimator != "recover":
        raise InputError(f"--passes and --pilot do nothing for --estimator {fit.estimator}")


def remedy(args: argparse.Namespace, fit: FitOptions, streaming: bool) -> str:
    """The option that would do most to lower the sketch's error."""
    if fit.estimator != "recover":
        return "--estimator recover"
    if not streaming:
        return f"--passes {args.passes + 1}" if args.passes < 4 else "more --buckets"
    return "more --buckets" if args.pilot == AUTO else "--pilot auto"
