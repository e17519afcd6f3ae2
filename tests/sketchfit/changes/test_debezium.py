"""Debezium's messages as its manual describes them. tests/integration has the real connector's."""

import json
from itertools import pairwise

import pytest

from sketchfit._events.batch import Messages
from sketchfit._input.messages import MessageDecoder
from sketchfit._terms.reading import EARLIER
from tests.sketchfit.changes.upsert.following import Follower, net
from tests.sketchfit.formats.registry import Registry, avro_bytes
from tests.sketchfit.input.reading import Row, from_file, from_topic, id_of, spec_of, write

TIME = 1_714_557_600 * 10**6
OLD, NEW = {"id": 1, "x": 0.5, "y": True, "ts": TIME}, {"id": 1, "x": 2.0, "y": False, "ts": TIME}


def change(op, before=None, after=None, lsn=100, **source):
    source = {
        "connector": "postgresql",
        "table": "t",
        "lsn": lsn,
        "ts_ms": TIME // 1000 + lsn,
        "snapshot": "false",
    } | source
    return {"before": before, "after": after, "source": source, "op": op, "ts_ms": 1}


def wrapped(payload, **types):
    columns = [{"field": name, **kind} for name, kind in types.items()]
    sides = [{"type": "struct", "field": side, "fields": columns} for side in ("before", "after")]
    return {"schema": {"type": "struct", "fields": sides}, "payload": payload}


def read(messages, **options):
    return from_topic(messages, **{"format": "debezium", "time_field": "ts"} | options)


@pytest.mark.parametrize("wrap", [lambda payload: payload, wrapped])
def test_operations_and_tombstones_from_topics_and_files(wrap, tmp_path):
    changes = [
        change("r", None, OLD),
        change("u", OLD, NEW),
        change("d", NEW),
        None,
        change("c", None, OLD),
        change("m"),
    ]
    messages = [wrap(each) for each in changes]
    outcome = read(messages)
    old, new = (id_of(1), (0.5,), 1, TIME), (id_of(1), (2,), 0, TIME)
    signed = [(1, old), (-1, old), (1, new), (-1, new), (1, old)]
    assert outcome.rows == [Row(row[0], sign, *row[1:]) for sign, row in signed]
    assert (outcome.skipped, outcome.rejections, outcome.warnings) == (2, [], {})
    captured = from_file(write(tmp_path / "changes.jsonl", messages), features=[], time_field="ts")
    assert (captured.rows, captured.event_ids, captured.skipped) == (outcome.rows, outcome.event_ids, 2)
    assert captured.plan.spec.format == "debezium"


def test_only_a_redelivery_shares_its_event_id():
    first = change("c", None, OLD)
    others = [
        change("c", None, OLD | {"id": 2}),
        change("c", None, OLD, lsn=101),
        change("d", OLD),
        change("c", None, OLD, table="u"),
    ]
    mysql = [first | {"source": {"file": "bin.1", "pos": 4, "row": row}} for row in (0, 1)]
    again = first | {"ts_ms": 2, "source": first["source"] | {"sequence": '["1","100"]'}}
    outcome = read([first, *others, *mysql, again])
    assert outcome.event_ids[0] == outcome.event_ids[-1]
    assert len(set(outcome.event_ids)) == 7
    assert "several_tables" in outcome.warnings
    unplaced = read([first | {"source": {}}])
    assert (unplaced.event_ids, list(unplaced.warnings)) == ([0], ["missing_event_id"])


def test_a_second_snapshot_is_flagged_and_its_unchanged_rows_count_once():
    snapshots = [change("r", None, OLD, lsn=lsn, snapshot="last") for lsn in (1, 2)]
    outcome = read(snapshots)
    assert len(set(outcome.event_ids)) == 1
    for messages in (
        snapshots,
        [change("c", None, OLD), snapshots[0]],
        [change("r", None, OLD, snapshot="incremental")],
    ):
        assert list(read(messages).warnings) == ["second_snapshot"]


