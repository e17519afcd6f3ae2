"""Each fixture starts its server if it is not running. A server that cannot start fails the test."""

import pytest

from tests.integration.servers import KafkaTopic, Subscription, infra


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Two workers share the tests. Those that use Flink take turns, and so do those that use Debezium."""
    for item in items:
        if "cluster" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("flink"))
        elif item.path.name == "test_debezium.py":
            item.add_marker(pytest.mark.xdist_group("debezium"))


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
