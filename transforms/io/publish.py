"""Publishes snapshots and other messages to a Kafka or Pub/Sub topic."""

from __future__ import annotations

import json
from collections.abc import Iterable
from concurrent import futures
from typing import Any, Protocol

import apache_beam as beam

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._snapshots.document import Document
from sketchfit._snapshots.layout import snapshot_folder
from transforms.io.address import Address, KafkaAddress, PubSubAddress, require_client
from transforms.io.kafka.client import KafkaClient, KafkaConnection, Unreachable
from transforms.io.kafka.source import CONNECT_SECONDS
from transforms.io.pubsub.reader import open_client

_DELIVERY_SECONDS = 120


class PublishFn(beam.DoFn):
    """Sends each stored snapshot as JSON, at least once.

    The message's key is the snapshot's folder, so a compacted topic keeps each snapshot's last revision.
    """

    def __init__(self, address: Address, kafka_config: str | None = None) -> None:
        self._address, self._kafka_config = address, kafka_config

    def setup(self) -> None:
        self._publisher = open_publisher(self._address, self._kafka_config)

    def process(self, document: Document) -> Iterable[Any]:
        self._publisher.send(json.dumps(document).encode(), snapshot_folder(document), document.get("run"))
        return ()

    def finish_bundle(self) -> None:
        self._publisher.flush()


class Publisher(Protocol):
    """Sends messages to a Kafka or Pub/Sub topic."""

    def send(self, value: bytes, key: str | None = None, run: str | None = None) -> None:
        """Queues a message. Kafka keeps the messages of one `key` in order.

        `run` is the id of the run that made the message. It is sent as a Kafka header or a Pub/Sub attribute.
        """

    def flush(self) -> None:
        """Returns once the server has every message sent, or raises."""


def open_publisher(address: Address, kafka_config: str | None = None, *, create: bool = False) -> Publisher:
    """Connects to a topic. `create` lets a Kafka broker make a missing topic, if it is set up to."""
    if isinstance(address, KafkaAddress):
        return _KafkaPublisher(KafkaConnection(address, kafka_config), create)
    return _PubSubPublisher(address)


class _KafkaPublisher:
    def __init__(self, connection: KafkaConnection, create: bool) -> None:
        defaults = {"linger.ms": 20, "sticky.partitioning.linger.ms": 0, "message.timeout.ms": _DELIVERY_SECONDS * 1000}
        fixed = {
            "enable.idempotence": True,
            "allow.auto.create.topics": create,
            "delivery.report.only.error": True,
            "on_delivery": self._note_failure,
        }
        self._kafka = KafkaClient(connection, "Producer", defaults, fixed)
        self._failure: str | None = None
        try:
            self._kafka.leaders(CONNECT_SECONDS)
        except Unreachable as error:
            self._kafka.client.poll(0)
            raise InputError(self._kafka.unreachable(error)) from None
        except InputError:
            if not create:
                raise

    def send(self, value: bytes, key: str | None = None, run: str | None = None) -> None:
        try:
            self._kafka.client.produce(self._kafka.address.topic, value, key, headers={"run": run} if run else None)
        except BufferError:
            self.flush()
            self.send(value, key, run)
        except self._kafka.library.KafkaException as error:
            self._note_failure(error.args[0], None)
            self.flush()

    def flush(self) -> None:
        while self._kafka.client.flush(0.5):  # in short steps, so that Ctrl-C is noticed
            pass
        failure, self._failure = self._failure, None
        if failure:
            raise SketchfitError(f"cannot publish to {self._kafka.address}: {failure}")

    def _note_failure(self, error: Any, message: Any) -> None:
        if error:
            self._failure = self._kafka.redacted(error.str())


class _PubSubPublisher:
    MAX_PENDING = 20_000

    def __init__(self, address: PubSubAddress) -> None:
        batches = require_client(address).types.BatchSettings(max_messages=1000, max_latency=0.05)
        self._address, self._client = address, open_client(address, "PublisherClient", batch_settings=batches)
        self._pending: list[futures.Future] = []
        self._check_topic()

    def send(self, value: bytes, key: str | None = None, run: str | None = None) -> None:
        self._pending.append(self._client.publish(self._address.path, value, **{"run": run} if run else {}))
        if len(self._pending) >= self.MAX_PENDING:
            self.flush()

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        done, waiting = futures.wait(pending, _DELIVERY_SECONDS)
        failure = "no answer" if waiting else next(filter(None, (future.exception() for future in done)), None)
        if failure:
            raise SketchfitError(f"cannot publish to {self._address}: {failure}")

    def _check_topic(self) -> None:
        from google.api_core import exceptions

        try:
            self._client.get_topic(topic=self._address.path, retry=None, timeout=CONNECT_SECONDS)
        except exceptions.NotFound:
            raise InputError(f"the topic {self._address.path} does not exist") from None
        except exceptions.PermissionDenied:
            pass  # the publisher role may publish, but not describe
        except exceptions.GoogleAPIError as error:
            raise InputError(f"cannot reach Pub/Sub for {self._address.path}: {error}") from None