@pytest.mark.parametrize(("mark", "table"), [("last", "t"), ("true", "t"), ("last_in_data_collection", "partition")])
def test_a_second_snapshot_of_the_same_table_is_flagged_after_a_restart(mark, table):
    remembered = {}
    for message in (change("r", None, OLD, snapshot=mark, table=table), change("r", None, NEW, snapshot="first")):
        decoder = MessageDecoder(spec_of(format="debezium"), remembered)
        warnings = decoder.decode(Messages("t/0", [json.dumps(message).encode()], [0])).warnings
    assert list(warnings) == ["second_snapshot"] * (table == "t")


def test_a_row_is_in_the_model_while_it_has_all_its_values():
    unlabelled = OLD | {"y": None}
    states = [None, unlabelled, unlabelled | {"x": 9}, OLD, NEW, NEW | {"x": None}]
    outcome = read([change("u" if old else "c", old, new) for old, new in pairwise(states)])
    assert [(row.sign, row.features) for row in outcome.rows] == [(1, (0.5,)), (-1, (0.5,)), (1, (2,)), (-1, (2,))]
    assert (outcome.codes, outcome.skipped, list(outcome.warnings)) == ([], 2, ["emptied_row"])
    assert read([change("c", None, OLD)], label="misspelt").codes == ["missing_value"]
    assert read([change("u", OLD, NEW | {"x": "many"})]).rows == []


def test_a_truncate_is_flagged():
    outcome = read([change("t")])
    assert outcome.codes == list(outcome.warnings) == ["truncate"]


def decimal(scale):
    return {
        "x": {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": str(scale)}}
    }


@pytest.mark.parametrize(
    ("value", "types", "options", "expected"),
    [
        ("B1g=", decimal(4), {}, 0.188),
        ("+Kg=", decimal(4), {}, -0.188),
        ("1234", decimal(0), {}, 0xD76DF8 - 2**24),
        (0.188, decimal(4), {}, 0.188),
        ("B1g=", {}, {"decimal_scale": {"x": 4}}, 0.188),
        ({"scale": 4, "value": "B1g="}, {}, {}, 0.188),
        ("0.1880", {}, {}, 0.188),
    ],
)
def test_decimals(value, types, options, expected):
    assert read([wrapped(change("c", None, OLD | {"x": value}), **types)], **options).features == [(expected,)]


@pytest.mark.parametrize(
    ("value", "words"), [("B1g=", "--decimal_scale"), ("INFINITY", "finite"), ({"scale": 1, "value": "?"}, "base64")]
)
def test_decimals_that_cannot_be_read(value, words):
    assert words in read([change("c", None, OLD | {"x": value})]).rejections[0].reason


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("io.debezium.time.Date", 2),
        ("io.debezium.time.Timestamp", 172_800_000),
        ("io.debezium.time.MicroTimestamp", 172_800_000_000),
        ("io.debezium.time.NanoTimestamp", 172_800_000_000_000),
        ("io.debezium.time.ZonedTimestamp", "1970-01-03T00:00:00.000000Z"),
        ("io.debezium.time.IsoDate", "1970-01-03Z"),
        (
            "io.debezium.time.StructuredZonedTimestamp",
            {"year": 1970, "month": 1, "day": 3, "hour": 1, "offsetSeconds": 3600},
        ),
        ("org.apache.kafka.connect.data.Date", 2),
        ("org.apache.kafka.connect.data.Timestamp", 172_800_000),
    ],
)
def test_time_types(name, value):
    (row,) = read([wrapped(change("c", None, OLD | {"ts": value}), ts={"name": name})]).rows
    assert row.time == 2 * 86_400 * 10**6


def test_cumulative_models_take_the_commit_time():
    outcome = read([change("u", OLD, NEW, lsn=7)], time_field=None, cumulative=True)
    assert [row.time for row in outcome.rows] == [TIME + 7000] * 2


