"""Works out what a starting stream inherits from the earlier job on its output folder, and whether it may start.

A cluster's job stores many small windows under one key of Beam's state, called a shard. How it groups them is its
layout, and a job can restore only a savepoint with the same layout. A job is drained when the runner stops it after
letting it finish the events that it has read. A window is final once the watermark has passed its end plus any allowed
lateness.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec

from pipeline.job import Job
from pipeline.local.checkpoint import Checkpoint
from pipeline.options.runners import DATAFLOW, LOCAL
from sketchfit import SnapshotFolder
from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._base.times import BEGINNING, parse_instant
from sketchfit._base.windows import Windows
from sketchfit._snapshots.admission import Admission
from sketchfit._snapshots.document import span_of
from sketchfit._snapshots.history import LastCommit, LastJob, ShardLayout
from sketchfit._snapshots.layout import CHECKPOINT, RUN
from sketchfit._snapshots.releases import options_to_keep
from sketchfit._snapshots.run_record import RunRecord
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.drained import DrainedWindows
from transforms.io.address import PubSubAddress
from transforms.io.lost_events import close_final_windows, go_on_without_state, refusal
from transforms.io.upsert import LEAST_ROW_SHARES

_ACKNOWLEDGED = "Pub/Sub does not deliver acknowledged messages again"


def has_state(job: Job) -> bool:
    """Whether the job starts from the state of an earlier run."""
    return Folder(job.output).exists(CHECKPOINT) if job.runner.kind == LOCAL else job.runner.restores


def earlier_readings(job: Job) -> dict[str, Any]:
    """The `EventSpec` arguments that make a resumed stream parse events as the release that started it did.

    Otherwise a delete might not cancel the insert that the earlier release read.
    """
    earlier = RunRecord.read(Folder(job.output)) if job.stream and not job.options.overwrite else None
    return options_to_keep(job.options.spec, earlier.spec) if earlier and earlier.spec else {}


def plan_takeover(
    job: Job, earlier: RunRecord | None, is_fresh: bool, other_layout: bool = False
) -> tuple[Job, list[Callable[[], object]]]:
    """Returns the job with what it inherits from the last one, and the functions to call to update its folder.

    `earlier` is the last run's `run.json`. `is_fresh` says that the folder has no results, or that `--overwrite` will
    delete them. `other_layout` is for a second attempt, after Flink has refused the savepoint with the layout that the
    folder records.
    """
    assert job.stream is not None
    stream, on_pubsub = job.stream, isinstance(job.source, PubSubAddress)
    resumes = has_state(job) and not (is_fresh and stream.local)
    last = LastJob() if is_fresh and not resumes else _last_started(job.output)
    stream = replace(stream, continues=on_pubsub and not stream.local and not stream.windows.cumulative)
    steps: list[Callable[[], object]] = []
    # Snapshots without state cannot be rebuilt from Pub/Sub. For Kafka, the reader makes this check.
    if on_pubsub and not (resumes or is_fresh) and SnapshotStore(job.output).folders():
        if stream.continues and (drained := DrainedWindows(job.output, last.name)).has_left_any():
            steps.append(partial(close_final_windows, stream, spared=drained))
        elif job.options.accept_gaps:
            steps.append(partial(go_on_without_state, stream, _ACKNOWLEDGED))
        else:
            raise refusal(stream, _ACKNOWLEDGED)
    if on_pubsub and resumes and stream.local and _is_restored(job.output):
        if not job.options.accept_gaps:
            raise InputError(
                f"{job.output}/{CHECKPOINT} is from a backup or an earlier time, and {_ACKNOWLEDGED}. Put the latest "
                "state back, or pass --accept_gaps to go on and mark the snapshots that lack events"
            )
        steps.append(partial(go_on_without_state, stream, _ACKNOWLEDGED))
        stream = replace(stream, has_lost_events=True)

    # This job's own record, which the next job will read as its `last`.
    history = LastJob(uuid.uuid4().hex[:12], stream.disorder, has_amended=stream.windows.amends)
    history.row_shares = last.row_shares if resumes and last.name else max(LEAST_ROW_SHARES, stream.fanout)
    if last.name and job.runner.kind == DATAFLOW:
        history.follows = msgspec.structs.replace(last, follows=None)
    if earlier and earlier.windows and resumes and not is_fresh:
        history.closed_until = max(last.closed_until, _final_until(job, earlier.windows, last))
        history.has_amended |= last.has_amended or earlier.windows.amends
    steps.append(partial(history.write, job.output))
    if not stream.local:
        layout = ShardLayout.recorded(job.output) if resumes and Folder(job.output).exists(RUN) else stream.layout
        stream = replace(stream, layout=(None if layout else stream.layout) if other_layout else layout)
        steps.append(partial(ShardLayout.record, stream.layout, job.output))
    return replace(job, stream=replace(stream, history=history)), steps


def _last_started(output: str) -> LastJob:
    """The last job on the folder that really started.

    Dataflow can accept a job and then fail to start it, for lack of quota or because an update is incompatible.
    """
    last = LastJob.read(output)
    return last.follows if last.follows and Admission(output, last.name).never_started else last


def _is_restored(output: str) -> bool:
    """Whether the checkpoint is older than the last one that the folder has a record of, or comes from a backup."""
    return (saved := Checkpoint.load(output)) is not None and LastCommit.read_if_whole(output).is_after(saved.saved_at)


def _final_until(job: Job, earlier: Windows, last: LastJob) -> int:
    """The time up to which the last job had made windows final.

    A job with a longer allowed lateness must not reopen those windows. The result may be `BEGINNING`, which sets no
    limit, if the options on lateness have not changed.
    """
    assert job.stream is not None
    windows = job.stream.windows
    if job.stream.local and (saved := Checkpoint.load(job.output)) and saved.watermark is not None:
        return max(saved.watermark - earlier.allowed_lateness, BEGINNING)
    is_same = (earlier.amends, earlier.allowed_lateness) == (windows.amends, windows.allowed_lateness)
    if is_same and last.disorder in (None, job.stream.disorder):
        return BEGINNING  # the snapshots may be ahead of the state, so they are read only as a last resort
    finals = (span_of(each.fields)["end"] for each in SnapshotFolder(job.output) if each.final)
    return max(map(parse_instant, finals), default=BEGINNING)
