"""Reads the messages that `--start` skips, to check that they hold nothing newer than the files of `--history`."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sketchfit._events.spec import EventSpec
from sketchfit._input.messages import MessageDecoder
from sketchfit._sketch.rows import INSERT
from transforms.io.kafka.position import Position
from transforms.io.kafka.reader import KafkaReader, MessageParts
from transforms.io.kafka.source import CONNECT_SECONDS, KafkaSource

_LAST = 200  # this many messages before the start are checked whatever their timestamps


def times_passed_over(
    source: KafkaSource, partition: int, skipped: range, since: int, spec: EventSpec, needs: MessageParts
) -> Iterator[NDArray[np.int64]]:
    """Yields the event times of the rows that `--start` skips in a partition, batch by batch.

    `since` is the time at which the files of `--history` end. Of the `skipped` offsets, it reads those whose messages
    were sent from then on, and at least the last 200. It gives up after ten seconds.
    """
    source, deadline = replace(source, start=max(since, 0), accept_gaps=True), time.monotonic() + CONNECT_SECONDS
    first = max(min(source.first_offsets(source.extent())[partition], skipped.stop - _LAST), skipped.start)
    decoder = MessageDecoder(spec)
    with closing(KafkaReader(source, Position({partition: first}))) as reader:
        while reader.offsets[partition] < skipped.stop and time.monotonic() < deadline:
            for messages in reader.poll(0.1, needs):
                count = sum(int(each) < skipped.stop for each in messages.positions)
                parts = {name: getattr(messages, name) for name in ("values", "positions", "times", "numbers", "keys")}
                earlier = replace(messages, **{name: own[:count] for name, own in parts.items() if own is not None})
                if count and (batch := decoder.decode(earlier).batch).times is not None:
                    yield batch.times[batch.rows.signs == INSERT]