@pytest.mark.parametrize(
    "message",
    [
        change("u", None, NEW),
        change("d", {"id": 1}),
        change("d", {"id": 1, "x": None, "y": None, "ts": None}),
        change("d", {"id": 1, "x": 0.0, "y": False, "ts": 0, "name": ""}),
        change("d", {"id": 1, "x": {"scale": 0, "value": "AA=="}, "y": 0, "ts": "1970-01-01T00:00:00.000000Z"}),
        change("u", *(row | {"x": "__debezium_unavailable_value"} for row in (OLD, NEW))),
    ],
)
def test_a_change_without_its_whole_row_names_the_cure(message):
    outcome = read([message])
    assert outcome.codes == list(outcome.warnings) == ["replica_identity"]
    assert "REPLICA IDENTITY FULL" in outcome.rejections[0].reason


def test_an_unavailable_value_is_taken_from_the_old_row():
    assert read([change("u", OLD, NEW | {"x": "__debezium_unavailable_value"})]).features == [(0.5,), (0.5,)]


def test_a_date_is_a_day_of_the_windows_calendar():
    message = wrapped(change("c", None, OLD | {"ts": 2}), ts={"name": "io.debezium.time.Date"})
    assert read([message], date_timezone="America/New_York").rows[0].time == (2 * 24 + 5) * 3600 * 10**6


def test_columns_in_capitals_as_oracle_has_them(tmp_path):
    row = {"ID": 1, "X": "B1g=", "Y": True, "TS": TIME}
    messages = [wrapped(change("c", None, row), X=decimal(4)["x"])]
    expected = [Row(id_of(1), 1, (0.188,), 1, TIME)]
    assert read(messages).rows == from_file(write(tmp_path / "e.jsonl", messages), time_field="ts").rows == expected


def test_an_old_row_that_may_be_real_is_used_with_a_warning():
    zeros = {"id": 1, "x": 0, "y": False}
    for row, time_field in ((zeros, None), (zeros | {"x": 5, "ts": "1970-01-01T00:00:00Z"}, "ts")):
        outcome = read([change("d", row)], time_field=time_field)
        assert len(outcome.rows) == 1
        assert "REPLICA IDENTITY FULL" in outcome.warnings["replica_identity"]
    assert not read([change("d", zeros | {"name": "real"})], time_field=None).warnings


def test_other_messages_are_rejected():
    outcome = read([OLD, b"{", [1], change("c"), change("c", None, {"x": 1, "y": 1, "ts": TIME})])
    assert outcome.codes == ["replica_identity", "bad_json", "not_an_object", "bad_change", "missing_id"]


def test_a_snapshot_without_a_commit_time_has_the_envelopes():
    outcome = read([change("r", None, OLD, ts_ms=0) | {"ts_ms": 5}], time_field=None, cumulative=True)
    assert [row.time for row in outcome.rows] == [5000]


def test_a_column_that_was_added_with_a_default():
    changes = [change("c", None, OLD), change("u", OLD | {"n": 1}, OLD | {"n": None}, lsn=101)]
    assert "--default_value n=VALUE" in read(changes, features=["n"]).warnings["absent_column"]
    outcome = read(changes, features=["n"], missing="zero", default_value={"n": "1"})
    assert [(row.sign, *row.features) for row in outcome.rows] == [(1, 1), (-1, 1), (1, 0)]
    assert not outcome.warnings


def test_a_soft_delete_takes_a_row_out_and_brings_it_back():
    live, gone = OLD | {"deleted_at": None}, OLD | {"deleted_at": TIME}
    changes = [change("u" if old else "c", old, new) for old, new in pairwise([None, live, gone, gone, live])]
    assert "--delete_when deleted_at," in read(changes).warnings["deleted_at"]
    outcome = read(changes, delete_when="deleted_at")
    assert ([row.sign for row in outcome.rows], outcome.skipped, outcome.warnings) == ([1, -1, 1], 1, {})


