"""Each fixture starts its server if it is not running. A server that cannot start fails the test."""

import pytest

from tests.integration.servers import KafkaTopic, Subscription, infra


@pytest.fixture
def topic():
    infra("up", "kafka")
    with KafkaTopic() as topic:
        yield topic


@pytest.fixture
def subscription():
    infra("up", "pubsub")
    return Subscription()


@pytest.fixture
def cluster():
    infra("up", "flink")
