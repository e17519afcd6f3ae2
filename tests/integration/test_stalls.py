"""Messages that wait in vain show in the log, the health check and the metrics, and a tombstone stops nothing."""

import signal
import subprocess
import sys

import pytest
from confluent_kafka import Producer
from google.api_core import exceptions

from pipeline import monitoring
from sketchfit._base.times import SECOND
from tests.integration.servers import KAFKA, KafkaTopic, infra, wait_for
from tests.integration.test_kafka import follow
from tests.integration.test_kafka_history import POOLED, ROWS, total
from tests.scenarios import FLAGS, ROOT
from tests.scraping import get, scraped
from tests.topics import Topic
from transforms import metrics
from transforms.io import stalls
from transforms.io.address import parse_address
from transforms.io.kafka.client import KafkaConnection, Unreachable
from transforms.io.kafka.position import Position
from transforms.io.kafka.reader import KafkaReader, MessageParts
from transforms.io.kafka.source import KafkaSource
from transforms.io.pubsub.reader import PubSubReader


@pytest.fixture
def health(port, tmp_path, monkeypatch):
    """Gives `/healthz` after one more poll, with a stall of a second enough to count."""
    monkeypatch.setattr(stalls, "PATIENCE", SECOND)
    monkeypatch.setattr(metrics, "STALLS", {})
    monkeypatch.setattr(metrics, "IN_PROCESS", metrics.Counter())
    with monitoring.serving(str(port), str(tmp_path)):
        yield lambda poll: (poll(), get(port, "/healthz"))[1]


def reader_of(topic, **position):
    source = KafkaSource(KafkaConnection(parse_address(topic.address)), topic.name)
    return KafkaReader(source, Position(dict.fromkeys(range(topic.partitions), 0), **position))


def test_an_open_transaction_is_a_stall_until_it_ends_and_silence_is_none(topic, health, port, caplog):
    (producer := Producer({"bootstrap.servers": KAFKA, "transactional.id": topic.name})).init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic.name, "{}", partition=1)
    producer.flush(60)
    reader = reader_of(topic)
    wait_for(lambda: "transaction open" in health(lambda: reader.poll(0.1, MessageParts()))[1])
    wait_for(lambda: health(lambda: reader.poll(0.1, MessageParts())) and [*metrics.STALLS] == [f"{topic.name}/1"])
    assert get(port, "/healthz")[0] == 503 and scraped(port)["sketchfit_stalled_seconds"] >= 1
    producer.commit_transaction(60)
    wait_for(lambda: health(lambda: reader.poll(0.1, MessageParts()))[0] == 200)
    reader.close()
    assert "/1 has been stalled" in caplog.text and "/1 is no longer stalled" in caplog.text


def test_a_check_of_the_log_that_keeps_failing_is_a_stall(topic, health, monkeypatch):
    def fail(*_):
        raise Unreachable("no message came")

    topic.send(ROWS[:5], partition=0)
    monkeypatch.setattr(KafkaSource, "shared_until", fail)
    reader = reader_of(topic, epochs={0: 7})
    wait_for(lambda: "(no message came)" in health(lambda: reader.poll(0.3, MessageParts()))[1])
    reader.close()


def test_pulls_that_keep_failing_are_a_stall(subscription, health, monkeypatch):
    def fail(*_, **given):
        raise exceptions.ResourceExhausted("over the quota")

    monkeypatch.setattr("google.cloud.pubsub_v1.SubscriberClient.pull", fail)
    reader = PubSubReader(parse_address(subscription.address), patient=False)
    wait_for(lambda: "over the quota" in health(lambda: reader.poll(0.1))[1])
    reader.close()


@pytest.mark.alone
def test_a_partition_that_ends_in_a_tombstone_goes_on_after_a_brokers_restart(tmp_path):
    infra("up", "kafka")
    with KafkaTopic(1) as topic, follow(topic, tmp_path, *POOLED) as stream:
        topic.send(ROWS[:8])
        topic.producer.produce(topic.name, None, key="3")
        topic.producer.flush(60)
        stream.until(lambda: topic.committed(topic.name) == 9)
        infra("kill", "kafka")
        infra("up", "kafka")
        Topic(KAFKA, 1, topic.name).send(ROWS[8:13])
        stream.until(lambda: total(tmp_path / "out") == 13)
        stream.stop()


HANGING = """
import sys, threading
from pipeline import cli
from pipeline.local import loop

loop._STOP_SECONDS = 1
loop.Loop.turn = lambda self: print("it hangs", flush=True) or threading.Event().wait()
sys.exit(cli.main())
"""


def test_sigterm_ends_a_step_that_hangs(topic, tmp_path):
    command = [sys.executable, "-c", HANGING, "--input", topic.address, "--output", tmp_path, *FLAGS, *POOLED]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as running:
        try:
            assert "it hangs\n" in iter(running.stdout.readline, "")
            running.send_signal(signal.SIGTERM)
            assert running.wait(30) == 1 and "did not stop within 1 s" in running.stderr.read()
        finally:
            running.kill()