def test_changes_in_avro():
    columns = {
        "id": "int",
        "x": "double",
        "y": "boolean",
        "ts": {"type": "int", "connect.name": "io.debezium.time.Date"},
    }
    row = {
        "type": "record",
        "name": "Value",
        "fields": [{"name": name, "type": kind} for name, kind in columns.items()],
    }
    source = {"type": "record", "name": "Source", "fields": [{"name": "lsn", "type": "long"}]}
    parts = {"before": ["null", row], "after": ["null", "Value"], "source": source, "op": "string"}
    schema = {
        "type": "record",
        "name": "Envelope",
        "fields": [{"name": name, "type": kind} for name, kind in parts.items()],
    }
    update = change("u", OLD | {"ts": 19_000}, NEW | {"ts": 19_001})
    with Registry() as registry:
        outcome = read([registry.register(schema) + avro_bytes(schema, update)], schema_registry=registry.url)
    assert outcome.rows == read([json.dumps(update).encode()], time_unit="d").rows != []


@pytest.mark.parametrize(
    ("kind", "text", "count", "counted"),
    [
        ("IsoTimestamp", "1970-01-03T01:30:00Z", 178_200_000, "Timestamp"),
        ("IsoDate", "1970-01-03Z", 2, "Date"),
    ],
)
def test_an_iso_text_has_no_zone_but_in_a_stream_that_read_it_in_utc(kind, text, count, counted):
    def rows(name, value, **options):
        message = wrapped(change("c", None, OLD | {"ts": value}), ts={"name": f"io.debezium.time.{name}"})
        return read([message], features=["hour(ts)"], **options).rows

    zones = {"timezone": "America/New_York", "date_timezone": "Asia/Tokyo"}
    assert rows(kind, text, **zones)[0].time == rows(counted, count, **zones)[0].time != rows(kind, text)[0].time
    assert rows(kind, text, timezone="Asia/Tokyo") == rows(counted, count, timezone="Asia/Tokyo")
    assert rows(kind, text, **zones, _reading=EARLIER)[0].time == rows(kind, text)[0].time


@pytest.mark.parametrize("options", [{}, {"upsert": True, "table": "t"}])
@pytest.mark.parametrize("wrap", [lambda payload: payload, wrapped])
def test_heartbeats_and_the_bounds_of_transactions_are_skipped(wrap, options, tmp_path):
    begin = {"status": "BEGIN", "id": "5:9", "ts_ms": 1, "event_count": None, "data_collections": None}
    messages = [wrap(each) for each in (begin, change("c", None, OLD), begin | {"status": "END"}, {"ts_ms": 2})]
    for outcome in (read(messages, **options), from_file(write(tmp_path / "e.jsonl", messages), **options)):
        assert (len(outcome.rows), outcome.skipped, outcome.rejections, outcome.warnings) == (1, 3, [], {})


@pytest.mark.parametrize(
    ("kind", "insert", "delete"),
    [
        ("auto", OLD, OLD | {"op": "delete"}),
        ("auto", OLD | {"__deleted": "false"}, OLD | {"__deleted": "true"}),
        ("debezium", change("c", None, OLD), change("d", OLD)),
        ("debezium", OLD | {"__op": "c", "__lsn": 1}, OLD | {"__op": "d", "__lsn": 2}),
    ],
)
def test_without_upsert_a_tombstone_is_told_unless_it_follows_a_delete(kind, insert, delete):
    decoder = MessageDecoder(spec_of(format=kind))

    def warnings(*events):
        values = [event and json.dumps(event).encode() for event in events]
        return decoder.decode(Messages("t/0", values, range(len(values)))).warnings

    assert warnings(insert, delete, None, insert, delete) == warnings(None, insert) == {}
    assert warnings(None)["ignored_tombstones"].endswith("pass --upsert")


