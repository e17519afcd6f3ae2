"""The addresses of topics and subscriptions."""

from __future__ import annotations

import re
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from sketchfit._base.errors import InputError


@dataclass(frozen=True)
class KafkaAddress:
    servers: str
    topic: str

    def __str__(self) -> str:
        return f"kafka://{self.servers}/{self.topic}"


@dataclass(frozen=True)
class PubSubAddress:
    path: str
    """`projects/P/subscriptions/S` or `projects/P/topics/T`."""

    def __str__(self) -> str:
        return f"pubsub://{self.path}"


Address = KafkaAddress | PubSubAddress


def parse_address(text: str, pubsub_kind: str = "subscriptions") -> Address | None:
    """Parses a kafka:// or pubsub:// address. Returns None for any other text, such as a file's path.

    `pubsub_kind` is what a Pub/Sub address must name: `subscriptions` or `topics`.
    """
    scheme, separator, rest = text.partition("://")
    if separator and scheme == "kafka":
        if "@" in rest:
            raise InputError("keep credentials out of a kafka:// address: put them in a --kafka_config file")
        if not (found := re.fullmatch(r"([^/\s]+)/([\w.-]+)", rest, re.ASCII)):
            raise InputError(f"{text!r} is not of the form kafka://host:port/topic")
        return KafkaAddress(*found.groups())
    if separator and scheme == "pubsub":
        if not re.fullmatch(rf"projects/[^/\s]+/{pubsub_kind}/[^/\s]+", rest):
            raise InputError(f"{text!r} is not of the form pubsub://projects/PROJECT/{pubsub_kind}/NAME")
        return PubSubAddress(rest)
    return None


def require_client(address: Address) -> ModuleType:
    """Imports the client library for an address, or raises an error that names the extra to install."""
    kafka = isinstance(address, KafkaAddress)
    module, extra = ("confluent_kafka", "kafka") if kafka else ("google.cloud.pubsub_v1", "gcp")
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{address} needs the {extra} extra: in the checkout, pip install '.[{extra}]'") from None
