"""Seeded histories in which a row's events hold only its new values, and the table that they leave."""

import json
import random

from tests.scenarios import START


def replacements(count, ids, minutes=4, seed=0):
    """Rows move between keys and windows, are sent again unchanged, are deleted and come back."""
    rng, table, events = random.Random(seed), {}, []
    for version in range(count):
        id_, fate = rng.randrange(ids), rng.random()
        row = {"id": id_, "ts": START + rng.randrange(60 * minutes), "shop": rng.choice(["north", "São/Paulo"])}
        row |= {"x1": rng.randrange(-99, 99) / 10, "x2": rng.random(), "y": rng.randrange(2)}
        if fate < 0.15:
            table.pop(id_, None)
            events.append({"op": "delete", "id": id_, "version": version})
        else:
            table[id_] = table.get(id_, row) if fate < 0.3 else row
            events.append(table[id_] | {"version": version})
    return events, list(table.values())


def send_compacted(topic, events):
    """As a compacted topic has them: the id is only in the key, and a delete is a tombstone."""
    for event in events:
        value = None if "op" in event else json.dumps({name: event[name] for name in event.keys() - {"id"}})
        topic.producer.produce(topic.name, value, str(event["id"]))
    assert topic.producer.flush(60) == 0
