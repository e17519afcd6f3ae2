"""Opens Kafka's clients with the user's settings, and asks the brokers about a topic.

## Kafka

The run reads every partition, including those added later, with the isolation level `read_committed`. A `--start` time
without a zone is in `--timezone`.

A Kafka user needs only the permission to read the topic. Without permission for the `--group`, the run warns and goes
on, but your tools show no lag, and on a cluster an idle partition holds windows open.

`--kafka_config` names a file of
[librdkafka settings](https://github.com/confluentinc/librdkafka/blob/master/CONFIGURATION.md), whose secrets are masked
in error messages. It cannot change the brokers, the group, the isolation level or how offsets are kept.

For OAuth, set `sasl.mechanism=OAUTHBEARER` and `sasl.oauthbearer.method=oidc`, with `sasl.oauthbearer.client.id`,
`.client.secret` and `.token.endpoint.url`. Amazon MSK's IAM login is refused, because librdkafka cannot get its tokens
from settings alone. Use SCRAM or a TLS certificate there.
"""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.properties import read_properties
from transforms.io.address import KafkaAddress, require_client

_LOG = logging.getLogger(__name__)
_SECRET_NAMES = re.compile(r"password|secret|username|key|pem|jaas|config|token|credential|assertion")


class NoTopic(InputError):
    """The topic does not exist.

    A new stream ends with this error. A running stream waits, since a broker that is starting can say this too.
    """


class Unreachable(SketchfitError):
    """The servers do not answer at the moment."""


@dataclass(frozen=True)
class KafkaConnection:
    """How to reach a topic. It holds the settings file's path and never its contents, so it may be in a job's graph."""

    address: KafkaAddress
    config_file: str | None = None


class KafkaClient:
    """A client whose errors and log lines hold none of the settings file's secrets."""

    def __init__(self, connection: KafkaConnection, kind: str, defaults: dict[str, Any], fixed: dict[str, Any]) -> None:
        """Opens a `Consumer`, a `Producer` or an `AdminClient`, as `kind` says.

        The user's file overrides `defaults`, but not the `fixed` settings.
        """
        self.address = connection.address
        self.library = require_client(self.address)
        given = read_properties(connection.config_file, "--kafka_config") if connection.config_file else {}
        _check_login(given, connection.config_file)
        self._secrets = [value for name, value in given.items() if value and _SECRET_NAMES.search(name)]
        self._last_error = ""
        self.has_controller = False
        """Whether the last call of `leaders` found the cluster's controller among the brokers.

        Callers ask for a topic's id only if it did.
        """
        ours = {"bootstrap.servers": self.address.servers, "error_cb": self._note_error, "logger": self}
        module = import_module("confluent_kafka.admin") if kind == "AdminClient" else self.library
        try:
            self.client = getattr(module, kind)({"client.id": "sketchfit"} | defaults | given | fixed | ours)
        except self.library.KafkaException as error:
            reason = self.redacted(error.args[0].str())
            raise InputError(f"--kafka_config {connection.config_file}: {reason}") from None

    def leaders(self, timeout: float) -> dict[int, bool]:
        """Each partition of the topic, and whether it has a leader."""
        try:
            metadata = self.client.list_topics(self.address.topic, timeout)
        except self.library.KafkaException as error:
            raise Unreachable(self.redacted(error.args[0].str())) from None
        codes, topic = self.library.KafkaError, metadata.topics[self.address.topic]
        self.has_controller = metadata.controller_id in metadata.brokers
        if topic.error is None:
            return {number: partition.leader >= 0 for number, partition in topic.partitions.items()}
        if topic.error.code() == codes.UNKNOWN_TOPIC_OR_PART:
            raise NoTopic(f"the topic {self.address.topic!r} does not exist at {self.address.servers}")
        if topic.error.code() == codes.TOPIC_AUTHORIZATION_FAILED:
            raise InputError(f"no permission for the topic {self.address.topic!r}: check --kafka_config")
        raise Unreachable(topic.error.str())

    def topic_id(self, timeout: float) -> str:
        """The topic's id, or "" if the broker tells none. Only an admin client can ask."""
        self.client.poll(0)  # empties the client's queue of log lines
        topics = self.library.TopicCollection([self.address.topic])
        try:
            found = self.client.describe_topics(topics, request_timeout=timeout)[self.address.topic].result().topic_id
        except self.library.KafkaException as error:
            if error.args[0].code() == self.library.KafkaError._UNSUPPORTED_FEATURE:
                return ""
            raise Unreachable(self.redacted(error.args[0].str())) from None
        return str(found) if found.get_most_significant_bits() or found.get_least_significant_bits() else ""

    def topic_config(self, timeout: float) -> dict[str, str]:
        """The topic's settings, or none if this user may not see them. Only an admin client can ask."""
        resource = import_module("confluent_kafka.admin").ConfigResource("topic", self.address.topic)
        try:
            found = self.client.describe_configs([resource], request_timeout=timeout)[resource].result()
        except self.library.KafkaException:
            return {}
        return {name: entry.value for name, entry in found.items()}

    def unreachable(self, error: Unreachable) -> str:
        """The message for a failed connection. Poll first, so that the client has delivered its own errors."""
        return f"cannot reach Kafka at {self.address.servers}: {self._last_error or error}"

    def redacted(self, text: str) -> str:
        """The text with the secrets of the settings file masked."""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text

    def log(self, level: int, message: str, *arguments: object) -> None:
        """Takes librdkafka's log lines. They repeat every failed connection, so they are logged at debug level."""
        _LOG.debug("%s", self.redacted(message % arguments))

    def _note_error(self, error: Any) -> None:
        if error.code() != self.library.KafkaError._ALL_BROKERS_DOWN:
            self._last_error = self.redacted(error.str())


def _check_login(settings: dict[str, str], path: str | None) -> None:
    """Refuses a login that needs a token which librdkafka cannot fetch by itself, and would wait for without end."""
    mechanism = settings.get("sasl.mechanism", settings.get("sasl.mechanisms", "")).upper()
    is_oidc = settings.get("sasl.oauthbearer.method", "").lower() == "oidc"
    has_token = is_oidc or settings.get("enable.sasl.oauthbearer.unsecure.jwt", "").lower() == "true"
    if mechanism == "AWS_MSK_IAM" or (mechanism == "OAUTHBEARER" and not has_token):
        raise InputError(
            f"--kafka_config {path}: nothing would fetch a token for {mechanism}. For OAuth, set "
            "sasl.oauthbearer.method=oidc. Amazon MSK's IAM login is not supported: use SCRAM or a TLS certificate"
        )
