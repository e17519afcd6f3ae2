"""The real servers that infra/local starts, as tests and benchmarks use them."""

import json
import os
import subprocess
import tempfile
import time
import urllib.request
import uuid
from pathlib import Path

from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from tests.scenarios import ROOT
from tests.topics import Topic

KAFKA, PUBSUB = "127.0.0.1:19092", "127.0.0.1:18085"
KAFKA_FOLDER = Path(
    os.environ.get("SKETCHFIT_SERVERS") or f"{tempfile.gettempdir()}/sketchfit-servers-{os.getuid()}", "kafka"
)
ON_FLINK = [
    "--runner=PortableRunner",
    "--job_endpoint=127.0.0.1:18099",
    "--environment_type=LOOPBACK",
    "--parallelism=2",
]


def infra(*words):
    ended = subprocess.run([ROOT / "infra/local", *words], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "still waiting"
        time.sleep(0.3)


class KafkaTopic(Topic):
    def __init__(self, partitions=4, name=None, config=()):
        super().__init__(KAFKA, partitions, name)
        self.admin = AdminClient({"bootstrap.servers": KAFKA, "log_level": 0})
        self.admin.create_topics([NewTopic(self.name, partitions, config=dict(config))])[self.name].result(60)

    def configure(self, settings):
        entries = [
            ConfigEntry(name, str(value), incremental_operation=AlterConfigOpType.SET)
            for name, value in settings.items()
        ]
        resource = ConfigResource("topic", self.name, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result(60)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.admin.delete_topics([self.name])[self.name].result(60)


class Subscription:
    """A topic and its subscription on the emulator."""

    def __init__(self, name=None, ordered=False):
        os.environ["PUBSUB_EMULATOR_HOST"] = PUBSUB
        from google.cloud import pubsub_v1

        name = name or f"test-{uuid.uuid4().hex[:12]}"
        self.topic, self.path = f"projects/local/topics/{name}", f"projects/local/subscriptions/{name}"
        self.address = f"pubsub://{self.path}"
        self.publisher, self.subscriber = pubsub_v1.PublisherClient(), pubsub_v1.SubscriberClient()
        self.publisher.create_topic(name=self.topic)
        self.subscriber.create_subscription(
            request={
                "name": self.path,
                "topic": self.topic,
                "retain_acked_messages": True,
                "enable_message_ordering": ordered,
            }
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.subscriber.delete_subscription(subscription=self.path)
        self.publisher.delete_topic(topic=self.topic)

    def send(self, events):
        values = [(event if isinstance(event, str) else json.dumps(event)).encode() for event in events]
        for future in [self.publisher.publish(self.topic, value) for value in values]:
            future.result(60)


def flink(path, body=None, method=None):
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"http://127.0.0.1:18081/{path}", data, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as response:
        return json.load(response)


class FlinkJob:
    """The job that a running command has submitted under `name`. It is cancelled on leaving the block."""

    def __init__(self, running, name):
        self.running, self._name = running, name
        self.id = running.until(lambda: self._find(name), 180, pause=0.5)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.id = self._find(self._name)  # the command may have submitted it again
        if flink(f"jobs/{self.id}")["state"] not in ("FINISHED", "CANCELED", "FAILED"):
            flink(f"jobs/{self.id}?mode=cancel", method="PATCH")
            wait_for(lambda: flink(f"jobs/{self.id}")["state"] in ("CANCELED", "FAILED", "FINISHED"), 120)
            time.sleep(1)
            infra("up", "flink")  # Beam may read RocksDB after it is closed, which crashes the task manager

    @staticmethod
    def _find(name):
        named = [(job["start-time"], job["jid"]) for job in flink("jobs/overview")["jobs"] if job["name"] == name]
        return max(named)[1] if named else None

    def checkpoints(self):
        return flink(f"jobs/{self.id}/checkpoints")

    def next_checkpoint(self):
        """Waits for one that began after this call."""

        def latest():
            completed = self.checkpoints()["latest"]["completed"]
            return completed and completed["trigger_timestamp"] > asked and completed

        asked = time.time() * 1000
        return self.running.until(latest, 180, pause=0.5)

    def stop_with_savepoint(self, folder):
        request = flink(f"jobs/{self.id}/stop", {"targetDirectory": f"file://{folder}", "drain": False})["request-id"]
        while (answer := flink(f"jobs/{self.id}/savepoints/{request}"))["status"]["id"] != "COMPLETED":
            time.sleep(0.5)
        return answer["operation"]["location"]
