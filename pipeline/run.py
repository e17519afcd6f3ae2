"""Carries out a run: builds the job, checks it, claims the output folder, executes it, and prints the summary.

To claim a folder is to lock it, and check that this run may write there. Its results do not change until the run takes
it. A savepoint is Flink's copy of a job's state, from which another job can resume.
"""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial

import grpc

from pipeline.demo.comparison import comparison
from pipeline.demo.events import as_file
from pipeline.graph import graph_of, pipeline_of
from pipeline.job import Job, make_job
from pipeline.local.feeds import feed_opener
from pipeline.local.loop import run_stream
from pipeline.logs import last_warning_of, log, tell
from pipeline.options.run import DEMO, RunOptions
from pipeline.options.runners import LOCAL
from pipeline.output import Claim, claim_output
from pipeline.preflight import check_history, check_servers, check_source
from pipeline.resume import earlier_readings, has_state, plan_takeover
from pipeline.status import advice_on_keys, advice_on_precision, notes_on, status_line, summary, warnings_of
from pipeline.submit import is_dry_run, run_pipeline
from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.jit import on_first_compile
from sketchfit._base.storage import Folder
from sketchfit._base.text_table import for_terminal
from sketchfit._events.rejections import describe
from sketchfit._pilots.given import GivenPilots
from sketchfit._snapshots.unfinished import mark_finished
from transforms import metrics
from transforms.rejections.events import REJECTIONS, RejectedEvents

_COMPILING = "Compiling for this processor. That takes some seconds, and later runs of this kind reuse the result."
# Flink's error for a savepoint that was made by a graph with other steps.
_SAVEPOINT_MISMATCH = "Cannot map checkpoint/savepoint state for operator"


def run(options: RunOptions, beam_flags: Sequence[str]) -> None:
    """Runs a job until it ends or is stopped, and prints its notes, its summary and its warnings."""
    started, is_demo, streaming = time.monotonic(), options.input == DEMO, options.streaming
    if not options.verbose:
        threading.excepthook = _report_thread_error
    with ExitStack() as stack:
        stack.enter_context(on_first_compile(lambda: tell(_COMPILING)))
        job = make_job(options, beam_flags, stack.enter_context(as_file()) if is_demo else None)
        if readings := earlier_readings(job):  # a resumed stream parses events as the release that began it did
            job = make_job(replace(options, spec=replace(options.spec, **readings)), beam_flags)
        metrics.IN_PROCESS.clear()
        metrics.STALLS.clear()
        metrics.WARNED.clear()
        metrics.LAST_IMPRECISE.clear()
        metrics.EVALUATED.clear()
        warnings = stack.enter_context(last_warning_of(logging.getLogger(RejectedEvents.__module__)))
        if options.metrics_port:
            from pipeline.monitoring import serving

            stack.enter_context(serving(options.metrics_port, job.output))
        check_servers(job)
        claim = stack.enter_context(claim_output(job.output, job.record, options.overwrite, bool(job.publish_to)))
        job, history_notes = (job, []) if has_state(job) and not options.overwrite else check_history(job)
        given, (job, take_folder) = job, _plan_start(job, claim)
        if is_dry_run(job):
            pipeline_of(job).run()
            tell("This was a dry run: the job is valid, and nothing was submitted or changed.")
            return
        REJECTIONS.disabled = not streaming  # a run on files logs none, and shows an example in its summary
        for note in dict.fromkeys([*notes_on(job), *history_notes]):
            tell(note)
        with status_line(streaming) if job.runner.in_process else nullcontext():
            try:
                counts = _execute(job, take_folder, rerun=claim.has_results and not options.overwrite)
            except SketchfitError as error:
                if not (job.stream and job.runner.restores and _SAVEPOINT_MISMATCH in str(error.__cause__ or error)):
                    raise
                tell("The output folder records other steps than the savepoint has. Trying again with the savepoint's.")
                counts = _execute(*_plan_start(given, claim, other_layout=True), rerun=False)

    if counts is None:
        return
    first = RejectedEvents(job.output).first() if counts["events_rejected"] and not streaming else None
    if not streaming and not counts["snapshots_written"]:
        why = (
            f" ({counts['events_rejected']:,} in {options.output}/rejected). One of them: {describe(first)}"
            if first
            else ""
        )
        raise InputError(f"no usable event in {options.input}{why}")
    if is_demo:
        tell(comparison(job))
    tell(summary(counts, options.output, time.monotonic() - started, streaming, warnings))
    for line in warnings_of(job, counts):
        tell(for_terminal(line))
    if imprecise := counts["snapshots_imprecise"]:
        tell(advice_on_precision(job, imprecise))
    if about_keys := advice_on_keys(job, counts):
        tell(about_keys)
    if first:
        tell(f"One of the rejected: {describe(first)}")


def _plan_start(job: Job, claim: Claim, other_layout: bool = False) -> tuple[Job, Callable[[], None]]:
    """Makes the last checks that could refuse the run, and changes nothing.

    Returns the job, and a function that makes the output folder ready for it. A job's steps depend on whether it groups
    small windows to share state, which the folder records. `other_layout` makes the opposite choice, for a second
    attempt after Flink has refused a savepoint.
    """
    overwrite = job.options.overwrite
    check_source(job, resumes=has_state(job) and not overwrite, deletes=overwrite and claim.has_results)
    if job.stream is None:
        return job, claim.take
    is_fresh = overwrite or not claim.has_results
    job, steps = plan_takeover(job, claim.earlier, is_fresh, other_layout)
    # When resuming, `run.json` is replaced last: if this run dies before then, the next needs the earlier settings.
    steps = [claim.take, *steps] if is_fresh else [*steps, claim.take]
    if isinstance(job.pilots, GivenPilots):
        steps.append(partial(job.pilots.save, job.output))

    def take_folder() -> None:
        for step in steps:
            step()

    return job, take_folder


def _execute(job: Job, take_folder: Callable[[], None], rerun: bool) -> Counter[str] | None:
    """Runs the job. Returns its counters, or None if it has none to show, as when it goes on without this process.

    `rerun` says that the output folder has the results of an earlier run.
    """
    if not (job.stream and job.runner.kind == LOCAL):
        counts = run_pipeline(job, pipeline_of(job, rerun), take_folder)
        if job.runner.kind == LOCAL and not rerun:  # a rerun has Beam steps that do this
            mark_finished(Folder(job.output))
        return counts
    take_folder()
    log(f"{'Resuming' if has_state(job) else 'Reading'} {job.options.input}. Ctrl-C stops it safely.")
    run_stream(feed_opener(job), graph_of(job), job.stream, job.options.shape)
    return metrics.IN_PROCESS


def _report_thread_error(failure: threading.ExceptHookArgs) -> None:
    """Reports a thread's error, except gRPC's, which a worker in this process gets when the runner disconnects."""
    if not isinstance(failure.exc_value, grpc.RpcError):
        threading.__excepthook__(failure)