@pytest.mark.parametrize("frame", [b"\0\0\0\0\x0a", b"\1" + bytes(range(16))])
def test_json_behind_a_schema_id(frame, tmp_path):
    def framed(*events):
        return [frame + json.dumps(event).encode() for event in events]

    expected = from_topic([OLD, NEW]).rows
    assert from_topic(framed(OLD, NEW)).rows == from_topic([*framed([OLD]), NEW]).rows == expected
    assert read(framed(change("c", None, OLD)), time_field=None).rows == expected[:1]
    assert from_topic([frame + b"{avro"]).codes == ["bad_json"]
    follower = Follower(tmp_path).take([OLD, OLD | {"id": 2}, None], framed({"id": 1}, {"id": 2}, {"id": 1}))
    assert (len(follower.xs), follower.warnings) == (1, {})


def test_a_registry_may_say_that_a_message_is_json(tmp_path):
    with Registry() as registry:
        frame = registry.register({"type": "object"}, schemaType="JSON")
        events = [OLD, {"op": "update", "id": 1, "y": False}]
        follower = Follower(tmp_path, schema_registry=registry.url)
        follower.take([frame + json.dumps(event).encode() for event in events])
        envelope = frame + json.dumps(change("c", None, OLD)).encode()
        assert read([envelope], schema_registry=registry.url).features == [(0.5,)]
    assert follower.table == net(from_topic([OLD | {"y": False}]).rows)


@pytest.mark.parametrize(("column", "is_told"), [("x", True), ("unused", False)])
@pytest.mark.parametrize("kinds", [({"type": "double"}, {"type": "int32"}), (decimal(4)["x"], decimal(2)["x"])])
def test_a_new_type_of_a_column_of_the_model_is_told(kinds, column, is_told):
    messages = [wrapped(change("c", None, OLD), **{column: kind}) for kind in kinds]
    assert list(read(messages).warnings) == ["changed_type"] * is_told
    known = {}
    for message in messages:  # with a restart between them
        decoder = MessageDecoder(spec_of(format="debezium"), known)
        warnings = decoder.decode(Messages("t/0", [json.dumps(message).encode()], [0])).warnings
    assert list(warnings) == ["changed_type"] * is_told


@pytest.mark.parametrize(
    ("connector", "cure"),
    [
        ("mongodb", "with_pre_image"),
        ("oracle", "all columns"),
        ("mysql", "binlog_row_image"),
        ("mariadb", "binlog_row_image"),
        (None, "all columns"),
    ],
)
def test_the_advice_for_a_lacking_old_row_suits_the_database(connector, cure):
    outcome = read([change("d", connector=connector), change("u", None, NEW, connector=connector)])
    texts = [*outcome.warnings.values(), *(each.reason for each in outcome.rejections)]
    assert [cure in text and "REPLICA" not in text for text in texts] == [True] * 3


@pytest.mark.parametrize("wrap", [lambda payload: payload, wrapped])
def test_a_file_may_begin_with_any_number_of_heartbeats(wrap, tmp_path):
    heartbeats, insert = [wrap({"ts_ms": number}) for number in range(3000)], wrap(change("c", None, OLD))
    write(tmp_path / "idle/1.jsonl", heartbeats)
    write(tmp_path / "idle/2.jsonl", [insert])
    for path in (write(tmp_path / "one.jsonl", [*heartbeats, insert]), tmp_path / "idle"):
        outcome = from_file(path, features=[], time_field="ts")
        assert (outcome.features, outcome.skipped, outcome.rejections) == ([(0.5,)], 3000, [])


@pytest.mark.parametrize("upsert", [False, True])
def test_a_renamed_column_is_not_advised_to_be_read_as_zero(upsert):
    renamed = {"id": 1, "renamed": 2, "y": True, "ts": TIME}
    changes = [change("c", None, renamed), change("u", renamed, renamed | {"y": False})]
    values = [json.dumps(each).encode() for each in (*changes, change("c", None, OLD | {"x": None}))]
    decoder = MessageDecoder(spec_of(format="debezium", upsert=upsert))
    *lacking, null = decoder.decode(Messages("t/0", values, range(3))).rejections
    assert ["if it was renamed" in each.reason and "zero" not in each.reason for each in lacking] == [True] * 2
    assert "--missing zero" in null.reason
