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
from sketchfit._base.messages import counted
from sketchfit._input.files.contents import read_messages
from transforms.io.address import parse_address
from transforms.io.publish import open_publisher

_PACK_BYTES = 900_000  # within Kafka's default limit for a message


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("topic", help="kafka://HOST:PORT/TOPIC or pubsub://projects/PROJECT/topics/NAME")
    add("--input", metavar="SOURCE", help="a file, glob or folder (default: the demo)")
    add("--rate", metavar="N", type=float, help="send N events a second (default: no limit)")
    add(
        "--pack",
        metavar="N",
        type=int,
        default=1,
        help="put up to N events in each message, as JSON Lines (default: 1)",
    )
    add("--kafka_config", metavar="FILE", help="a file of Kafka client settings, such as SASL and TLS")
    add_spelling_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if not (address := parse_address(args.topic, "topics")):
        raise InputError(f"{args.topic!r} is not a kafka:// or pubsub:// topic; a file goes after --input")
    if args.rate is not None and not args.rate > 0:
        raise InputError("--rate must be above zero")
    if args.pack < 1:
        raise InputError("--pack must be 1 or more")
    publisher = open_publisher(address, args.kafka_config, create=True)
    started, sent = time.monotonic(), 0
    try:
        for pack in _packs(_messages(args), args.pack):
            if args.rate and (ahead := started + sent / args.rate - time.monotonic()) > 0:
                time.sleep(ahead)
            publisher.send(b"\n".join(pack))
            sent += len(pack)
    except KeyboardInterrupt:
        pass  # Ctrl-C is the normal way to stop early
    publisher.flush()
    print(f"Published {counted(sent, 'event')} to {address} in {time.monotonic() - started:.1f}s.")


def _packs(events: Iterator[bytes], most: int) -> Iterator[list[bytes]]:
    """Groups events into messages of up to `most` each.

    An event that is not a JSON object on one line gets a message to itself, so that it is not read as part of another.
    """
    pack: list[bytes] = []
    size = 0
    for event in events:
        alone = most == 1 or b"\n" in event or event[:1] + event.rstrip()[-1:] != b"{}"
        if pack and (alone or size + len(event) > _PACK_BYTES):
            yield pack
            pack, size = [], 0
        pack.append(event)
        size += len(event) + 1
        if alone or len(pack) == most:
            yield pack
            pack, size = [], 0
    if pack:
        yield pack


def _messages(args: argparse.Namespace) -> Iterator[bytes]:
    """The encoded events of `--input`, or else those of the demo."""
    if args.input is None:
        return map(msgspec.json.encode, events())
    return chain.from_iterable(read_messages(args.input, **spellings_from(args)))
