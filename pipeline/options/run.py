"""The options of a run, each checked and in its own type. Nothing beyond this folder sees them as flags."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from pipeline.options.events import add_input_arguments, spec_from, unlisted_categories
from pipeline.options.model import add_fit_arguments, add_sketch_arguments, given_fit_options, size_settings
from pipeline.options.parser import PROGRAM, Parser, add_flags, flags_from_toml
from sketchfit import __version__
from sketchfit._base.errors import InputError
from sketchfit._base.limits import MOST_PASSES
from sketchfit._base.options import declarations, option
from sketchfit._base.sizes import parse_bytes
from sketchfit._base.windows import Windows
from sketchfit._events.spec import EventSpec
from sketchfit._pilots import AUTO
from sketchfit._regression.options import FitOptions, needs_pilot
from sketchfit._snapshots.run_record import RunRecord, Timing, among

_USAGE = """%(prog)s                    the demo, into ./output
       %(prog)s --input SOURCE --output DIR --label NAME [options]
       %(prog)s show|evaluate|predict|merge|report|publish|plan|replay|verify|backup --help"""

_MAIN_OPTIONS = """--input --output --config --overwrite --save_sketch --label --features --id_field --time_field
    --time_unit --key_field --upsert --format --window --window_timezone --slide --cumulative --allowed_lateness --loss
    --quantile --l2 --lasso --standardize --estimator --precise --buckets --help --help_all --version"""

DEMO = "the demo"
"""The `input` of a run that was given none."""
_DEMO_OPTIONS = {"features": "dep_delay,distance,air_time,dep_hour", "time_field": "ts", "window": "14d"}
_MAX_PASSES = 10

_STREAMS, _DATAFLOW = "streams", "dataflow"  # sections of the flags
_of_streams, _of_dataflow = partial(option, section=_STREAMS), partial(option, None, section=_DATAFLOW)


@dataclass(frozen=True, kw_only=True)
class RunOptions(RunRecord):
    """The record that the run stores, and what matters only while it runs. The fields are named like flags."""

    input: str = option(
        metavar="SOURCE", help="a file, glob or folder, kafka://HOST:PORT/TOPIC or pubsub://SUBSCRIPTION"
    )
    spec: EventSpec
    in_weeks: bool
    """Whether `--window` was typed so, which suggests that Mondays were meant."""
    min_level_rows: int
    output: str = option("output", "DIR", "where snapshots go")
    config: str | None = option(None, "FILE", "read options from a TOML file")
    overwrite: bool = option(False, help="first delete what an earlier run left in DIR")
    save_sketch: bool = option(False, help="also write sketch.avro", negatable=True)
    save_avro: bool = option(False, help="also write each snapshot as model.avro", negatable=True)
    publish_to: str | None = option(None, "TOPIC", "also send each snapshot to a kafka:// or pubsub:// topic")
    memory: int = option(600 * 10**6, "SIZE", "for a local run's sums; more go to disk", default_note="default: 600MB")
    max_rejected_share: float | None = option(
        None, "X", "stop if a larger share of events is rejected, as 0.1", type=float
    )
    metrics_port: str | None = option(
        None, "[HOST:]PORT", "serve /metrics and /healthz, on loopback unless HOST is given"
    )
    log_format: str = option("text", help="of the log on standard error", choices=("text", "json"))
    verbose: bool = option(False, help="show Beam's log, and tracebacks")

    start: str = _of_streams(
        "earliest", help="of a first run on Kafka", default_note="", choices=("earliest", "latest")
    )
    group: str | None = _of_streams(
        None, "NAME", "the Kafka group that shows the lag", default_note="default: from DIR"
    )
    kafka_config: str | None = _of_streams(None, "FILE", "client settings, such as SASL and TLS")
    accept_gaps: bool = _of_streams(False, help="go on without events that are lost, and mark the snapshots")
    fanout: int | None = _of_streams(
        None, "N", "on a cluster, shares of one key", default_note="default: 4 for each worker", type=int
    )
    time_attribute: str | None = _of_dataflow("NAME", "on Dataflow, the Pub/Sub attribute with the event's time")
    id_attribute: str | None = _of_dataflow("NAME", "on Dataflow, the Pub/Sub attribute that duplicates share")

    def __post_init__(self) -> None:
        if not 0 <= (self.max_rejected_share or 0) <= 1:
            raise InputError(f"--max_rejected_share must be from 0 to 1, such as 0.1, not {self.max_rejected_share:g}")
        if (self.fanout is not None and self.fanout < 1) or not self.timing.idle_timeout:
            raise InputError("--fanout and --idle_timeout must be above zero")
        if not 1 <= self.passes <= _MAX_PASSES:
            raise InputError(f"--passes must be from 1 to {_MAX_PASSES}, not {self.passes}")
        if self.streaming and self.passes > 1:
            raise InputError("a stream is read once, so --passes is for files: use --precise")
        if not self.streaming and self.pilot == AUTO:
            raise InputError("--pilot auto is for streams: for files, use --precise")
        if (self.precise or self.passes > 1 or self.pilot) and self.fit.estimator != "recover":
            raise InputError(f"--precise, --passes and --pilot do nothing for --estimator {self.fit.estimator}")


def _run_options(args: argparse.Namespace) -> RunOptions:
    """Turns the flags into a `RunOptions`. A value is checked even where this run has no use for it."""
    fit = FitOptions(**given_fit_options(args))
    if args.input is None:
        if args.label not in (None, "late", "arr_delay"):
            labels = "whose labels are late and arr_delay"
            raise InputError(f"--label {args.label} needs --input: without it the demo runs, {labels}")
        usual = _DEMO_OPTIONS | {"input": DEMO, "label": "late" if fit.logistic else "arr_delay"}
        vars(args).update({name: getattr(args, name) or value for name, value in usual.items()})
    parsed = {
        "fit": fit,
        "windows": (windows := _windows(args)),
        "in_weeks": (args.window or "").endswith("w"),
        "spec": replace(
            spec_from(args, logistic=fit.logistic, cumulative=args.cumulative),
            date_timezone=(windows.timezone or "UTC") if windows else None,
        ),
        "sizes": size_settings(args),
        "found_levels": unlisted_categories(args),
        "streaming": (streaming := args.input.startswith(("kafka://", "pubsub://"))),
        "timing": Timing.parse(vars(args)),
        "memory": parse_bytes(args.memory, "--memory") if isinstance(args.memory, str) else args.memory,
    }
    needs_pilots = args.precise and needs_pilot(fit)
    parsed["passes"] = args.passes if args.passes is not None else MOST_PASSES if needs_pilots and not streaming else 1
    parsed["pilot"] = args.pilot or (AUTO if needs_pilots and streaming else None)
    if streaming and args.retain is not None and windows and not windows.amends:
        raise InputError("--retain is for windows that late events amend: leave out --allowed_lateness")
    return RunOptions(**among(vars(args), RunOptions) | parsed)


def _windows(args: argparse.Namespace) -> Windows | None:
    given = {name: getattr(args, name) for name in ("slide", "cumulative", "allowed_lateness", "early")}
    if args.window is not None:
        return Windows(args.window, timezone=args.window_timezone, **given)
    if args.slide or args.cumulative or args.window_timezone:
        raise InputError("--slide, --cumulative and --window_timezone need --window")
    Windows("1h", **given)  # checks the others
    return None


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
    return _run_options(args), beam_flags


def make_parser(program: str = PROGRAM) -> Parser:
    parser = Parser(
        prog=program,
        usage=_USAGE,
        description="Fits a logistic, linear, quantile or Poisson regression for every window of a file or a stream.",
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
    group.add_argument("--early", metavar="TIME", help="write snapshots of open windows this often")
    add_flags(group, declarations(Timing), has_defaults=False)
    for section in (_STREAMS, _DATAFLOW):
        add_flags(group, declarations(RunOptions), section)
