"""A run's options, checked against each other and resolved into the things that they describe."""

from __future__ import annotations

import argparse
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from apache_beam.io.filesystems import FileSystems

from pipeline.options.events import spec_from, unlisted_categories
from pipeline.options.model import fit_options_from, size_settings
from pipeline.options.pilots import check_pilot_options
from pipeline.options.runners import DATAFLOW, LOCAL, Runner, choose_runner
from sketchfit._base.errors import InputError
from sketchfit._base.sizes import parse_bytes
from sketchfit._base.times import format_duration, parse_duration
from sketchfit._base.windows import Windows
from sketchfit._events.files import FilePlan, plan_files
from sketchfit._events.files.levels import find_levels
from sketchfit._events.spec import EventSpec, shape_for
from sketchfit._pilots import AUTO
from sketchfit._pilots.earlier import EarlierPilots
from sketchfit._pilots.given import GivenPilots
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape
from transforms.io.address import Address, KafkaAddress, PubSubAddress, parse_address, require_client
from transforms.io.kafka.client import KafkaConnection
from transforms.io.kafka.source import KafkaSource
from transforms.windowing.settings import StreamSettings

_SHARES_PER_WORKER = 4  # shares are placed by hash, so it takes several for each worker to get one
_RIVALRY_SECONDS = 2


@dataclass(frozen=True)
class Job:
    args: argparse.Namespace
    runner: Runner
    source: FilePlan | KafkaSource | PubSubAddress
    output: str
    spec: EventSpec
    shape: Shape
    fit: FitOptions
    windows: Windows | None
    stream: StreamSettings | None
    publish_to: Address | None
    pilots: GivenPilots | EarlierPilots | None
    memory: int

    def settings(self) -> dict[str, Any]:
        """What decides the snapshots' contents. Runs that differ in it must not share a folder."""
        timing: dict[str, str | None] = {}
        if windows := self.windows:
            timing = windows.settings()
            if self.stream:
                timing["allowed_lateness"] = None if windows.amends else format_duration(windows.allowed_lateness)
        source = located(self.args.input)
        if isinstance(self.source, KafkaSource):  # the brokers may move
            source = f"kafka topic {self.source.connection.address.topic}"
        shape = {name: value for name, value in self.shape.settings().items() if name not in ("features", "encoding")}
        pilot = self.pilots.path if isinstance(self.pilots, GivenPilots) else self.args.pilot
        precision, found = (
            {"passes": self.args.passes, "pilot": pilot},
            {"found_levels": unlisted_categories(self.args)},
        )
        return {"input": source, **timing, **self.fit.settings(), **precision, **shape, **self.spec.settings(), **found}


def make_job(args: argparse.Namespace, beam_flags: Sequence[str]) -> Job:
    """Reads the heads of input files and any pilot. It touches no server, and writes nothing."""
    address = parse_address(args.input)
    runner = choose_runner(beam_flags, streaming=address is not None)
    FileSystems.set_options(runner.options)
    if not args.output or parse_address(args.output, "topics"):
        raise InputError("--output must be a folder; --publish_to sends snapshots to a topic")
    output, fit, windows = located(args.output), fit_options_from(args), _windows(args)
    if not 0 <= (args.max_rejected_share or 0) <= 1:
        raise InputError(f"--max_rejected_share must be from 0 to 1, such as 0.1, not {args.max_rejected_share:g}")
    if args.metrics_port and not runner.in_process:
        raise InputError("--metrics_port is for a run in this process: a cluster shows the metrics as Beam's own")
    check_pilot_options(args, fit, streaming=address is not None)
    spec = spec_from(args, logistic=fit.logistic, cumulative=args.cumulative)

    source: FilePlan | KafkaSource | PubSubAddress
    if address is None:
        source, stream = _plan(args, spec, output), None
        spec = source.spec
    else:
        if windows is None:
            raise InputError("a stream never ends, so it needs --window (add --cumulative for one growing model)")
        if unlisted := unlisted_categories(args):
            raise InputError(f"a stream's levels must be listed: pass --categorical {unlisted[0]}=a,b,*, or --hashed")
        spec.require_features()
        _check_changes(spec, address, runner, output)
        source, stream = _source(address, args, runner, output), _stream(args, runner, windows, spec, output)

    has_own_time = spec.cumulative if spec.enveloped else address is not None
    if windows and not spec.time_field and not has_own_time:
        raise InputError("--window needs each row's time: name its column with --time_field")

    publish_to = parse_address(args.publish_to, "topics") if args.publish_to else None
    if args.publish_to and not publish_to:
        raise InputError("--publish_to takes kafka://host:port/topic or pubsub://projects/PROJECT/topics/NAME")
    if publish_to and publish_to == address:
        raise InputError("--publish_to is the input topic, so snapshots would be read as events")
    shape = shape_for(spec, **size_settings(args))
    job = Job(
        args,
        runner,
        source,
        output,
        spec,
        shape,
        fit,
        windows,
        stream,
        publish_to,
        None,
        parse_bytes(args.memory, "--memory"),
    )
    pilots = _pilots(job)
    return replace(job, stream=stream and replace(stream, pilots=pilots), pilots=pilots)


