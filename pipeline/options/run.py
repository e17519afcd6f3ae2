"""Declares a run's flags, and parses and checks them into `RunOptions`, which is all that other code sees.

A pilot is an earlier model of similar data, which `--precise` uses to decide which rows of a large window to sample.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from pipeline.options.events import spec_from, unlisted_categories
from pipeline.options.parser import PROGRAM, Parser, add_flags, flags_from_toml, given_options
from sketchfit import __version__
from sketchfit._base.errors import InputError
from sketchfit._base.limits import MOST_PASSES
from sketchfit._base.options import flags_of, option
from sketchfit._base.sizes import parse_bytes
from sketchfit._base.times import SECOND, format_instant, now
from sketchfit._base.windows import STREAMS, Windows
from sketchfit._events.spec import TIME_UNITS, EventSpec
from sketchfit._pilots import AUTO
from sketchfit._regression.options import FitOptions, for_trials, is_quadratic, needs_pilot
from sketchfit._snapshots.run_record import PRECISION, RunRecord, SketchSizes, Timing, among
from sketchfit._values.faults import Fault
from sketchfit._values.time_text import TimeParser

_USAGE = """%(prog)s                    the demo, into ./output
       %(prog)s --input SOURCE --output DIR --label NAME [options]
       %(prog)s show|evaluate|predict|merge|report|publish|plan|replay|verify|backup --help"""

# The flags that `--help` shows. `--help_all` shows the others too.
_MAIN_OPTIONS = """--input --output --config --overwrite --save_sketch --label --features --id_field --time_field
    --time_unit --key_field --upsert --format --window --window_timezone --slide --cumulative --allowed_lateness --loss
    --trials_field --quantile --shrink_keys --l2 --lasso --cluster_field --absorb --precise
    --help --help_all --version"""

DEMO = "the demo"
"""The `input` of a run that was given none."""
_DEMO_OPTIONS = {"features": "dep_delay,distance,air_time,dep_hour", "time_field": "ts", "window": "14d"}
_MAX_PASSES = 10
_CLOCK_SKEW = 60 * SECOND  # how far in the future `--start` may lie

_LEVELS, _DATAFLOW = "levels", "dataflow"  # sections of the flags
_of_streams, _of_dataflow = partial(option, section=STREAMS), partial(option, None, section=_DATAFLOW)


@dataclass(frozen=True, kw_only=True)
class RunOptions(RunRecord):
    """All options of a run: those that `run.json` stores, and those that matter only while it runs.

    The fields are named like the flags.
    """

    input: str = option(
        metavar="SOURCE", help="a file, glob or folder, kafka://HOST:PORT/TOPIC or pubsub://SUBSCRIPTION"
    )
    spec: EventSpec
    in_weeks: bool
    """Whether `--window` was typed in weeks, which suggests that the user expects windows to start on Mondays."""
    repeated: Sequence[str] = ()
    """A warning for each `--input` or `--history` that is not read, because the flag was given again later."""
    min_level_rows: int = option(
        10,
        "N",
        "where --categorical lists no levels, pool those with fewer than N rows as *",
        type=int,
        section=_LEVELS,
        listed_after="categorical",
    )
    output: str = option("output", "DIR", "the folder for the results")
    config: str | None = option(None, "FILE", "read options from a TOML file")
    overwrite: bool = option(False, help="first delete an earlier run's results from --output")
    save_sketch: bool = option(
        False, help="also write each sketch as sketch.avro, for merge, evaluate and replay", negatable=True
    )
    save_avro: bool = option(False, help="also write each snapshot as model.avro", negatable=True)
    publish_to: str | None = option(None, "TOPIC", "also send each snapshot to a kafka:// or pubsub:// topic")
    memory: int = option(
        600 * 10**6,
        "SIZE",
        "memory for the sketches of a local run on files; the rest go to disk",
        default_note="default: 600MB",
    )
    max_rejected_share: float | None = option(
        None, "X", "stop if more than this share of events is rejected, such as 0.1", type=float
    )
    metrics_port: str | None = option(
        None, "[HOST:]PORT", "serve /metrics, /healthz and /livez, on 127.0.0.1 unless HOST is given"
    )
    log_format: str = option("text", help="the format of the log on standard error", choices=("text", "json"))
    verbose: bool = option(False, help="show Beam's log, and tracebacks")

    history: str | None = _of_streams(
        None, "PATH", "files or a lake table of past events, which a new stream reads before its topic"
    )
    history_time_format: str | None = _of_streams(
        None,
        "PATTERN",
        "the format of times in --history: a pattern, a unit such as ms, or auto",
        default_note="default: as in the topic",
    )
    start: str | int = _of_streams("earliest", "TIME", "where a new stream begins in Kafka: earliest, latest or a time")
    group: str | None = _of_streams(
        None,
        "NAME",
        "the Kafka consumer group under which the lag is reported",
        default_note="default: derived from --output",
    )
    kafka_config: str | None = _of_streams(None, "FILE", "a file of Kafka client settings, such as SASL and TLS")
    accept_gaps: bool = _of_streams(
        False, help="go on even if the source has lost events, and mark the affected snapshots"
    )
    fanout: int | None = _of_streams(
        None,
        "N",
        "on a cluster, split a busy key's events into N partial sums, so that several workers share them",
        default_note="default: 4 for each worker",
        type=int,
    )
    time_attribute: str | None = _of_dataflow("NAME", "on Dataflow, the Pub/Sub attribute with the event's time")
    id_attribute: str | None = _of_dataflow(
        "NAME", "on Dataflow, the Pub/Sub attribute with an id by which duplicates are dropped"
    )

    def __post_init__(self) -> None:
        if not 0 <= (self.max_rejected_share or 0) <= 1:
            raise InputError(f"--max_rejected_share must be from 0 to 1, such as 0.1, not {self.max_rejected_share:g}")
        if (self.fanout is not None and self.fanout < 1) or not self.timing.idle_timeout:
            raise InputError("--fanout and --idle_timeout must be above zero")
        if self.fit.shrink_keys and not self.spec.key_field:
            raise InputError("--shrink_keys draws the models of keys together: name the key with --key_field")
        if not self.streaming and (self.history or isinstance(self.start, int)):
            raise InputError("--history and --start are for a stream: to read several files, name a folder or a glob")
        if self.history_time_format and not self.history:
            raise InputError("--history_time_format needs --history")
        if (spelling := self.history_time_format) and "%" not in spelling and spelling not in TIME_UNITS:
            units = ", ".join(TIME_UNITS)
            raise InputError(f"--history_time_format takes a pattern such as %d/%m/%Y, or one of {units}")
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
    fit = for_trials(FitOptions(**given_options(args, FitOptions)), bool(args.trials_field))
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
        "sizes": SketchSizes(**given_options(args, SketchSizes)),
        "found_levels": unlisted_categories(args),
        "streaming": (streaming := args.input.startswith(("kafka://", "pubsub://"))),
        "timing": Timing.parse(vars(args)),
        "start": _start(args.start, args.timezone),
        "memory": parse_bytes(args.memory, "--memory") if isinstance(args.memory, str) else args.memory,
    }
    if args.precise is None:  # --cluster_field turns it on: its standard errors need a pilot, except in least squares
        args.precise = bool(args.cluster_field and not (is_quadratic(fit) or args.pilot or args.passes))
        args.precise &= fit.estimator == "recover"
    needs_pilots = args.precise and (not is_quadratic(fit) if args.cluster_field else needs_pilot(fit))
    parsed["passes"] = args.passes if args.passes is not None else MOST_PASSES if needs_pilots and not streaming else 1
    parsed["pilot"] = args.pilot or (AUTO if needs_pilots and streaming else None)
    if streaming and args.retain is not None and windows and not windows.amends:
        raise InputError("--retain is for windows that late events amend: leave out --allowed_lateness")
    return RunOptions(**among(vars(args), RunOptions) | parsed)


def _start(text: str, timezone: str) -> str | int:
    """Parses `--start` into "earliest", "latest", or a time in microseconds."""
    if text in ("earliest", "latest"):
        return text
    try:
        time = TimeParser(timezone=timezone).parse(text)
    except Fault:
        time = None
    if time is None or time < 0:
        raise InputError(f"--start takes earliest, latest or a time such as 2024-05-01T10:00:00Z, not {text!r}")
    if time > now() + _CLOCK_SKEW:
        raise InputError(f"--start {format_instant(time)} is in the future: check its time zone")
    return time


def _repeated_sources(argv: Sequence[str]) -> list[str]:
    """A warning for each `--input` or `--history` that is not read, because the flag is given again later."""
    parser, sentences = Parser(add_help=False), []
    for name in ("input", "history"):
        parser.add_argument(f"--{name}", action="append", default=[])
    for name, values in vars(parser.parse_known_args(argv)[0]).items():
        cure = "name several files by a folder or a glob" + ", and files before a topic by --history" * (
            name == "input"
        )
        sentences += [
            f"--{name} {each} is not read, because only the last --{name} counts: {cure}"
            for each in values[:-1]
            if each != values[-1]
        ]
    return sentences


def _windows(args: argparse.Namespace) -> Windows | None:
    """The windows that the flags describe, or None without `--window`."""
    given = given_options(args, Windows)
    if args.window is not None:
        return Windows(**given)
    if args.slide or args.cumulative or args.window_timezone:
        raise InputError("--slide, --cumulative and --window_timezone need --window")
    given.pop("timezone", None)  # `--window_timezone` was refused above, unless it is empty
    Windows("1h", **given)  # only to check the values of the other flags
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
    args.repeated = _repeated_sources(argv)
    return _run_options(args), beam_flags


def make_parser(program: str = PROGRAM) -> Parser:
    """The parser of a run's own flags, without Beam's."""
    parser = Parser(
        prog=program,
        usage=_USAGE,
        description="Fits a logistic, linear, quantile or Poisson regression for every window of a file or a stream.",
        epilog="Beam's own options, such as --runner, pass through.",
        add_help=False,
    )
    add_flags(run := parser.add_argument_group("run"), flags_of(RunOptions, ""))
    run.add_argument("--help", "-h", action="store_true", help="the main options")
    run.add_argument("--help_all", action="store_true", help="all options")
    run.add_argument("--version", action="version", version=f"sketchfit {__version__}", help="the release's number")
    add_input_arguments(parser.add_argument_group("events"))
    add_flags(parser.add_argument_group("windows"), flags_of(Windows, ""))
    add_flags(parser.add_argument_group("model"), flags_of(FitOptions), has_defaults=False)
    add_flags(parser.add_argument_group("precision"), flags_of(RunOptions, PRECISION))
    parser.set_defaults(precise=None, passes=None)  # their defaults depend on other flags
    add_flags(parser.add_argument_group("sketch"), flags_of(SketchSizes))
    streams = parser.add_argument_group("streams")
    add_flags(streams, [*flags_of(Windows, STREAMS), *flags_of(Timing)], has_defaults=False)
    add_flags(streams, flags_of(RunOptions, STREAMS, _DATAFLOW))
    return parser


def add_input_arguments(group: argparse._ActionsContainer, *, has_defaults: bool = True) -> None:
    """Adds the flags that say how events are read, which a run shares with `replay`."""
    add_flags(group, [*flags_of(EventSpec), *flags_of(RunOptions, _LEVELS)], has_defaults, tells_defaults=has_defaults)
