"""The options of a run."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from pipeline.options.config import flags_from_toml
from pipeline.options.events import add_input_arguments
from pipeline.options.model import add_fit_arguments, add_sketch_arguments
from pipeline.options.parser import PROGRAM, Parser
from pipeline.options.typed import RunOptions, run_options
from sketchfit import __version__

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
    add, switch = group.add_argument, argparse.BooleanOptionalAction
    add("--input", metavar="SOURCE", help="a file, glob or folder, kafka://HOST:PORT/TOPIC or pubsub://SUBSCRIPTION")
    add("--output", metavar="DIR", default="output", help="where snapshots go (default: output)")
    add("--config", metavar="FILE", help="read options from a TOML file")
    add("--overwrite", action="store_true", help="first delete what an earlier run left in DIR")
    add("--save_sketch", action=switch, default=False, help="also write sketch.avro")
    add("--save_avro", action=switch, default=False, help="also write each snapshot as model.avro")
    add("--publish_to", metavar="TOPIC", help="also send each snapshot to a kafka:// or pubsub:// topic")
    add("--memory", metavar="SIZE", default="600MB", help="for a local run's sums; more go to disk (default: 600MB)")
    add("--max_rejected_share", metavar="X", type=float, help="stop if a larger share of events is rejected, as 0.1")
    add("--metrics_port", metavar="[HOST:]PORT", help="serve /metrics and /healthz, on loopback unless HOST is given")
    add("--log_format", choices=("text", "json"), default="text", help="of the log on standard error (default: text)")
    add("--verbose", action="store_true", help="show Beam's log, and tracebacks")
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
    add("--start", choices=("earliest", "latest"), default="earliest", help="of a first run on Kafka")
    add("--group", metavar="NAME", help="the Kafka group that shows the lag (default: from DIR)")
    add("--kafka_config", metavar="FILE", help="client settings, such as SASL and TLS")
    add("--accept_gaps", action="store_true", help="go on without events that are lost, and mark the snapshots")
    add("--fanout", metavar="N", type=int, help="on a cluster, shares of one key (default: 4 for each worker)")
    add("--grace", metavar="TIME", help="on a cluster, how long a final window's state stays (default: 20s)")
    add("--time_attribute", metavar="NAME", help="on Dataflow, the Pub/Sub attribute with the event's time")
    add("--id_attribute", metavar="NAME", help="on Dataflow, the Pub/Sub attribute that duplicates share")
