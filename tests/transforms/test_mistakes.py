"""A mistake in a job is named before the job runs, with its likely cure."""

import inspect
from dataclasses import replace

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.transforms.window import FixedWindows

from sketchfit import InputError, ModelWarning, Sketch
from tests.scenarios import FLAGS, file_digests, snapshots
from tests.transforms.test_combiner import keyed
from tests.transforms.test_library import ROWS, SPEC, local_pipeline
from transforms import (
    DecodeEvents,
    EventSpec,
    FitModels,
    FitOptions,
    SketchFn,
    SketchWindows,
    Windows,
    WriteSnapshots,
    shape_for,
)

NUMERIC, SHRUNK = replace(SPEC, logistic=False), FitOptions(shrink_keys=True)


def combined(rows, spec, output=None):
    return rows | beam.Map(keyed) | beam.WindowInto(FixedWindows(60)) | beam.CombinePerKey(SketchFn(spec, buckets=96))


def windowed(rows, spec, output=None):
    return rows | DecodeEvents(spec) | SketchWindows(shape_for(spec, buckets=96), Windows("1m"), output=output)


def fanned_out(rows, spec):
    return rows | beam.Map(keyed) | beam.CombinePerKey(SketchFn(spec)).with_hot_key_fanout(2) | beam.Filter(bool)


def test_specs_that_disagree_do_not_mix_their_features_in_silence():
    def build(other):
        pipeline = local_pipeline()
        parts = [pipeline | str(n) >> beam.Create([]) | f"D{n}" >> DecodeEvents(s) for n, s in enumerate((SPEC, other))]
        return parts | beam.Flatten() | SketchWindows(SPEC)

    with pytest.raises(InputError, match="list them in the same order"):
        build(replace(SPEC, features=SPEC.features[::-1]))
    with pytest.warns(ModelWarning, match="matched by their places"):
        build(replace(SPEC, features=[name.upper() for name in SPEC.features]))
    with pytest.warns(ModelWarning, match="differ in `positive`"):
        build(replace(SPEC, positive="0"))


def no_rows():
    return local_pipeline() | beam.Create([])


@pytest.mark.parametrize(
    ("sketches", "spec", "options", "said"),
    [
        (combined, SPEC, {"loss": "squared"}, 'give the spec `loss="squared"`'),
        (fanned_out, NUMERIC, {}, "cannot be fitted with logistic loss"),
        (windowed, NUMERIC, {}, "cannot be fitted with logistic loss"),
        (combined, replace(SPEC, cluster_field="user"), SHRUNK, "`shrink_keys` cannot have `cluster_field`"),
    ],
)
def test_options_that_do_not_suit_the_spec_fail_when_the_graph_is_built(sketches, spec, options, said):
    with pytest.raises(InputError, match=f"FitModels does not suit.*{said}"):
        sketches(no_rows(), spec) | FitModels(options)


def test_a_job_may_mix_kinds_of_sketches_and_keep_those_that_suit():
    rows = no_rows()
    both = [rows | label >> beam.CombineGlobally(SketchFn(spec)) for label, spec in (("a", SPEC), ("b", NUMERIC))]
    models = both | beam.Flatten() | beam.Filter(lambda sketch: sketch.shape.logistic) | FitModels()
    assert models.element_type.__name__ == "Snapshot"


@pytest.mark.slow
@pytest.mark.parametrize("sketches", [combined, windowed])
def test_shrink_keys_gives_the_commands_models_and_refuses_an_unbounded_input(sketches, tmp_path):
    with local_pipeline() as pipeline:
        sketches(pipeline | beam.Create(ROWS), SPEC) | FitModels(SHRUNK) | WriteSnapshots(tmp_path / "out")
    file_digests(tmp_path, ROWS, *FLAGS, "--window=1m", "--shrink_keys")
    ours, theirs = snapshots(tmp_path / "out"), snapshots(tmp_path / "reference")
    assert ours.keys() == theirs.keys()
    for name, each in theirs.items():
        assert ours[name]["sketch"]["digest"] == each["sketch"]["digest"]
        assert ours[name]["coefficients"] == pytest.approx(each["coefficients"])
    stream = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) | Script()
    with pytest.raises(InputError, match="`shrink_keys` on a bounded input only"):
        sketches(stream, SPEC, tmp_path) | FitModels(SHRUNK)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: Sketch(["x"]).fit(precise=True), r"^Sketch\.fit got .*'precise'.*pilot=first"),
        (lambda: Sketch(["x"]).as_pilot(alpha=1), r"^Sketch\.as_pilot got .*`l2` and `lasso`"),
        (lambda: Sketch(["x"]).fit(buckets=9), "an argument of `Sketch`$"),
        (lambda: Sketch(["x"], l2=1), r"^Sketch got .*an argument of `Sketch\.fit`"),
        (lambda: EventSpec(label="y", feature="x"), "^EventSpec got .*did you mean `features`"),
        (lambda: FitOptions(precise=True), "^FitOptions got .*`SketchWindows` `precise=True`"),
        (lambda: FitOptions(banana=1), "the keywords are loss, quantile"),
        (lambda: Windows(window="1h"), "^Windows got .*the `size` of `Windows`"),
        (lambda: DecodeEvents(SPEC, format="debezium"), "^DecodeEvents got .*an argument of `EventSpec`"),
        (lambda: SketchWindows(SPEC, buckets=96), "^SketchWindows got .*`shape_for`"),
        (lambda: SketchFn(SPEC, l2=1), "^SketchFn got .*an argument of `FitOptions`"),
        (lambda: shape_for(SPEC, bucket=96), "^shape_for got .*did you mean `buckets`"),
        (lambda: FitModels(shrink_keys=True), "^FitModels got .*an argument of `FitOptions`"),
        (lambda: no_rows() | FitModels({"laso": 1}), "^the options of FitModels got .*did you mean `lasso`"),
        (lambda: WriteSnapshots("x", save_sketches=True), "^WriteSnapshots got .*did you mean `save_sketch`"),
    ],
)
def test_an_unknown_keyword_names_the_public_call_and_a_cure(call, said):
    with pytest.raises(TypeError, match=said) as raised:
        call()
    assert isinstance(raised.value, InputError)


def test_the_check_of_keywords_hides_neither_a_signature_nor_the_line_of_a_warning():
    assert inspect.getfullargspec(DecodeEvents).args == ["self", "spec", "output"]
    with pytest.warns(ModelWarning) as caught:
        EventSpec(label="y", features=["a*b>1"])
    assert caught[0].filename == __file__
