"""Opens a job's source on this machine."""

from __future__ import annotations

from collections.abc import Callable

import msgspec

from pipeline.job import Job
from pipeline.local.loop import Feed
from transforms.sources.address import PubSubAddress
from transforms.sources.kafka import KafkaSource
from transforms.sources.kafka_feed import KafkaFeed, Position
from transforms.sources.pubsub_feed import PubSubFeed


def feed_opener(job: Job) -> Callable[[bytes | None], Feed]:
    def open_feed(position: bytes | None) -> Feed:
        assert job.stream is not None
        if isinstance(job.source, PubSubAddress):
            return PubSubFeed(job.source, job.spec, job.stream, position)
        assert isinstance(job.source, KafkaSource)
        position = position or msgspec.json.encode(Position(job.source.first_offsets()))
        return KafkaFeed(job.source, job.spec, job.stream, position)

    return open_feed
