"""A Beam job's own windows and keys, `CombinePerKey(SketchFn(spec))` and `RunInference`."""

import copy
import math
import pickle
import warnings

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.ml.inference import RunInference
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from sketchfit import InputError, SnapshotFolder
from tests.outputs import put
from tests.scenarios import FLAGS, MODES, START, digests, file_digests, rejections, snapshots
from tests.transforms.test_library import EVENTS, ROWS, SPEC, local_pipeline
from transforms import (
    DecodeEvents,
    EventSpec,
    FitModels,
    SketchFn,
    SketchWindows,
    SnapshotHandler,
    Windows,
    WriteSnapshots,
)


def keyed(event):
    row = event.get("before", event)
    return TimestampedValue((row["shop"], event), row["ts"])


@pytest.mark.parametrize(("mode", "windows"), [("fixed", FixedWindows(60)), ("sliding", SlidingWindows(180, 60))])
def test_a_jobs_own_windows_give_the_commands_snapshots(mode, windows, tmp_path):
    events, out = [*EVENTS, ROWS[0] | {"id": -1, "x1": "wet"}], tmp_path / "out"
    with local_pipeline() as pipeline:
        records = pipeline | beam.Create(events) | beam.Map(keyed) | beam.WindowInto(windows)
        records | beam.CombinePerKey(SketchFn(SPEC, output=out, buckets=48)) | FitModels() | WriteSnapshots(out)
    file_digests(tmp_path, events, *FLAGS, *MODES[mode], "--buckets=48")
    assert snapshots(out) == snapshots(tmp_path / "reference")
    assert mode == "fixed" or {each["exact"] for each in snapshots(out).values()} == {True, False}
    assert [each["event"] for each in rejections(out)] == events[-1:] * (1 if mode == "fixed" else 3)  # for each window


def test_no_record_is_lost_however_beam_moves_an_accumulator():
    combiner = SketchFn(SPEC, buckets=48)
    coder, whole = combiner.get_accumulator_coder(), combiner.add_inputs(combiner.create_accumulator(), EVENTS)
    ways = [lambda each: each, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each)), combiner.compact]
    ways += [lambda each: coder.decode(coder.encode(each))]
    shares = [combiner.add_inputs(combiner.create_accumulator(), EVENTS[at::5]) for at in range(5)]
    merged = combiner.merge_accumulators(way(share) for way, share in zip(ways, shares, strict=True))
    in_a_table = combiner.add_input(combiner.create_accumulator(), pa.Table.from_pylist(ROWS))
    merged, whole, in_a_table = map(combiner.extract_output, (merged, whole, in_a_table))
    assert (merged == whole == in_a_table, merged.counts, whole.rows) == (True, whole.counts, len(ROWS))


def test_hot_keys_numbers_as_keys_and_no_keys_give_snapshots_that_predict():
    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create(ROWS)
        by_key = rows | beam.Map(lambda row: (7, row)) | beam.CombinePerKey(SketchFn(SPEC)).with_hot_key_fanout(3)
        models = (
            by_key | "a" >> FitModels(),
            rows | beam.CombineGlobally(SketchFn(SPEC)) | FitModels(),
        ) | beam.Flatten()
        found = models | beam.Map(lambda model: (model.key, model.rows, model.predict({"x1": 3, "x2": -3}) > 0.9))
        assert_that(found, equal_to([("7", len(ROWS), True), (None, len(ROWS), True)]))


def stream_of(mode):
    options = PipelineOptions(["--streaming"])
    script = Script().advance_watermark_to(START).add_elements([keyed(row) for row in ROWS[:300]])
    script = script.advance_watermark_to(START + 70).add_elements([keyed(row) for row in ROWS[300:400]])
    pipeline, again = (
        beam.Pipeline("BundleBasedDirectRunner", options),
        trigger.AfterWatermark(late=trigger.AfterCount(1)),
    )
    windows = beam.WindowInto(FixedWindows(60), again, mode, allowed_lateness=600)
    return pipeline, pipeline | script.advance_watermark_to_infinity() | windows | beam.CombinePerKey(SketchFn(SPEC))


