"""Checks that the messages which `--start` passes over hold nothing newer than the files of `--history`."""

from __future__ import annotations

import time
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

LOOKED_AT = 200
"""How many of a partition's last messages before `--start` are checked."""


def row_times_in(
    source: KafkaSource, partition: int, offsets: range, spec: EventSpec, needs: MessageParts
) -> NDArray[np.int64]:
    """The event times of the rows that these messages insert. Messages that do not come in time are left out."""
    decoder, found, deadline = MessageDecoder(spec), [np.zeros(0, np.int64)], time.monotonic() + CONNECT_SECONDS
    with closing(KafkaReader(replace(source, accept_gaps=True), Position({partition: offsets.start}))) as reader:
        while reader.offsets[partition] < offsets.stop and time.monotonic() < deadline:
            for messages in reader.poll(0.1, needs):
                count = sum(int(each) < offsets.stop for each in messages.positions)
                parts = {name: getattr(messages, name) for name in ("values", "positions", "times", "numbers", "keys")}
                earlier = replace(messages, **{name: own[:count] for name, own in parts.items() if own is not None})
                if count and (batch := decoder.decode(earlier).batch).times is not None:
                    found.append(batch.times[batch.rows.signs == INSERT])
    return np.concatenate(found)
