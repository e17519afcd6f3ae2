"""Submits a job to a Beam runner, and waits for it.

An `Admission` is the handshake with a cluster's workers, through files in the output folder: the command invites the
job, a worker reports that it has started, and the command admits the job once the folder is ready.

## Submitting

The output folder is changed only once the runner has accepted the job, and the workers wait until then. Each worker
first checks that it sees the same folder as the command, by looking for a file in `.jobs/`.

**On Flink,** the job counts as accepted once a worker has found the folder. A worker that cannot see it writes nothing,
and its error is in Flink's web UI. The command prints that hint after 90 seconds, and gives up after ten minutes. The
job can then write nothing, but stays in Flink until you cancel it. If you cancel a stream in Flink, the command exits
with status 0. Files are split among the workers in a batch job. If you cancel that, its results are unfinished, so the
command exits with status 1.

**On Dataflow,** the service accepts the job, and the console shows whether it then starts. A local `--output` is
refused, because the models would be lost on the workers' disks. A Flex Template counts as accepted once its graph is
written, before the service has checked it.
"""

from __future__ import annotations

import re
import signal
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions, StandardOptions, TestOptions
from apache_beam.runners.runner import PipelineResult, PipelineState
from apache_beam.transforms.userstate import is_stateful_dofn

from pipeline.flink import about_job
from pipeline.job import Job
from pipeline.logs import tell
from pipeline.options.runners import DATAFLOW, FLINK, LOCAL
from sketchfit._base.errors import WITH_FLAGS, InputError, SketchfitError
from sketchfit._base.storage import Folder
from sketchfit._snapshots.admission import PAUSE_SECONDS, Admission, enter
from sketchfit._snapshots.layout import RUN
from transforms import metrics
from transforms.input_queue import input_set_aside
from transforms.io.kafka.splittable import ReadShare
from transforms.state_writes import check_state_writes

_INPUT_ERRORS = ("InputError", "OptionError", "NoTopic")
_OUR_ERRORS = "|".join((*_INPUT_ERRORS, "SketchfitError", "BrokenState", "Unreachable"))
_OUR_ERROR = re.compile(rf"(?:sketchfit|transforms)\.[\w.]+\.({_OUR_ERRORS}): (.*)")
_UNCHECKED = (
    "Warning: this savepoint is from before release 0.4 and does not record its settings, nor does the output folder. "
    "If the windows or the fields were other than they are now, stop the job, because its models will be wrong."
)
_HINT_SECONDS, _START_SECONDS = 90, 600  # how long we wait for a worker before we print a hint, and before we give up
_WHY_NO_WORKER = "Flink may have no free slot, or its workers may lack that folder; its web UI shows which"


def run_pipeline(job: Job, pipeline: beam.Pipeline, take_folder: Callable[[], None]) -> Counter[str] | None:
    """Submits the pipeline and waits. Returns its counters, or None if it has none to show, as when it is detached.

    `take_folder` makes the output folder ready for the job, and is called once the runner has accepted it.
    """
    options, admission = job.runner.options, None
    detaches = options.view_as(StandardOptions).no_wait_until_finish and not job.runner.in_process
    with nullcontext() if job.options.verbose else _one_line_errors():
        if job.runner.kind != LOCAL:
            for number in (signal.SIGINT, signal.SIGTERM):  # a shell's background job starts with Ctrl-C ignored
                signal.signal(number, signal.default_int_handler)
        if job.runner.kind in (FLINK, DATAFLOW):
            admission = Admission(job.output, job.stream.history.name if job.stream else uuid.uuid4().hex[:12])
            result = _submit(job, pipeline, admission, take_folder)
        else:  # `pipeline.run` may block until the job ends, so the folder is prepared first
            take_folder()
            result = pipeline.run()
        if detaches or options.view_as(GoogleCloudOptions).template_location or not _has_ended(job, result):
            tell(f"The job is with the runner, and writes to {job.options.output}.")
            return None
        if job.runner.kind == FLINK and not job.runner.in_process and result.state == PipelineState.FAILED:
            return None  # it was cancelled, and the job server keeps no counters then
        if admission and not job.stream:
            admission.withdraw()
        return metrics.IN_PROCESS if job.stream and job.runner.in_process else metrics.counters_of(result.metrics())


def is_dry_run(job: Job) -> bool:
    return job.runner.kind == DATAFLOW and bool(job.runner.options.view_as(TestOptions).dry_run)


def _submit(job: Job, pipeline: beam.Pipeline, admission: Admission, take_folder: Callable[[], None]) -> PipelineResult:
    """Submits a job to a cluster, prepares the output folder once the runner has it, and then lets it write."""
    checks_state = job.runner.kind == FLINK and job.runner.restores and job.stream is not None
    pipeline.visit(_AddAdmissionWait(admission, checks_state))
    result = None
    try:
        admission.invite()
        result = _start_pipeline(pipeline, job.options.verbose)
        if job.runner.kind == FLINK:  # its job server accepts any job, even one that then cannot start
            _await_a_worker(job, result, admission, checks_state)
        if report := admission.state_report if checks_state else None:
            if report.refusal:
                raise InputError(report.refusal)
            if not report.is_known and (job.options.overwrite or not Folder(job.output).exists(RUN)):
                tell(_UNCHECKED)
        take_folder()
        admission.admit()
    except BaseException:
        with suppress(Exception):  # report the original error, and not one from cleaning up
            if result and not PipelineState.is_terminal(result.state):
                _cancel(job, result)
        with suppress(SketchfitError):
            admission.withdraw()
        raise
    return result