def test_late_firings_revise_a_snapshot_and_may_not_discard(tmp_path):
    pipeline, sketches = stream_of(trigger.AccumulationMode.ACCUMULATING)
    sketches | FitModels() | WriteSnapshots(tmp_path / "out")
    pipeline.run().wait_until_finish()
    assert digests(tmp_path / "out") == file_digests(tmp_path, ROWS[:400], *FLAGS[:-1], "--window=1m")
    assert {(each["revision"], each["changes"] == each["rows"]) for each in snapshots(tmp_path / "out").values()} == {
        (2, True)
    }
    with pytest.raises(InputError, match="ACCUMULATING"):
        stream_of(trigger.AccumulationMode.DISCARDING)[1] | FitModels()


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: SketchFn(SketchFn(SPEC).shape).add_input(None, ROWS[0]), "give SketchFn an EventSpec"),
        (lambda: SketchFn(EventSpec(label="y", features="x", event_id_field="e")), "cannot recognise duplicate events"),
        (lambda: SketchFn({"label": "y", "feature": "x"}), "unexpected keyword argument 'feature'"),
        (lambda: SketchFn(SPEC).compact(SketchFn(SPEC).add_input(SketchFn(SPEC).create_accumulator(), 7)), "`output`"),
        (lambda: local_pipeline() | beam.Create([]) | FitModels("l1"), "a FitOptions or a mapping"),
    ],
)
def test_a_mistake_is_named(call, said):
    with pytest.raises(InputError, match=said):
        call()


def test_sketch_windows_says_that_it_ignores_the_inputs_windows(tmp_path):
    windows = beam.WindowInto(FixedWindows(1))
    with warnings.catch_warnings(action="error", category=UserWarning):
        local_pipeline() | beam.Create(ROWS) | DecodeEvents(SPEC) | SketchWindows(SPEC, Windows("1m"))
    with pytest.warns(UserWarning, match="ignores the input's FixedWindows"):
        local_pipeline() | beam.Create(ROWS) | windows | DecodeEvents(SPEC) | SketchWindows(SPEC)
    with pytest.warns(UserWarning, match="ignores the input's FixedWindows"), local_pipeline() as pipeline:
        batches = (
            pipeline
            | beam.Create([ROWS[:9], ROWS[9:]])
            | DecodeEvents(SPEC)
            | beam.FlatMap(lambda batch: [batch[:5], batch[5:]])
        )
        batches |= beam.Map(lambda batch: TimestampedValue(batch, len(batch)))
        (
            batches
            | beam.WindowInto(FixedWindows(1))
            | SketchWindows(SPEC)
            | FitModels()
            | WriteSnapshots(tmp_path / "out")
        )
    assert digests(tmp_path / "out") == file_digests(tmp_path, ROWS, *FLAGS[:-1])


def test_run_inference_predicts_with_each_keys_latest_model(tmp_path):
    file_digests(tmp_path, EVENTS, *FLAGS, "--window=1m")
    folder = SnapshotFolder(tmp_path / "reference")
    expected = [(row["shop"], row["id"], round(folder.latest(row["shop"]).predict(row), 9)) for row in ROWS[:40]]
    with local_pipeline() as pipeline:
        records = pipeline | beam.Create(ROWS[:40]) | beam.Map(lambda row: (row["shop"], beam.Row(**row)))
        results = records | RunInference(SnapshotHandler(folder.path))
        found = results | beam.MapTuple(lambda key, result: (key, result.example.id, round(result.inference, 9)))
        assert_that(found, equal_to(expected))


def test_the_handler_follows_the_folder(tmp_path):
    def results(handler, model, *records):
        return [result for _, result in handler.run_inference([(17, each) for each in records], model)]

    eager, patient = SnapshotHandler(tmp_path / "out", refresh=0, invalid="nan"), SnapshotHandler(tmp_path / "out")
    models, row = (eager.load_model(), patient.load_model()), {"x1": 1, "x2": 0}
    assert math.isnan(results(eager, models[0], row)[0].inference)  # the folder is not there yet
    put(tmp_path / "out", 0, {"x1": 0.0, "x2": 0.0}, key="17")
    with pytest.raises(InputError, match="no model for the key 'other'"):
        patient.run_inference([("other", row)], models[1])
    assert results(patient, models[1], row)[0].inference == 0.5
    put(tmp_path / "out", 1, {"x1": 9.0, "x2": 0.0}, key="17")
    good, bad = results(eager, models[0], row, {"x1": "wet"})
    assert (good.inference > 0.99, math.isnan(bad.inference)) == (True, True)
    assert good.model_id == "key=17/20240501T100100Z_20240501T100200Z#1"
    assert results(patient, models[1], row)[0].inference == 0.5
