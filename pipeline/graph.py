"""Builds a job's Beam graph: read, sketch, fit, write. Only the reading depends on the runner.

Two options add steps. With `--precise`, files are read in several passes, and each pass uses the models of the pass
before (the pilots) to decide which rows to sample. With `--shrink_keys`, a step learns each window's prior: the mean
and the spread of the keys' coefficients, by which each key's model is drawn towards the others.

A stream also evaluates each window, which means that it scores the key's previous model on the window's rows.

## Threads and processes

A local run on files uses up to 8 threads, unless `--direct_num_workers` sets another number. With hundreds of small
windows, it also starts about as many helper processes to fit them, of 150 MB each. So does a stream, unless it is
cumulative. If a helper dies or gives no answer for 30 seconds, the run warns, fits those windows itself, and starts
another.

Small windows are fitted many at a time. These kinds are fitted one at a time, which takes about ten times as long:

- l1, quantile and Tweedie loss; offsets, the lasso, `--standardize`, `--variance_penalty` and `--estimator paper`
- models with `--cluster_field` or `--absorb`
- more than 40 features, or fewer than three rows for each coefficient
- separable classes and collinear features, such as a category without rows
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import apache_beam as beam

from pipeline.job import Job
from pipeline.options.runners import LOCAL
from sketchfit._base.errors import InputError
from sketchfit._base.storage import Folder
from sketchfit._input.files.plan import FilePlan
from sketchfit._pilots.earlier import EarlierPilots
from sketchfit._snapshots.evaluation import EarlierModels
from sketchfit._snapshots.layout import snapshot_folder
from sketchfit._snapshots.run_record import RunRecord
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._snapshots.unfinished import mark_finished
from sketchfit._stream.settings import StreamSettings
from transforms import metrics
from transforms.elements import WindowSketch
from transforms.fit import FitContext, FitModels
from transforms.io.files import ReadFiles, read_again
from transforms.io.kafka.source import KafkaSource
from transforms.io.kafka.splittable import ReadKafka
from transforms.io.publish import PublishFn
from transforms.io.pubsub.dataflow import ReadPubSubOnDataflow
from transforms.io.upsert import UpsertInState
from transforms.passes import SketchInPasses
from transforms.shrink import WithPriors
from transforms.streaming.graph import SketchStream
from transforms.streaming.priors import WithStreamPriors
from transforms.windowing.bounded import SketchBounded
from transforms.windowing.in_process import LocalResources
from transforms.write import WriteSnapshots


def pipeline_of(job: Job, rerun: bool = False) -> beam.Pipeline:
    """Builds a job's Beam pipeline.

    A `rerun` reads files into a folder that has earlier results, and removes the snapshots that it does not write
    again.
    """
    try:
        pipeline = beam.Pipeline(options=job.runner.options)
        events = pipeline | "Read" >> _source(job)
    except ValueError as error:  # Beam's checks of its own options and of a subscription's name
        raise InputError(str(error)) from None
    if job.stream and job.options.spec.upsert:
        events |= "Upsert" >> UpsertInState(job.options.spec, job.stream)
    documents = events | "Models" >> EventsToSnapshots.of(job, rerun)
    if job.stream is None and (rerun or job.runner.kind != LOCAL):  # a cluster may go on without the command
        (
            documents
            | "NameFolders" >> beam.Map(snapshot_folder)
            | "OutOfWindows" >> beam.WindowInto(beam.window.GlobalWindows())
            | "ListFolders" >> beam.combiners.ToList()
            | "Finish" >> beam.Map(_finish, job.output, rerun)
        )
    return pipeline


def graph_of(job: Job) -> Callable[[StreamSettings], EventsToSnapshots]:
    """A function that builds a local stream's steps from its settings, some of which come from its checkpoint."""
    return lambda stream: EventsToSnapshots.of(replace(job, stream=stream))


