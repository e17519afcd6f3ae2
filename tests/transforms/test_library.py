"""Another Beam job uses the transforms."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.utils.timestamp import Timestamp

import sketchfit.beam
import transforms
from sketchfit import InputError
from tests.scenarios import FLAGS, digests, file_digests, history, rejections
from transforms import DecodeEvents, EventSpec, FitModels, FitOptions, SketchWindows, Windows, WriteSnapshots, shape_for

SPEC = EventSpec(label="y", features=["x1", "x2"], time_field="ts", time_unit="s", key_field="shop")
EVENTS, ROWS = history(1500, minutes=3)


def local_pipeline():
    return beam.Pipeline("FnApiRunner", PipelineOptions([]))


@pytest.mark.parametrize("elements", [EVENTS, [EVENTS[:700], EVENTS[700:]], [pa.Table.from_pylist(ROWS)]])
def test_dicts_and_batches_give_the_commands_snapshots(elements, tmp_path):
    with local_pipeline() as pipeline:
        (
            pipeline
            | beam.Create(elements)
            | DecodeEvents(SPEC)
            | SketchWindows(shape_for(SPEC, buckets=96), Windows("1m"))
            | FitModels()
            | WriteSnapshots(tmp_path / "out")
        )
    assert digests(tmp_path / "out") == file_digests(tmp_path, EVENTS, *FLAGS, "--window=1m")


def test_models_can_stay_in_the_job():
    with local_pipeline() as pipeline:
        models = pipeline | beam.Create(EVENTS) | DecodeEvents(SPEC) | SketchWindows(shape_for(SPEC)) | FitModels()
        counts = models | beam.Map(lambda snapshot: (snapshot.document["key"], snapshot.document["rows"]))
        shops = [row["shop"] for row in ROWS]
        assert_that(counts, equal_to([(shop, shops.count(shop)) for shop in set(shops)]))


def test_a_bad_event_fails_the_job_unless_it_has_somewhere_to_go(tmp_path):
    events = [ROWS[0], ROWS[1] | {"x1": "wet"}]
    with pytest.raises(Exception, match="wet"), local_pipeline() as pipeline:
        pipeline | beam.Create(events) | DecodeEvents(SPEC)
    with local_pipeline() as pipeline:
        pipeline | beam.Create(events) | DecodeEvents(SPEC, str(tmp_path))
    assert [rejection["event"] for rejection in rejections(tmp_path)] == events[1:]


class Sale(NamedTuple):
    id: int
    ts: float
    shop: str
    x1: float
    x2: float
    y: int


@dataclass
class Change:
    op: str
    before: Sale
    after: Sale


def as_change(row):
    return [Sale(**row | {"x1": 9.0}), Change("update", Sale(**row | {"x1": 9.0}), Sale(**row))]


@pytest.mark.parametrize(
    "elements_of",
    [
        lambda row: [beam.Row(**row | {"ts": Timestamp(row["ts"])})],
        lambda row: [Sale(**row)],
        lambda row: [[Sale(**row)]],
        as_change,
    ],
    ids=["rows", "named tuples", "lists of them", "dataclasses"],
)
def test_records_with_named_fields_are_events(elements_of, tmp_path):
    with local_pipeline() as pipeline:
        batches = pipeline | beam.Create(ROWS) | beam.FlatMap(elements_of) | DecodeEvents(SPEC, tmp_path / "out")
        sketches = batches | SketchWindows(shape_for(SPEC, buckets=96), Windows("1m"))
        sketches | FitModels() | WriteSnapshots(tmp_path / "out")
    assert rejections(tmp_path / "out") == []
    assert digests(tmp_path / "out") == file_digests(tmp_path, ROWS, *FLAGS, "--window=1m")


def test_an_element_that_is_no_record_is_one_rejection_and_advice_names_arguments(tmp_path):
    with local_pipeline() as pipeline:
        pipeline | beam.Create([1.5, 17, ROWS[0] | {"x1": None}]) | DecodeEvents(SPEC, tmp_path)
    found = {each["reason"]: each["event"] for each in rejections(tmp_path) if each["code"] != "not_an_object"}
    assert found == {"'x1' is missing: pass `missing=\"zero\"` to read that as 0": ROWS[0] | {"x1": None}}
    assert len(rejections(tmp_path)) == 3


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Windows("1m", slide="2m"), "`slide` is longer than `size`"),
        (lambda: Windows("1m", early="soon"), "`early`: 'soon' is not a duration"),
        (lambda: FitOptions(quantile=0.9), '`quantile` needs `loss="quantile"`'),
        (lambda: EventSpec(label="y", positive="a", logistic=False), "needs `logistic=True`"),
        (
            lambda: EventSpec(label="y", missing="--zero"),
            "`missing` must be one of reject, zero, indicator, not '--zero'",
        ),
        (lambda: shape_for(SPEC, buckets=1), "`buckets` must be"),
        (lambda: local_pipeline() | beam.Create([]) | DecodeEvents(EventSpec(label="y")), "with `features`"),
    ],
)
def test_errors_name_arguments_and_leave_values_alone(call, named):
    with pytest.raises(InputError) as raised:
        call()
    assert named in str(raised.value) == str(pickle.loads(pickle.dumps(raised.value)))


def test_sketchfit_beam_has_the_same_names():
    assert {name: getattr(sketchfit.beam, name) for name in sketchfit.beam.__all__} == {
        name: getattr(transforms, name) for name in transforms.__all__
    }
