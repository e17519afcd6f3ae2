"""Each fixture starts its server if it is not running. A server that cannot start fails the test."""

import pytest

from tests.integration.containers import Image
from tests.integration.servers import KafkaTopic, Subscription, infra


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Three workers share the tests. Those that use Flink take turns, as do those of Debezium or the image."""
    for item in items:
        if "cluster" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("flink"))
        elif "image" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("image"))
        elif item.path.name in ("test_debezium.py", "test_changing_a_model.py"):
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


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    return Image(tmp_path_factory.mktemp("image"))
