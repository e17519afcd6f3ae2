"""Finds a wrong address before a job is submitted, because a cluster would only retry it."""

from __future__ import annotations

import logging
import socket

import apache_beam
from apache_beam.options.pipeline_options import PortableOptions

from pipeline.job import Job
from pipeline.options.runners import FLINK, LOCAL
from sketchfit._base.errors import InputError
from transforms.io.kafka.reader import CONNECT_SECONDS, KafkaSource
from transforms.io.publishers import open_publisher

JOB_SERVER_BEAM = "2.77.0"
"""The version of the job servers in infra/. A job server does not tell its own."""

_LOG = logging.getLogger(__name__)


def check_servers(job: Job) -> None:
    """Topics are checked only if the workers are here: elsewhere, they may have a network and secrets of their own."""
    endpoint = job.runner.options.view_as(PortableOptions).job_endpoint
    if job.runner.kind == FLINK and endpoint and endpoint != "embed":
        host, _, port = endpoint.rpartition(":")
        try:
            socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach Beam's job server at --job_endpoint {endpoint}: {error}") from None
        _compare_versions(endpoint)
    if job.runner.in_process:
        if job.runner.kind != LOCAL and isinstance(job.source, KafkaSource):
            job.source.first_offsets()
        if job.publish_to:
            open_publisher(job.publish_to, job.args.kafka_config)


def _compare_versions(endpoint: str) -> None:
    if apache_beam.__version__ != JOB_SERVER_BEAM:
        _LOG.warning(
            f"this is Beam {apache_beam.__version__}, and the job server at {endpoint} must have the same version. "
            f"For the job servers that come with sketchfit, run: pip install apache-beam=={JOB_SERVER_BEAM}"
        )
