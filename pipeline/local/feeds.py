"""Opens the feed of a stream on one machine: the reader of its Kafka topic or Pub/Sub subscription."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import msgspec

from pipeline.job import Job
from pipeline.local.feed import Feed
from pipeline.local.upsert import UpsertFeed
from transforms.io.address import PubSubAddress
from transforms.io.kafka.feed import KafkaFeed
from transforms.io.kafka.position import Position, partition_in, precedes
from transforms.io.kafka.source import KafkaSource
from transforms.io.kafka.start import first_position
from transforms.io.pubsub.feed import PubSubFeed, taken_at


def feed_opener(job: Job) -> Callable[[bytes | None], Feed]:
    """A function that opens the job's feed at a stored position, or at its beginning for None."""

    def open_feed(position: bytes | None) -> Feed:
        assert job.stream is not None
        if isinstance(job.source, PubSubAddress):
            return PubSubFeed(job.source, job.options.spec, job.stream, position)
        assert isinstance(job.source, KafkaSource)
        position = position or msgspec.json.encode(first_position(job.source, job.stream))
        return KafkaFeed(job.source, job.options.spec, job.stream, position)

    assert job.stream is not None
    return partial(UpsertFeed, open_feed, job.options.spec, job.stream) if job.options.spec.upsert else open_feed


def has_passed(stored_input: str, position: bytes, source: str, sequence: int) -> bool:
    """Whether a feed at this position has already read a certain batch.

    The batch is from the partition or subscription `source`, and starts at `sequence`: an offset in Kafka, or a count
    of messages in Pub/Sub. `stored_input` is the run's input as `run.json` has it, which tells which of the two it is.
    """
    if stored_input.startswith("pubsub://"):
        return sequence < taken_at(position)
    at, partition = msgspec.json.decode(position, type=Position), partition_in(source)
    return precedes(source, sequence, at.name("", partition), at.offsets.get(partition, 0))