@dataclass(eq=False)
class EventsToSnapshots(beam.PTransform):
    """All steps after the source: sketch, fit, write and publish."""

    sketch: beam.PTransform
    fit: FitModels
    write: WriteSnapshots
    publish: PublishFn | None
    priors: beam.PTransform | None
    """The step that gives each sketch its window's prior. None without `--shrink_keys`, or if `sketch` does so."""

    @staticmethod
    def of(job: Job, rerun: bool = False) -> EventsToSnapshots:
        """The steps for a job, on files or on a stream. A `rerun` writes into a folder that has earlier results."""
        options, stream = job.options, job.stream
        publish = PublishFn(job.publish_to, options.kafka_config) if job.publish_to else None
        write = WriteSnapshots(job.output, save_sketch=options.save_sketch, avro=options.save_avro)
        cores = job.runner.threads or 1
        if stream:
            # Cumulative windows get no helper processes, because each is evaluated with the sketch saved just before.
            helpers = 0 if stream.windows.cumulative else cores - 1
            return EventsToSnapshots.of_stream(options, stream, write, publish, helpers)
        # On files, some helper processes write the snapshots, and others fit small windows.
        writers = cores // 2 if Folder(job.output).is_local and not rerun else 0
        context = FitContext(job.pilots, processes=cores - 1, has_spare_core=cores - 1 > writers)
        write = replace(write, _processes=writers)
        priors = WithPriors(options.fit) if options.fit.shrink_keys and options.passes > 1 else None
        return EventsToSnapshots(_sketch_files(job), FitModels(options.fit, _context=context), write, publish, priors)

    @staticmethod
    def of_stream(
        run: RunRecord, stream: StreamSettings, write: WriteSnapshots, publish: PublishFn | None, helpers: int = 0
    ) -> EventsToSnapshots:
        """The steps for a stream. `helpers` is how many extra processes may fit small windows."""
        # A cumulative window is evaluated on its new rows, which are found by subtracting the last saved sketch.
        can_evaluate = write.save_sketch or not stream.windows.cumulative
        earlier = EarlierModels(stream.output, stream.windows) if can_evaluate else None
        fit = FitModels(run.fit, _context=FitContext(stream.pilots, earlier, helpers))
        # A snapshot's revision number must not be used again after a crash if it has been published. So snapshots that
        # are published are synced to disk at once, and others at the next checkpoint.
        write = replace(write, _generation=stream.generation, _can_wait=not publish)
        write = replace(write, _recounts=stream.upserts and stream.local)
        write = replace(write, _one_by_one=stream.windows.cumulative and write.save_sketch)  # the next fit reads it
        priors = WithStreamPriors(run.fit, stream) if run.fit.shrink_keys else None
        return EventsToSnapshots(SketchStream(run.shape, stream, publish), fit, write, publish, priors)

    def expand(self, events: Any) -> beam.PCollection:
        sketches, fit = events | self.sketch, replace(self.fit, _context=replace(self.fit._context, has_priors=True))
        if self.priors:
            if isinstance(sketches, tuple):
                sketches |= "AllSketches" >> beam.Flatten().with_output_types(WindowSketch)
            sketches |= "Priors" >> self.priors
        if isinstance(sketches, tuple):  # a collection of sketches for each pass over the files
            written = [each | f"Fit{n}" >> fit | f"Write{n}" >> self.write for n, each in enumerate(sketches, 1)]
            documents = written | "AllPasses" >> beam.Flatten()
        else:
            documents = sketches | fit | self.write
        if self.publish:
            documents | "Publish" >> beam.ParDo(self.publish)
        return documents


def _sketch_files(job: Job) -> beam.PTransform:
    """The step that sums a job's files into a sketch for each key and window, in one pass or in several."""
    assert not isinstance(job.pilots, EarlierPilots)
    options, threads, folder = job.options, job.runner.threads, job.output if Folder(job.output).is_local else None
    resources = LocalResources(threads, options.memory, folder) if threads else None
    once = SketchBounded(options.shape, options.windows, options.spec.deduplicates, job.pilots, resources=resources)
    once = replace(once, all_keys=options.fit.shrink_keys)
    if options.passes == 1:
        return replace(once, priors_for=options.fit if options.fit.shrink_keys else None)
    return SketchInPasses(once, partial(read_again, options.spec), options.fit, options.passes, options.precise)


def _source(job: Job) -> beam.PTransform:
    """The step that reads the job's events from files, Kafka or Pub/Sub."""
    if isinstance(job.source, FilePlan):
        scratch = job.output if job.runner.threads and Folder(job.output).is_local else None
        return ReadFiles(job.source, job.output, job.options.passes > 1, job.options.max_rejected_share, scratch)
    assert job.stream is not None
    if isinstance(job.source, KafkaSource):
        return ReadKafka(job.source, job.options.spec, job.stream)
    return ReadPubSubOnDataflow(
        job.source, job.options.spec, job.stream, job.options.time_attribute, job.options.id_attribute
    )


def _finish(written: Iterable[str], output: str, rerun: bool) -> None:
    """Marks the output folder as finished. After a rerun, it first removes the snapshots not among the `written`."""
    kept = set(written)
    if rerun and kept:  # a run that wrote nothing has failed, so the earlier results must stay
        metrics.REMOVED.inc(SnapshotStore(output).remove_all_but(kept))
    if kept or not rerun:
        mark_finished(Folder(output))