def _start_pipeline(pipeline: beam.Pipeline, verbose: bool) -> PipelineResult:
    """Submits the pipeline, and turns the runner's refusal into a message of one line."""
    try:
        return pipeline.run()
    except Exception as error:  # each runner's client has errors of its own
        if verbose or isinstance(error, SketchfitError):
            raise
        raise SketchfitError(f"the runner did not take the job: {' '.join(str(error).split())}") from error


def _await_a_worker(job: Job, result: PipelineResult, admission: Admission, checks_state: bool) -> None:
    """Waits until a worker has found the output folder or, if it `checks_state`, has reported on the savepoint."""
    began, has_hinted = time.monotonic(), False
    while not (admission.state_report if checks_state else admission.has_started):
        if PipelineState.is_terminal(result.state):
            try:
                result.wait_until_finish()  # raises the job's error; a run that only builds a jar has none
            except RuntimeError as error:
                if _was_cancelled(result, error):
                    raise SketchfitError(
                        "the job was cancelled before it had started, so nothing was changed"
                    ) from None
                raise
            return
        if (waited := time.monotonic() - began) > _START_SECONDS:
            raise SketchfitError(f"no worker found {admission.output}, so nothing was changed: {_WHY_NO_WORKER}")
        if waited > _HINT_SECONDS and not has_hinted:
            tell(f"No worker has found {admission.output} yet. {_WHY_NO_WORKER}. Ctrl-C gives up.")
            tell(about_job(job.runner.options, result))
            has_hinted = True
        time.sleep(PAUSE_SECONDS)
    if not has_hinted:  # asked only now, since Flink could have shown an earlier job of the same name
        tell(about_job(job.runner.options, result))


class _AddAdmissionWait(beam.pipeline.PipelineVisitor):
    """Makes every step wait, before each bundle, until the command has made the output folder ready for this job.

    The wait is not a step of its own, because that would not run on every worker, nor after a restore. It is not in
    `setup`, because Flink would hide an error there behind a timeout of three minutes.

    `checks_state` says that the Kafka reader must first compare a savepoint's settings with the job's. The reader and
    the steps fused with it then have to run before the folder is ready. So only the steps with state wait, since no
    other step has work until those or the reader give it some.
    """

    def __init__(self, admission: Admission, checks_state: bool) -> None:
        self._admission, self._checks_state = admission, checks_state

    def visit_transform(self, step: Any) -> None:
        if isinstance(step.transform, beam.ParDo):
            own = step.transform.fn
            waits = not self._checks_state or is_stateful_dofn(own)
            if self._checks_state and isinstance(own, ReadShare):
                own.admission = self._admission
            own.start_bundle = _Start(self._admission, own.start_bundle, waits, waits and self._checks_state).run


class _Start:
    """Replaces a step's `start_bundle`: checks the output folder, waits if it must, and calls the original.

    A step that `waits_for_reader` sets its input aside meanwhile, since a full queue would block the Kafka reader too.
    """

    def __init__(self, admission: Admission, own: Callable[[], None], waits: bool, waits_for_reader: bool) -> None:
        self._admission, self._own, self._waits, self._waits_for_reader = admission, own, waits, waits_for_reader

    def run(self) -> None:
        check_state_writes()
        with input_set_aside() if self._waits_for_reader and not self._admission.is_admitted else nullcontext():
            enter(self._admission, self._waits)
        self._waits_for_reader = False
        self._own()


def _has_ended(job: Job, result: PipelineResult) -> bool:
    """Waits for the job, and returns whether it has ended. Ctrl-C leaves it running if its workers are elsewhere."""
    try:
        result.wait_until_finish()
    except KeyboardInterrupt:
        if not job.runner.in_process:
            return False
        _cancel(job, result)  # its workers end with this process
        if not job.stream:
            raise
    except RuntimeError as error:
        if not _was_cancelled(result, error):
            if not job.stream or result.state not in ("DONE", "DRAINED", "UPDATED"):
                raise
        elif job.stream:
            tell("The job was cancelled.")
        else:
            raise SketchfitError("the job was cancelled before it had written all of its snapshots") from None
    return True


def _was_cancelled(result: PipelineResult, error: RuntimeError) -> bool:
    """Whether the job was cancelled. Beam's job server reports a cancellation in Flink as a failure."""
    return "JobCancellationException" in str(error) or result.state == PipelineState.CANCELLED


def _cancel(job: Job, result: PipelineResult) -> None:
    result.cancel()
    if job.runner.kind == FLINK:  # Beam's job server only stops following the job
        tell("The job can write no more, but Flink may keep restarting it. To free its slots, cancel it in the web UI.")


@contextmanager
def _one_line_errors() -> Iterator[None]:
    """Turns a runner's error into one line. It often holds our own error, but only as the text of a traceback."""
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
        raise (InputError if name in _INPUT_ERRORS else SketchfitError)(message) from error
