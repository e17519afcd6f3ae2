"""Runs a job from its options to its summary."""

from __future__ import annotations

import re
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace

import grpc
from apache_beam.options.pipeline_options import GoogleCloudOptions, StandardOptions

from pipeline.demo.comparison import comparison
from pipeline.demo.events import as_file
from pipeline.graph import graph_of, pipeline_of
from pipeline.job import Job, make_job
from pipeline.local.feeds import feed_opener
from pipeline.local.loop import run_stream
from pipeline.logs import log, tell
from pipeline.notes import advice_on_precision, notes_on, warnings_of
from pipeline.options.runners import LOCAL
from pipeline.options.typed import DEMO, RunOptions
from pipeline.output import Claim, claim_output
from pipeline.preflight import check_servers, check_source
from pipeline.resume import earlier_readings, has_state, take_over
from pipeline.status import status_line, summary
from sketchfit._base.errors import WITH_FLAGS, InputError, SketchfitError
from sketchfit._base.jit import on_first_compile
from sketchfit._base.text_table import for_terminal
from sketchfit._pilots.given import GivenPilots
from transforms import metrics
from transforms.rejections.events import REJECTIONS, RejectedEvents, describe

_COMPILING = "Compiling for this processor. That takes some seconds, and later runs are spared it."
_OF_INPUT = ("InputError", "OptionError", "NoTopic")
_OUR_ERRORS = "|".join((*_OF_INPUT, "SketchfitError", "BrokenState", "Unreachable"))
_OUR_ERROR = re.compile(rf"(?:sketchfit|transforms)\.[\w.]+\.({_OUR_ERRORS}): (.*)")


def run(options: RunOptions, beam_flags: Sequence[str]) -> None:
    started, is_demo, streaming = time.monotonic(), options.input == DEMO, options.streaming
    if not options.verbose:
        threading.excepthook = _unless_hung_up
    with ExitStack() as stack:
        stack.enter_context(on_first_compile(lambda: tell(_COMPILING)))
        job = make_job(options, beam_flags, stack.enter_context(as_file()) if is_demo else None)
        if readings := earlier_readings(job):
            job = make_job(replace(options, spec=replace(options.spec, **readings)), beam_flags)
        metrics.IN_PROCESS.clear()
        metrics.WARNED.clear()
        metrics.LAST_IMPRECISE.clear()
        metrics.EVALUATED.clear()
        if options.metrics_port:
            from pipeline.monitoring import serving

            stack.enter_context(serving(options.metrics_port, job.output))
        check_servers(job)
        claim = stack.enter_context(claim_output(job.output, job.record, options.overwrite))
        job, rerun = _begin(job, claim), claim.has_results and not options.overwrite
        REJECTIONS.disabled = not streaming  # a run that ends shows one in its summary
        for note in notes_on(job):
            tell(note)
        with status_line(streaming) if job.runner.in_process else nullcontext():
            counts = _execute(job, rerun)

    if counts is None:
        tell(f"The job is with the runner, and writes to {options.output}.")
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
    tell(summary(counts, options.output, time.monotonic() - started, streaming))
    for line in warnings_of(job, counts):
        tell(for_terminal(line))
    if imprecise := counts["snapshots_imprecise"]:
        tell(advice_on_precision(job, imprecise))
    if first:
        tell(f"One of the rejected: {describe(first)}")


def _begin(job: Job, claim: Claim) -> Job:
    """Every check that could refuse the run comes before the folder is changed."""
    overwrite = job.options.overwrite
    check_source(job, resumes=has_state(job) and not overwrite, deletes=overwrite and claim.has_results)
    if overwrite or not (job.stream and claim.has_results):
        claim.take()
        job = take_over(job, None) if job.stream else job
    else:
        job = take_over(job, claim.earlier)  # first, since it needs the earlier settings if the run dies here
        claim.take()
    if job.stream and isinstance(job.pilots, GivenPilots):
        job.pilots.save(job.output)
    return job


def _execute(job: Job, rerun: bool) -> Counter[str] | None:
    """The run's counters, or None if it goes on without this process."""
    if job.stream and job.runner.kind == LOCAL:
        log(f"{'Resuming' if has_state(job) else 'Reading'} {job.options.input}. Ctrl-C stops it safely.")
        run_stream(feed_opener(job), graph_of(job), job.stream, job.options.shape)
        return metrics.IN_PROCESS

    options, pipeline = job.runner.options, pipeline_of(job, rerun)
    detaches = options.view_as(StandardOptions).no_wait_until_finish and not job.runner.in_process
    with nullcontext() if job.options.verbose else _unwrapped():
        result = pipeline.run()
        if detaches or options.view_as(GoogleCloudOptions).template_location:
            return None
        if job.runner.kind != LOCAL:
            for number in (signal.SIGINT, signal.SIGTERM):  # a shell's background job starts with Ctrl-C ignored
                signal.signal(number, signal.default_int_handler)
        try:
            result.wait_until_finish()
        except KeyboardInterrupt:
            if not job.runner.in_process:
                return None
            result.cancel()  # its workers end with this process
            if not job.stream:
                raise
        except RuntimeError:
            if not job.stream or result.state not in ("DONE", "CANCELLED", "DRAINED", "UPDATED"):
                raise
        if job.stream and job.runner.in_process:
            return metrics.IN_PROCESS
        return metrics.counters_of(result.metrics())


@contextmanager
def _unwrapped() -> Iterator[None]:
    """Runners bury a step's error in their own, often as text. This brings ours back to its one line."""
    try:
        yield
    except (RuntimeError, SketchfitError) as error:
        name, message = type(error).__name__, getattr(error, "for_command", str(error))
        if WITH_FLAGS in message:
            name, message = "OptionError", message.partition(WITH_FLAGS)[2].splitlines()[0]
        elif found := _OUR_ERROR.search(message):
            name, message = found.groups()
        elif not isinstance(error, SketchfitError):
            message = f"the job failed: {message.strip().splitlines()[-1]} (--verbose tells more)"
        message = message.partition(" [while running")[0]
        raise (InputError if name in _OF_INPUT else SketchfitError)(message) from error


def _unless_hung_up(failure: threading.ExceptHookArgs) -> None:
    """A loopback worker's threads end with an error whenever the runner closes their connection."""
    if not isinstance(failure.exc_value, grpc.RpcError):
        threading.__excepthook__(failure)