def located(path: str) -> str:
    """Workers have another working directory."""
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def _plan(args: argparse.Namespace, spec: EventSpec, output: str) -> FilePlan:
    plan = plan_files(args.input, spec, exclude=output)
    found = {name: find_levels(plan, name, args.min_level_rows) for name in unlisted_categories(args)}
    if not found:
        return plan
    levels = dict(spec.categorical) | {name: own for name, (own, _) in found.items()}
    plan = plan_files(args.input, replace(spec, categorical=levels), exclude=output)
    return replace(plan, notes=[*plan.notes, *(note for _, note in found.values())])


def _pilots(job: Job) -> GivenPilots | EarlierPilots | None:
    if not job.args.pilot:
        return None
    if job.stream and job.args.pilot == AUTO:
        rivalry = 0 if job.runner.kind == LOCAL else _RIVALRY_SECONDS
        return EarlierPilots(job.output, job.shape, job.fit, job.stream.windows, job.stream.retain, rivalry)
    path = located(job.args.pilot).rstrip("/")
    saved = GivenPilots.saved(path, job.output) if job.stream and not job.args.overwrite else None
    return saved or GivenPilots.read(path, job.shape, job.fit, keyed=job.spec.key_field is not None)


def _windows(args: argparse.Namespace) -> Windows | None:
    if args.window is None:
        if args.slide or args.cumulative or args.window_timezone:
            raise InputError("--slide, --cumulative and --window_timezone need --window")
        return None
    given = {name: getattr(args, name) for name in ("slide", "cumulative", "allowed_lateness", "early")}
    return Windows(args.window, timezone=args.window_timezone, **given)


def _check_changes(spec: EventSpec, address: Address, runner: Runner, output: str) -> None:
    spec.require_envelope_for_defaults()
    if spec.upsert and isinstance(address, PubSubAddress) and not spec.sequence_field:
        raise InputError("Pub/Sub keeps no order, so --upsert needs a --sequence_field, such as the time of the change")
    if spec.upsert and runner.kind == LOCAL and "://" in output:
        raise InputError("on one machine, --upsert keeps its rows in --output, which must be a local folder")


def _source(address: Address, args: argparse.Namespace, runner: Runner, output: str) -> KafkaSource | PubSubAddress:
    require_client(address)
    if (args.time_attribute or args.id_attribute) and (isinstance(address, KafkaAddress) or runner.kind != DATAFLOW):
        raise InputError("--time_attribute and --id_attribute are for Pub/Sub on Dataflow")
    if isinstance(address, KafkaAddress):
        group = args.group or f"sketchfit-{hashlib.sha256(output.encode()).hexdigest()[:12]}"
        return KafkaSource(KafkaConnection(address, args.kafka_config), group, args.start, args.accept_gaps)
    if runner.kind not in (LOCAL, DATAFLOW):
        raise InputError(
            "Pub/Sub cannot be read on Flink: Beam's Python SDK has no reader there that ties acknowledgements to "
            "checkpoints. Use DirectRunner or DataflowRunner, or copy the subscription into Kafka"
        )
    if args.start != "earliest":
        raise InputError("--start is for Kafka: to skip a Pub/Sub backlog, seek the subscription")
    if runner.kind == DATAFLOW and args.time_field and not args.time_attribute:
        raise InputError(
            "on Dataflow, the watermark of Pub/Sub cannot follow --time_field: "
            "publish the same time as an attribute, and name it with --time_attribute"
        )
    return address


def _stream(args: argparse.Namespace, runner: Runner, windows: Windows, spec: EventSpec, output: str) -> StreamSettings:
    durations = {
        name: getattr(args, name) for name in ("disorder", "idle_timeout", "duplicate_horizon", "grace", "retain")
    }
    options: dict[str, Any] = {
        name: parse_duration(text, f"--{name}") for name, text in durations.items() if text is not None
    }
    options["fanout"] = _SHARES_PER_WORKER * max(runner.workers, 2) if args.fanout is None else args.fanout
    if options["fanout"] < 1 or options.get("idle_timeout") == 0:
        raise InputError("--fanout and --idle_timeout must be above zero")
    if "retain" in options and not windows.amends:
        raise InputError("--retain is for windows that late events amend: leave out --allowed_lateness")
    options["max_rejected_share"] = args.max_rejected_share
    if runner.kind == LOCAL:
        options |= {"fanout": 1, "grace": 0, "local": True}  # one thread, on which nothing is overtaken
    # Without a time field, an event's time is when it happened: a correction belongs there and nowhere else.
    carries = spec.time_field is not None
    return StreamSettings(
        windows, output, deduplicate=spec.deduplicates, upserts=spec.upsert, carry_corrections=carries, **options
    )
