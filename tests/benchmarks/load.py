"""JSON events of ten features, written to a real Kafka broker."""

import msgspec
import numpy as np

from tests.scenarios import START

FEATURES = [f"x{number}" for number in range(10)]
FLAGS = ["--label=y", f"--features={','.join(FEATURES)}", "--time_field=ts", "--time_unit=ms", "--window=1m"]
_TEMPLATES = 20_000


def _templates():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(_TEMPLATES, len(FEATURES))).round(4)
    labels = rng.random(_TEMPLATES) < 1 / (1 + np.exp(-features @ rng.normal(size=len(FEATURES))))
    rows = [dict(zip(FEATURES, x, strict=True), y=int(y)) for x, y in zip(features.tolist(), labels, strict=True)]
    return [b'{"id":%d,"ts":%d,' + msgspec.json.encode(row)[1:] for row in rows]


TEMPLATES = _templates()


def fill(topic, per_window, windows, first_window=0):
    """Events in time order, dealt to the partitions in turn. Returns how many."""
    produce, name, partitions = topic.producer.produce, topic.name, topic.partitions
    for window in range(first_window, first_window + windows):
        start = (START + 60 * window) * 1000
        for number in range(per_window):
            value = TEMPLATES[number % _TEMPLATES] % (window * 10**8 + number, start + 60_000 * number // per_window)
            produce(name, value, partition=number % partitions)
            if number % 50_000 == 0 and len(topic.producer) > 40_000:
                topic.producer.flush()
    topic.producer.flush()
    return per_window * windows


def fill_packed(topic, per_window, windows, pack):
    """The same events, `pack` of them in each message."""
    for window in range(windows):
        start = (START + 60 * window) * 1000
        for first in range(0, per_window, pack):
            values = (
                TEMPLATES[n % _TEMPLATES] % (window * 10**8 + n, start + 60_000 * n // per_window)
                for n in range(first, first + pack)
            )
            topic.producer.produce(topic.name, b"\n".join(values), partition=first // pack % topic.partitions)
        topic.producer.flush()
