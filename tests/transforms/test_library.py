"""Another Beam job uses the transforms."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to

from tests.scenarios import FLAGS, digests, file_digests, history, rejections
from transforms import DecodeEvents, EventSpec, FitModels, SketchWindows, Windows, WriteSnapshots, shape_for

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
