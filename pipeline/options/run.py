"""The options of a run."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from pipeline.options.config import flags_from_toml
from pipeline.options.events import add_input_arguments
from pipeline.options.model import add_fit_arguments, add_sketch_arguments
from pipeline.options.parser import PROGRAM, Parser, add_flags
from pipeline.options.typed import DATAFLOW, STREAMS, RunOptions, run_options
from sketchfit import __version__
from sketchfit._base.options import declarations

_USAGE = """%(prog)s                    the demo, into ./output
       %(prog)s --input SOURCE --output DIR --label NAME [options]
       %(prog)s show|evaluate|predict|merge|report|publish|plan|replay --help"""

_MAIN_OPTIONS = """--input --output --config --overwrite --save_sketch --label --features --id_field --time_field
    --time_unit --key_field --upsert --format --window --window_timezone --slide --cumulative --allowed_lateness --loss
    --quantile --l2 --lasso --standardize --estimator --precise --buckets --help --help_all --version"""


def parse_options(argv: Sequence[str], program: str = PROGRAM) -> tuple[RunOptions, list[str]]:
    """Our options, and the flags that are left for Beam. A flag overrides the same option in --config."""
    parser = make_parser(program)
    args, beam_flags = parser.parse_known_args(argv)
    if args.help or args.help_all:
        for action in parser.actions.values():
            if not args.help_all and action.option_strings[0] not in _MAIN_OPTIONS.split():
                action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()
    if args.config:
        args, beam_flags = parser.parse_known_args([*flags_from_toml(args.config, parser.actions), *argv])
    return run_options(args), beam_flags


def make_parser(program: str = PROGRAM) -> Parser:
    parser = Parser(
        prog=program,
        usage=_USAGE,
        description="Fits a logistic, linear or quantile regression for every window of a file or a stream.",
        epilog="Beam's own options, such as --runner, pass through.",
        add_help=False,
    )
    _add_run_arguments(parser.add_argument_group("run"))
    add_input_arguments(parser.add_argument_group("events"))
    _add_window_arguments(parser.add_argument_group("windows"))
    add_fit_arguments(parser.add_argument_group("model"))
    add = parser.add_argument_group("precision").add_argument
    switch = argparse.BooleanOptionalAction
    add("--precise", action=switch, default=False, help="make large windows about as precise as a fit on all rows")
    add("--passes", metavar="N", type=int, help="read files N times; with --precise, at most (default: 1, or 4)")
    add("--pilot", metavar="PATH", help="guide the sketch by an earlier output with sketches, or auto for a stream")
    add_sketch_arguments(parser.add_argument_group("sketch"))
    _add_stream_arguments(parser.add_argument_group("streams"))
    return parser


def _add_run_arguments(group: argparse._ActionsContainer) -> None:
    add_flags(group, declarations(RunOptions))
    add = group.add_argument
    add("--help", "-h", action="store_true", help="the main options")
    add("--help_all", action="store_true", help="all options")
    add("--version", action="version", version=f"sketchfit {__version__}", help="the release's number")


def _add_window_arguments(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--window", metavar="TIME", help="such as 30s, 5m, 1h, 7d or 1mo (default: one model)")
    add("--window_timezone", metavar="ZONE", help="days, Monday weeks and months by this zone's clocks")
    add("--slide", metavar="TIME", help="start a window this often")
    add("--cumulative", action=argparse.BooleanOptionalAction, default=False, help="windows hold all earlier events")
    add("--allowed_lateness", metavar="TIME", help="in a stream, reject later events (default: they amend the window)")


def _add_stream_arguments(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--disorder", metavar="TIME", help="how far out of order events may come (default: 5s)")
    add("--idle_timeout", metavar="TIME", help="stop waiting for a silent partition (default: 15s)")
    add("--early", metavar="TIME", help="write snapshots of open windows this often")
    add("--retain", metavar="TIME", help="how long after its last change a window can be amended (default: 90d)")
    add("--erase_within", metavar="TIME", help="how soon a deleted row's values leave the output folder (default: 1h)")
    add("--duplicate_horizon", metavar="TIME", help="how long ids are remembered (default: 10m)")
    add_flags(group, declarations(RunOptions), STREAMS)
    add("--grace", metavar="TIME", help="on a cluster, how long a final window's state stays (default: 20s)")
    add_flags(group, declarations(RunOptions), DATAFLOW)
