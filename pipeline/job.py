"""Checks a run's options against each other, and resolves them into a job: a runner, a source and an output.

A pilot is an earlier model of similar data, which `--precise` and `--pilot` use to sample a large window's rows better.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import GoogleCloudOptions

from pipeline.flink import job_name_for
from pipeline.options.run import DEMO, RunOptions
from pipeline.options.runners import DATAFLOW, FLINK, LOCAL, Runner, choose_runner
from sketchfit._base.errors import InputError
from sketchfit._changes.upsert.resolve import resolve_all
from sketchfit._events.dialects import ENVELOPES
from sketchfit._events.inspection import with_avro_floats
from sketchfit._formats.files.lakes import plain_path
from sketchfit._input.files.history import HistoryFiles
from sketchfit._input.files.plan import FilePlan, plan_files
from sketchfit._input.files.prepass import find_knots, find_levels
from sketchfit._input.files.sql_columns import columns_in
from sketchfit._pilots import AUTO
from sketchfit._pilots.earlier import RIVALRY, EarlierPilots
from sketchfit._pilots.given import GivenPilots
from sketchfit._pilots.glimpse import pilot_from_sample
from sketchfit._regression.options import require_options_for
from sketchfit._snapshots.differences import settings_of_state
from sketchfit._snapshots.run_record import RunRecord
from sketchfit._stream.settings import StreamSettings
from transforms.io.address import Address, KafkaAddress, PubSubAddress, parse_address, require_client
from transforms.io.kafka.client import KafkaConnection
from transforms.io.kafka.source import KafkaSource

_FANOUT_PER_WORKER = 4
"""Sets the default of `--fanout`. Partial sums go to workers by hash, so with one for each, some would be idle."""


@dataclass(frozen=True)
class Job:
    """All that a run needs: its options, runner, source and output."""

    options: RunOptions
    """The options, with what was found in the input files filled in, such as the features if none were named."""
    runner: Runner
    source: FilePlan | KafkaSource | PubSubAddress
    output: str
    stream: StreamSettings | None
    """The settings of a stream, or None for a run on files."""
    publish_to: Address | None
    pilots: GivenPilots | EarlierPilots | None

    @property
    def record(self) -> RunRecord:
        """The options to store in `run.json`, with absolute paths, and with a Kafka topic named without its brokers."""
        source = self.options.input if self.options.input == DEMO else located(plain_path(self.options.input))
        if isinstance(self.source, KafkaSource):
            source = f"kafka topic {self.source.connection.address.topic}"
        pilot = self.options.pilot
        pilot = self.pilots.path if pilot and isinstance(self.pilots, GivenPilots) else pilot
        return replace(self.options, input=source, pilot=pilot)


def make_job(options: RunOptions, beam_flags: Sequence[str], demo_file: str | None = None) -> Job:
    """Checks the options and builds the job. It reads input files and any pilot, but no topic, and writes nothing."""
    address, runner = parse_address(options.input), choose_runner(beam_flags, options.streaming)
    FileSystems.set_options(runner.options)
    if not options.output or parse_address(options.output, "topics"):
        raise InputError("--output must be a folder; --publish_to sends snapshots to a topic")
    if options.metrics_port and not runner.in_process:
        raise InputError("--metrics_port is for a run in this process: a cluster reports Beam metrics instead")
    source: FilePlan | KafkaSource | PubSubAddress
    output, stream = located(options.output), None
    if runner.kind == FLINK and not (named := runner.options.view_as(GoogleCloudOptions)).job_name:
        named.job_name = job_name_for(output)
    if address is None:
        source = _plan(demo_file or options.input, options, output)
        options = replace(options, spec=source.spec, columns=columns_in(source.splits, source.spec))
    else:
        _check_stream(options, address, runner, output)
        options = replace(options, spec=with_avro_floats(options.spec))
        source = _source(address, options, runner, output)
    spec, publish_to = options.spec, publishing_address(options.publish_to)
    if options.windows and not spec.time_field and not (spec.cumulative if spec.enveloped else options.streaming):
        raise InputError("--window needs each row's time: name its column with --time_field")
    if publish_to and publish_to == address:
        raise InputError("--publish_to is the input topic, so snapshots would be read as events")
    pilots = pilots_of(options, output, runner.kind == LOCAL, resumes=options.streaming and not options.overwrite)
    if isinstance(source, FilePlan) and options.precise and not (pilots or spec.key_field or options.windows):
        pilots = pilot_from_sample(source, options.shape, options.fit)
    if address:
        more: dict[str, Any] = {
            "fanout": options.fanout or _FANOUT_PER_WORKER * max(runner.workers, 2),
            "pilots": pilots,
        }
        more["history_files"] = _history_files(options)
        stream = StreamSettings.of(
            options, output, runner.kind == LOCAL, max_rejected_share=options.max_rejected_share, **more
        )
    job = Job(options, runner, source, output, stream, publish_to, pilots)
    return replace(job, stream=stream and replace(stream, of_state=settings_of_state(job.record)))


def publishing_address(text: str | None) -> Address | None:
    """Parses the topic of `--publish_to`, or returns None if there is none."""
    if (address := parse_address(text or "", "topics")) is None and text:
        raise InputError("--publish_to takes kafka://host:port/topic or pubsub://projects/PROJECT/topics/NAME")
    return address


def located(path: str) -> str:
    """A path made absolute, since workers have another working directory. A URL stays as it is."""
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def pilots_of(run: RunRecord, output: str, local: bool, resumes: bool) -> GivenPilots | EarlierPilots | None:
    """Where a run's pilots come from: a stream's earlier windows, the output named by `--pilot`, or nowhere.

    A stream that `resumes` uses the copy of the named pilots that it saved in its own `output`, if there is one.
    """
    require_options_for(shape := run.shape, run.fit)  # refuses options that do not suit the sketch
    if run.pilot == AUTO and run.windows:
        return EarlierPilots(output, shape, run.fit, run.windows, run.timing.retain, 0 if local else RIVALRY)
    if not run.pilot or not run.spec:
        return None
    path = located(run.pilot).rstrip("/")
    saved = GivenPilots.saved(path, output) if resumes else None
    return saved or GivenPilots.read(path, shape, run.fit, keyed=bool(run.spec.key_field))


def _plan(pattern: str, options: RunOptions, output: str) -> FilePlan:
    """Plans how the files are split for reading, and scans them for what the options leave open.

    That is the knots (cut points) of bins and splines, and the levels (categories) of `--categorical` columns.
    """
    plan = plan_files(pattern, options.spec, exclude=output)
    resolve = partial(resolve_all, scratch=None)
    knots = {factor.text: find_knots(plan, factor, resolve) for factor in plan.spec.feature_encoding.unfound}
    spec = replace(options.spec, knots={name: own for name, (own, _) in knots.items()})
    plan = plan_files(pattern, spec, exclude=output) if knots else plan
    found = {name: find_levels(plan, name, options.min_level_rows, resolve) for name in options.found_levels}
    if found:
        levels = dict(spec.categorical) | {name: own.levels for name, own in found.items()}
        plan = plan_files(pattern, replace(spec, categorical=levels), exclude=output)
    # A category whose rows are all deleted gets no feature. It is read as the first level, where its events cancel.
    if gone := {name: (own.gone, own.levels[0]) for name, own in found.items() if own.gone}:
        plan = replace(plan, splits=[replace(split, gone_levels=gone) for split in plan.splits])
    return replace(
        plan, notes=[*plan.notes, *(note for _, note in knots.values()), *(own.note for own in found.values())]
    )


def _history_files(options: RunOptions) -> HistoryFiles | None:
    """The files of `--history`, or None. Their rows get the time of `--start` if they have none of their own."""
    if not options.history:
        return None
    time = options.start if isinstance(options.start, int) else None
    return HistoryFiles(located(plain_path(options.history)), options.history_time_format, time)


def _check_stream(options: RunOptions, address: Address, runner: Runner, output: str) -> None:
    """Raises an error if the options do not suit a stream from this address on this runner."""
    if options.windows is None:
        raise InputError("a stream never ends, so it needs --window (add --cumulative for one growing model)")
    if unlisted := options.found_levels:
        raise InputError(f"a stream's levels must be listed: pass --categorical {unlisted[0]}=a,b,*, or --hashed")
    (spec := options.spec).require_features()
    spec.require_envelope_for_defaults()
    has_order = spec.sequence_field or (spec.enveloped and ENVELOPES[spec.format].logs)
    if spec.upsert and isinstance(address, PubSubAddress) and not has_order:
        raise InputError("Pub/Sub keeps no order, so --upsert needs a --sequence_field, such as the time of the change")
    if options.history and options.history.startswith(("kafka://", "pubsub://")):
        raise InputError("--history takes a file, a glob, a folder or a lake table, and no topic")
    if options.history and isinstance(address, PubSubAddress) and runner.kind == DATAFLOW:
        raise InputError("Dataflow's own reader of Pub/Sub cannot wait for --history: publish the files to the topic")
    if spec.upsert and runner.kind == LOCAL and "://" in output:
        raise InputError("on one machine, --upsert keeps its rows in --output, which must be a local folder")


def _source(address: Address, options: RunOptions, runner: Runner, output: str) -> KafkaSource | PubSubAddress:
    """The topic or subscription to read. Raises an error if the runner cannot read it with these options."""
    require_client(address)
    if (options.time_attribute or options.id_attribute) and (
        isinstance(address, KafkaAddress) or runner.kind != DATAFLOW
    ):
        raise InputError("--time_attribute and --id_attribute are for Pub/Sub on Dataflow")
    if isinstance(address, KafkaAddress):
        group = options.group or f"sketchfit-{hashlib.sha256(output.encode()).hexdigest()[:12]}"
        return KafkaSource(KafkaConnection(address, options.kafka_config), group, options.start, options.accept_gaps)
    if runner.kind not in (LOCAL, DATAFLOW):
        raise InputError(
            "Pub/Sub cannot be read on Flink: Beam's Python SDK has no reader there that ties acknowledgements to "
            "checkpoints. Use DirectRunner or DataflowRunner, or copy the subscription into Kafka"
        )
    if options.start != "earliest":
        raise InputError("--start is for Kafka: to skip a Pub/Sub backlog, seek the subscription")
    if runner.kind == DATAFLOW and options.spec.time_field and not options.time_attribute:
        raise InputError(
            "on Dataflow, the watermark of Pub/Sub cannot follow --time_field: "
            "publish the same time as an attribute, and name it with --time_attribute"
        )
    return address
