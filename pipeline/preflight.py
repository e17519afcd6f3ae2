"""Checks a job's servers and input before anything is deleted or submitted.

A mistake such as an unreadable topic is best found here, because a cluster would restart the failing job for ever.
"""

from __future__ import annotations

import logging
import socket
from dataclasses import replace

import apache_beam
import msgspec
from apache_beam.options.pipeline_options import PortableOptions

from pipeline.job import Job
from pipeline.options.runners import DATAFLOW, FLINK
from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._base.times import format_instant
from sketchfit._changes.upsert.events import NO_TIME
from sketchfit._events.batch import Decoded
from sketchfit._events.rejections import describe
from sketchfit._input.files.history import fingerprint_of, plan_history, with_history_flags
from sketchfit._input.files.plan import FilePlan
from sketchfit._input.files.splits import read_split
from transforms.io.kafka.source import CONNECT_SECONDS, KafkaSource
from transforms.io.kafka.start import check_start, missing_history
from transforms.io.publish import open_publisher
from transforms.io.pubsub.reader import check_subscription
from transforms.rejections.share import FirstLabels

JOB_SERVER_BEAM = "2.77.0"
"""The Beam version of the job servers in infra/. A job server cannot be asked for its version."""

_LOG = logging.getLogger(__name__)


def check_servers(job: Job) -> None:
    """Checks that the output suits the runner, and that the job server and the topic to publish to answer.

    The topic is checked only if the workers run in this process. Other workers may have their own network and secrets.
    """
    if job.runner.kind == DATAFLOW and Folder(job.output).is_local:
        raise InputError(
            f"on Dataflow, {job.output} is on the workers' own disks, where the models would be lost: "
            "pass --output gs://BUCKET/NAME"
        )
    endpoint = job.runner.options.view_as(PortableOptions).job_endpoint
    if job.runner.kind == FLINK and endpoint and endpoint != "embed":
        host, _, port = endpoint.rpartition(":")
        try:
            socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach Beam's job server at --job_endpoint {endpoint}: {error}") from None
        _compare_versions(endpoint)
    if job.runner.in_process and job.publish_to:
        open_publisher(job.publish_to, job.options.kafka_config)


def check_history(job: Job) -> tuple[Job, list[str]]:
    """Checks the files of `--history` for a stream that has no state yet.

    Returns the job with the files' fingerprint, by which a restart notices that they have changed, and notes to print.
    """
    if job.stream is None or (files := job.stream.history_files) is None:
        return job, []
    spec, plan = job.options.spec, plan_history(files, job.options.spec, job.output)
    labels = FirstLabels(spec, job.options.max_rejected_share)
    try:
        first = _require_an_event(plan, labels, f"--history {job.options.history}").batch
    except InputError as error:
        raise InputError(with_history_flags(error.for_command)) from None
    times = [] if first.times is None else first.times[first.times != NO_TIME][:1].tolist()
    dated = "".join(f" Its first event is dated {format_instant(time)}." for time in times)
    notes = [f"Reading --history {job.options.history} before the topic.{dated}", *plan.notes]
    if not (spec.upsert or plan.spec.event_id_field or (plan.spec.enveloped and spec.enveloped)):
        notes.append(
            "An event that is both in the files and in the topic counts twice: if they overlap, pass --upsert."
        )
    files = msgspec.structs.replace(files, fingerprint=fingerprint_of(plan))
    return replace(job, stream=replace(job.stream, history_files=files)), notes


def check_source(job: Job, resumes: bool, deletes: bool) -> None:
    """Checks that the source can give the events that this run needs, before anything is deleted.

    `deletes` says that --overwrite is about to delete results. A run that `resumes` waits for its source instead.
    """
    if isinstance(job.source, FilePlan):
        if deletes:
            labels = FirstLabels(job.source.spec, job.options.max_rejected_share)
            _require_an_event(job.source, labels, f"{job.options.input}, so --overwrite has deleted nothing")
    elif resumes or not (deletes or job.runner.in_process):
        return
    elif isinstance(job.source, KafkaSource):
        _check_topic(job, job.source, deletes)
    elif deletes:
        check_subscription(job.source)
        _LOG.warning(f"--overwrite deletes the results in {job.output}, whose events Pub/Sub will not deliver again")


def _check_topic(job: Job, source: KafkaSource, deletes: bool) -> None:
    """Checks that the topic can be read and, if --overwrite `deletes` results, that it still holds their events."""
    assert job.stream is not None
    try:
        extent = source.extent()
    except InputError as error:
        if job.runner.in_process:
            raise
        if source.accept_gaps:
            return
        advice = "If only the workers can read the topic, choose another --output, or add --accept_gaps"
        raise InputError(f"--overwrite has deleted nothing, because {error}. {advice}") from None
    if not deletes:
        check_start(source, extent, job.stream)
    elif why := missing_history(source, extent, job.stream):
        loss = f"the results in {job.output}, which cannot be made again because {why}"
        if source.start != "latest" and not source.accept_gaps:
            raise InputError(f"--overwrite would delete {loss}: choose another --output, or add --accept_gaps")
        _LOG.warning(f"--overwrite deletes {loss}")


def _require_an_event(plan: FilePlan, labels: FirstLabels, where: str) -> Decoded:
    """Returns the first batch that has a usable event, or raises an error that names the input as `where`.

    On the way, `labels` raises an error if many labels of a logistic model are neither class.
    """
    example = ""
    for decoded in (decoded for split in plan.splits for decoded in read_split(split, plan.spec)):
        labels.check(decoded)
        if decoded.read > len(decoded.rejections) + decoded.skipped:
            return decoded
        example = example or "".join(f". One of them: {describe(each)}" for each in decoded.rejections[:1])
    raise InputError(f"no usable event in {where}{example}")


def _compare_versions(endpoint: str) -> None:
    """Warns if the installed Beam is not the version of the job servers that come with sketchfit."""
    if apache_beam.__version__ != JOB_SERVER_BEAM:
        _LOG.warning(
            f"this is Beam {apache_beam.__version__}, and the job server at {endpoint} must have the same version. "
            f"For the job servers that come with sketchfit, run: pip install apache-beam=={JOB_SERVER_BEAM}"
        )
