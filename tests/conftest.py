import os
import socket
from types import SimpleNamespace

import pytest

from sketchfit._base import times

os.environ["NO_GCE_CHECK"] = "true"  # Google's clients must look for nothing beyond this machine


@pytest.fixture
def clock(monkeypatch):
    """The wall clock that the streaming steps see: set its `micros`."""
    clock = SimpleNamespace(micros=times.now())
    monkeypatch.setattr(times, "time", SimpleNamespace(time_ns=lambda: clock.micros * 1000))
    return clock


@pytest.fixture
def closed_port():
    """A port on loopback that this test holds, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def mock_topic():
    """A topic of four partitions on a mock cluster of its own, which librdkafka serves to other processes too."""
    from confluent_kafka import Producer

    from tests.releases.frozen import TOPIC
    from tests.topics import Topic

    cluster = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (broker,) = cluster.list_topics(timeout=10).brokers.values()
    topic = Topic(f"{broker.host}:{broker.port}", name=TOPIC)
    topic.producer.list_topics(topic.name, 10)
    yield topic
    del topic.producer, cluster


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]
