"""Operations, ids, and the same events in every format."""

import csv
import json
import pickle
import random

import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchfit._events.batch import Messages
from sketchfit._input.messages import MessageDecoder
from sketchfit._values.paths import leaves
from tests.scenarios import ROOT, history
from tests.sketchfit.input.reading import Outcome, Row, from_file, from_records, from_topic, id_of, spec_of, write

SCHEMA = json.loads((ROOT / "docs/reference/event.avsc").read_text())
OPTIONS = {"features": ["x1", "x2"], "time_field": "ts", "key_field": "shop"}


def test_the_four_operations():
    old, new = {"id": 1, "x": 1, "z": 2, "y": 1, "k": "a"}, {"id": 1, "x": 3, "z": 2, "y": 0, "k": "b"}
    events = [old, {"op": "update", "before": old, "after": new}, {"op": "add", "id": 1, "z": -2, "y": 0, "k": "b"}]
    outcome = from_topic([*events, {"op": "DELETE", **new}], features=["x", "z"], key_field="k")
    assert outcome.rows == [
        Row(id_of(1), 1, (1, 2), 1, key="a"),
        Row(id_of(1), -1, (1, 2), 1, key="a"),
        Row(id_of(1), 1, (3, 2), 0, key="b"),
        Row(id_of(1), 0, (0, -2), 0, key="b"),
        Row(id_of(1), -1, (3, 2), 0, key="b"),
    ]


def test_an_add_can_change_an_l1_target_alone():
    events = [{"op": "add", "id": 1, "y": -4}, {"op": "add", "id": 1, "x": 2}]
    assert from_topic(events, logistic=False).rows == [Row(id_of(1), 0, (0,), -4), Row(id_of(1), 0, (2,), 0)]


@pytest.mark.parametrize(
    ("event", "code", "words"),
    [
        ({"op": "amend", "id": 1, "x": 1, "y": 1}, "bad_op", "'amend'"),
        ({"op": "C", "id": 1, "x": 1, "y": 1}, "bad_op", "--op_field ''"),
        ({"op": "c", "after": {"id": 1, "x": 1, "y": 1}}, "bad_op", "--format debezium"),
        ({"op": "delete", "x": 1, "y": 1}, "missing_id", "--id_field"),
        ({"op": "delete", "id": 1, "y": 1}, "missing_value", "'x'"),
        ({"op": "add", "id": 1, "y": 1}, "missing_value", "no feature"),
        ({"op": "add", "id": 1, "x": 1}, "missing_value", "label"),
        ({"op": "update", "after": {"id": 1, "x": 1, "y": 1}}, "bad_op", "--upsert"),
        ({"op": "update", "before": {"x": 1, "y": 1}, "after": {"id": 1, "x": 1, "y": 1}}, "missing_id", "'before'"),
        ({"op": "update", "before": {"id": 1, "x": 1, "y": 1}, "after": {"id": 1, "y": 1}}, "missing_value", "'after'"),
        ([1, 2], "not_an_object", "object"),
    ],
)
def test_a_bad_event_is_rejected_whole_and_alone(event, code, words):
    good = {"id": 9, "x": 1, "y": 1}
    outcome = from_topic([good, event, good])
    (rejection,) = outcome.rejections
    assert (rejection.code, rejection.position, json.loads(rejection.event)) == (code, {"offset": 1}, event)
    assert words in rejection.reason
    assert outcome.rows == from_topic([good, good]).rows


def test_rows_without_ids_are_told_apart_by_their_places():
    decoder, values = MessageDecoder(spec_of()), [b'{"x": 1, "y": 1}'] * 2

    def ids(source, positions):
        return [row.id for row in Outcome([decoder.decode(Messages(source, values, positions))]).rows]

    assert len({*ids("a", [0, 1]), *ids("b", [0, 1]), *ids("a", ["m1", "m2"])}) == 6
    assert ids("a", [0, 1])[1] == ids("a", [1, 2])[0]


def test_a_message_s_own_time_stands_in_and_a_tombstone_is_skipped():
    messages = Messages("t", [b'{"x": 1, "y": 1}', None, b'{"x": 1, "y": 1}'], [0, 1, 2], np.array([5, 6, -1]))
    outcome = Outcome([MessageDecoder(spec_of()).decode(messages)])
    assert ([row.time for row in outcome.rows], outcome.skipped, outcome.codes) == ([5], 1, ["missing_value"])


def test_duplicates_share_an_event_id():
    row = {"id": 1, "x": 1, "y": 1}
    events = [row | {"e": 5}, {"op": "update", "e": "5", "before": row, "after": row}, row | {"e": 6}, row]
    outcome = from_topic(events, event_id_field="e")
    assert outcome.event_ids == [id_of(5)] * 3 + [id_of(6), 0]
    assert "missing_event_id" in outcome.warnings


def test_an_empty_batch_is_no_error():
    assert from_topic([], **OPTIONS).rows == from_records([], **OPTIONS).rows == []


def test_a_batch_can_reject_its_events_after_a_journey():
    batch = MessageDecoder(spec_of()).decode(Messages("t", [b"{", b'{"x":1,"y":1}'], [7, 8])).batch
    batch = pickle.loads(pickle.dumps(batch))
    late = batch.origin.rejection(batch.events[0], "late", "too late")
    assert (late.position, late.event) == ({"offset": 8}, '{"x":1,"y":1}')


@pytest.mark.parametrize("seed", range(3))
def test_every_format_gives_the_same_rows(seed, tmp_path):
    rng, (events, _) = random.Random(seed), history(300, minutes=3, seed=seed)
    for event in events:
        event.get("after", event)["x2"] = rng.gauss(0, 1) * 10 ** rng.randint(-8, 12)
    events += [{"op": "add", "id": 3, "ts": events[0]["ts"], "shop": "north", "x2": 0.1, "y": 1}]
    expected = from_topic(events, **OPTIONS)
    assert len(expected.rows) > len(events)
    assert not expected.rejections

    flat = [dict(leaves(event)) for event in events]
    with (tmp_path / "e.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, sorted(set().union(*flat)))
        writer.writeheader()
        writer.writerows(flat)
    table = pa.Table.from_struct_array(pa.array(events))
    pq.write_table(table, tmp_path / "e.parquet", row_group_size=50)
    with (tmp_path / "e.avro").open("wb") as file:
        schema = json.loads(json.dumps(SCHEMA).replace('"key"', '"shop"'))
        fastavro.writer(file, schema, events, codec="deflate", sync_interval=500)
    write(tmp_path / "e.jsonl", events)
    write(tmp_path / "e.json", json.dumps(events, indent=2, ensure_ascii=False))

    for path in tmp_path.iterdir():
        for split_bytes in (10**9, 3000):
            outcome = from_file(path, split_bytes, **OPTIONS)
            assert outcome.rows == expected.rows, path
            assert (len(outcome.plan.splits) > 1) == (split_bytes == 3000 and path.suffix != ".json")
    for records in (events, flat, table, pd.DataFrame(events)):
        assert from_records(records, **OPTIONS).rows == expected.rows
