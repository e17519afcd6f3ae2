"""Replays a file, or the demo's flights, into a Kafka or Pub/Sub topic as JSON messages."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from itertools import chain

import msgspec

from pipeline.demo.events import events
from pipeline.options.events import add_spelling_arguments, spellings_from
from sketchfit._base.errors import InputError
from sketchfit._events.files import read_messages
from transforms.io.address import parse_address
from transforms.io.publishers import open_publisher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("topic", help="kafka://HOST:PORT/TOPIC or pubsub://projects/PROJECT/topics/NAME")
    add("--input", metavar="SOURCE", help="a file, glob or folder (default: the demo)")
    add("--rate", metavar="N", type=float, help="events a second (default: as fast as it goes)")
    add("--kafka_config", metavar="FILE", help="client settings, such as SASL and TLS")
    add_spelling_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if not (address := parse_address(args.topic, "topics")):
        raise InputError(f"{args.topic!r} is not a kafka:// or pubsub:// topic; a file goes after --input")
    if args.rate is not None and not args.rate > 0:
        raise InputError("--rate must be above zero")
    publisher = open_publisher(address, args.kafka_config, create=True)
    started, sent = time.monotonic(), 0
    try:
        for message in _messages(args):
            if args.rate and (ahead := started + sent / args.rate - time.monotonic()) > 0:
                time.sleep(ahead)
            publisher.send(message)
            sent += 1
    except KeyboardInterrupt:
        pass  # the way to end a slow replay
    publisher.flush()
    print(f"Published {sent:,} events to {address} in {time.monotonic() - started:.1f}s.")


def _messages(args: argparse.Namespace) -> Iterator[bytes]:
    if args.input is None:
        return map(msgspec.json.encode, events())
    return chain.from_iterable(read_messages(args.input, **spellings_from(args)))
