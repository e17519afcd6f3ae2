"""Names a job on Flink, and finds its id there. Beam's job server knows a job only by an id of its own."""

from __future__ import annotations

import hashlib
import json
import re
import urllib.request
from contextlib import suppress
from typing import Any

from apache_beam.options.pipeline_options import FlinkRunnerOptions, GoogleCloudOptions, PipelineOptions
from apache_beam.portability.api import beam_job_api_pb2

_SECONDS = 5  # the timeout of each request


def job_name_for(output: str) -> str:
    """A job's default name: the output folder's name, and a hash that tells apart paths which end alike."""
    words = re.findall(r"[a-z0-9]+", (output := output.rstrip("/")).rpartition("/")[2].lower()[:40])
    return "-".join(["sketchfit", *words, hashlib.sha256(output.encode(errors="replace")).hexdigest()[:6]])


def about_job(options: PipelineOptions, result: Any) -> str:
    """A sentence for the user with a submitted job's name in Flink, and its id if Flink's REST API answers."""
    name = options.view_as(GoogleCloudOptions).job_name
    with suppress(Exception):  # the job runs all the same, whatever keeps these servers from answering
        if address := _rest_address(options, result):
            # The job server reaches Flink directly too, so a proxy for the internet would be the wrong way.
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"{address}/jobs/overview", timeout=_SECONDS) as response:
                named = [job for job in json.load(response)["jobs"] if job["name"] == name]
            return f"Flink's job {name} has the id {max(named, key=lambda job: job['start-time'])['jid']}."
    return f"Flink's job is named {name}. Its id is in Flink's web UI, since the REST API did not tell it."


def _rest_address(options: PipelineOptions, result: Any) -> str | None:
    """The address of the Flink cluster that got the job, or None if Beam's job server runs Flink in its own process."""
    master = options.view_as(FlinkRunnerOptions).flink_master
    if master == "[auto]":  # the job server chose the address, so we ask it
        jobs = result._job_service.GetJobs(beam_job_api_pb2.GetJobsRequest(), timeout=_SECONDS).job_info
        master = next(job for job in jobs if job.job_id == result._job_id).pipeline_options[
            "beam:option:flink_master:v1"
        ]
    if master in ("[auto]", "[local]", "[collection]"):
        return None
    return master.rstrip("/") if "://" in master else f"http://{master}"
