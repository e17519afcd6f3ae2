"""Stands in for Beam's `ReadFromKafka`, which needs Java's expansion service. It reads a topic of one partition."""

import sys
from contextlib import closing

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Duration, Timestamp
from confluent_kafka import Consumer, TopicPartition


class _Offsets(beam.RestrictionProvider):
    def initial_restriction(self, topic):
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, offsets):
        return OffsetRestrictionTracker(offsets)

    def restriction_size(self, topic, offsets):
        return 1


class _Read(beam.DoFn):
    def __init__(self, config):
        self._config = config | {"group.id": "pairs", "enable.auto.commit": False, "fetch.wait.max.ms": 50}

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        topic,
        tracker=beam.DoFn.RestrictionParam(_Offsets()),  # noqa: B008
        estimator=beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ):
        with closing(Consumer(self._config)) as consumer:
            consumer.assign([TopicPartition(topic, 0, tracker.current_restriction().start)])
            messages = consumer.consume(1000, 0.5)
        for message in messages:
            if not tracker.try_claim(message.offset()):
                return
            time = Timestamp(micros=message.timestamp()[1] * 1000)
            yield beam.window.TimestampedValue((message.key(), message.value()), time)
            estimator.set_watermark(max(time, estimator.current_watermark() or MIN_TIMESTAMP))
        tracker.defer_remainder(Duration(0.2))


@beam.ptransform_fn
def read_pairs(begin, config, topics, timestamp_policy):
    assert timestamp_policy == "CreateTime"
    pairs = begin | beam.Create(topics, reshuffle=False) | beam.ParDo(_Read(config))
    pairs.is_bounded = False
    return pairs
