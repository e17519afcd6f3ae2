import json

import apache_beam as beam
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.testing.util import assert_that, equal_to

from sketchfit._base.windows import Windows
from sketchfit._events.spec import EventSpec
from sketchfit._stream.settings import StreamSettings
from tests.scenarios import START
from transforms.io.pubsub.dataflow import DecodePubSub


def test_rows_without_ids_stay_apart_in_messages_without_ids(tmp_path):
    spec, settings = EventSpec(label="y", features=["x"]), StreamSettings(Windows("1h"), str(tmp_path))
    messages = [PubsubMessage(json.dumps({"x": 1, "y": 0}).encode(), {}, message_id="") for _ in range(5)]
    with beam.Pipeline("FnApiRunner") as pipeline:
        timed = pipeline | beam.Create(messages) | beam.Map(beam.window.TimestampedValue, START)
        ids = timed | DecodePubSub("s", spec, settings) | beam.FlatMap(lambda batch: batch.rows.ids.tolist())
        assert_that(ids | beam.Distinct() | beam.combiners.Count.Globally(), equal_to([5]))
