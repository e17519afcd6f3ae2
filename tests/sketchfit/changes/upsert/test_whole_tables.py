"""Truncates, dropped tables and new snapshots, whichever partition of a topic is read first."""

import random
from collections import defaultdict

import pytest

from sketchfit._terms.reading import EARLIER
from tests.sketchfit.changes.test_debezium import change
from tests.sketchfit.changes.upsert.following import Follower, from_files
from tests.sketchfit.input.reading import from_topic, write

POSITIONS = {
    "postgresql": lambda n: {"lsn": n},
    "mysql": lambda n: {"file": "binlog.000001", "pos": n, "row": 0},
    "sqlserver": lambda n: {"commit_lsn": f"00000001:{n:08x}:0001"},
    "oracle": lambda n: {"scn": str(n)},
}


def row(number, x=None):
    return {"id": number, "x": number if x is None else x, "y": 0}


class Connector:
    """Two partitions of a table, and the messages about them. Some changes happen while nobody listens."""

    def __init__(self, position):
        self.rows, self.messages, self.place, self.position = {}, [], 0, position

    def send(self, op, table, before=None, after=None, snapshot="false"):
        source = {"table": table, "snapshot": snapshot, "ts_ms": 1000 + self.place} | self.position(self.place)
        self.messages.append(
            {"op": op, "before": before, "after": after, "source": source, "ts_ms": 2000 + len(self.messages)}
        )

    def step(self, rng):
        self.place += 1
        table, fate = "ab"[(number := rng.randrange(2, 30)) % 2], rng.random()
        if fate < 0.6:
            self.rows[number] = row(number, self.place)
            self.send("u", table, after=self.rows[number])
        elif fate < 0.9:
            self.rows.pop(number, None)
            self.send("d", table, before={"id": number})
        elif fate < 0.95:
            self.rows = {own: each for own, each in self.rows.items() if own % 2 != number % 2}
            self.send("t", table)
        else:
            self.rows = {own: each for own, each in self.rows.items() if rng.random() < 0.7} | {0: row(0), 1: row(1)}
            for parity, table in enumerate("ab"):
                *others, last = (each for own, each in self.rows.items() if own % 2 == parity)
                for each in others:
                    self.send("r", table, after=each, snapshot="true")
                self.send("r", table, after=last, snapshot=("last_in_data_collection", "last")[parity])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("database", POSITIONS)
def test_truncates_of_partitions_and_new_snapshots_leave_the_table(database, seed, tmp_path):
    rng, connector, partitions = random.Random(seed), Connector(POSITIONS[database]), defaultdict(list)
    for _ in range(150):
        connector.step(rng)
    for place, message in enumerate(connector.messages):  # the topic gains a partition half-way
        number = (message["after"] or message["before"] or {"id": place})["id"]
        partitions[number % (2 if place < 100 else 3)].append(message)
    topic = Follower(tmp_path / "rows", format="debezium", table="a,b")
    for partition in rng.sample(range(3), 3):
        topic.take(partitions[partition], partition=f"t/{partition}")
    for follower in (topic, from_files(write(tmp_path / "e.jsonl", connector.messages), table="a,b")):
        assert (follower.xs, follower.rejections) == (sorted(each["x"] for each in connector.rows.values()), [])


def snapshot(numbers, lsn, marks=("true", "last")):
    return [change("r", None, row(number), lsn, snapshot=marks[number == numbers[-1]]) for number in numbers]


@pytest.mark.parametrize("sequence", [None, "x"])
def test_a_new_snapshot_warns_only_if_it_lacks_rows(sequence, tmp_path):
    follower = Follower(tmp_path, format="debezium", sequence_field=sequence)
    follower.take(snapshot([3, 2, 1], 10) + snapshot([1, 2, 3], 20))
    assert (follower.xs, len(follower.changes), follower.warnings) == ([1, 2, 3], 3, {})
    assert (follower.take(snapshot([2, 1], 30)).xs, list(follower.warnings)) == ([1, 2], ["not_in_snapshot"])


def test_a_transaction_that_was_open_during_the_snapshot_outlives_it(tmp_path):
    later = change("c", None, row(7), lsn=5) | {"ts_ms": 2}
    for step in (1, -1):
        follower = Follower(tmp_path / str(step), format="debezium")
        for partition, messages in list(enumerate([snapshot([1, 2], 10), [later]]))[::step]:
            follower.take(messages, partition=f"t/{partition}")
        assert follower.xs == [1, 2, 7]


def test_a_shards_snapshot_leaves_the_rows_of_another_connector(tmp_path):
    shards = [change("r", None, row(number), number, snapshot="last", name=f"shard{number}") for number in (1, 2)]
    follower = Follower(tmp_path, format="debezium").take(shards)
    assert (follower.xs, follower.warnings) == ([1, 2], {})


def test_a_stream_that_0_3_began_only_warns_of_a_new_snapshot(tmp_path):
    follower = Follower(tmp_path, format="debezium", _reading=EARLIER).take(snapshot([1, 2], 10) + snapshot([1], 20))
    assert (follower.xs, list(follower.warnings)) == ([1, 2], ["second_snapshot"])


def test_a_snapshot_whose_rows_differ_in_position_deletes_none(tmp_path):
    rows = [
        change("r", None, row(number), number, snapshot=mark) for number, mark in enumerate(["first", "true", "last"])
    ]
    assert Follower(tmp_path, format="debezium").take(rows).xs == [0, 1, 2]


def test_a_snapshot_that_begins_again_leaves_nothing_of_the_first_try(tmp_path):
    assert Follower(tmp_path, format="debezium").take(snapshot([1, 2, 3], 10)[:2] + snapshot([2, 3], 20)).xs == [2, 3]


def test_flattened_rows_mark_their_snapshot(tmp_path):
    rows = [row(1) | {"__op": "c", "__lsn": 1}, row(2) | {"__op": "r", "__lsn": 9, "__source_snapshot": "last"}]
    assert from_files(write(tmp_path / "e.jsonl", rows)).xs == [2]
    assert Follower(tmp_path / "rows", format="debezium").take(rows).xs == [2]


@pytest.mark.parametrize(
    ("kind", "read"),
    [
        ("debezium", change("r", None, row(1), snapshot="incremental") | {"source": {"snapshot": "incremental"}}),
        ("maxwell", {"type": "bootstrap-insert", "data": row(1)}),
        ("dms", {"data": row(1), "metadata": {"operation": "load"}}),
        ("auto", row(1) | {"__op": "r"}),
    ],
)
def test_a_second_snapshot_without_an_end_is_told(kind, read, tmp_path):
    assert not (follower := Follower(tmp_path, format=kind).take([read])).warnings
    assert list(follower.take([read]).warnings) == ["second_snapshot"]


def test_a_truncate_after_a_rename_is_told(tmp_path):
    changes = [change("c", None, row(1), 1, table="old"), change("t", lsn=2, table="new")]
    assert (
        "renamed" in Follower(tmp_path, format="debezium", table="old,new").take(changes).warnings["other_tables_stay"]
    )


def canal(kind, time, *numbers, sql=""):
    data = [row(number) for number in numbers] or None
    return {"type": kind, "data": data, "isDdl": not data, "table": "t", "es": time, "ts": time, "sql": sql}


def maxwell(kind, *numbers, **more):
    return {"type": kind, "database": "d", "table": "t", "data": row(*numbers) if numbers else None} | more


def dms(operation, *numbers):
    about = {"operation": operation, "record-type": "data" if numbers else "control", "table-name": "t"}
    return {"data": row(*numbers) if numbers else None, "metadata": about}


DROPS = {
    "canal": [canal("INSERT", 1, 1), canal("ERASE", 2, sql="DROP TABLE t"), canal("CREATE", 3), canal("INSERT", 4, 2)],
    "maxwell": [maxwell("insert", 1), maxwell("table-drop"), maxwell("table-create"), maxwell("insert", 2)],
    "dms": [dms("insert", 1), dms("drop-table"), dms("create-table"), dms("insert", 2)],
}


@pytest.mark.parametrize("kind", DROPS)
def test_a_dropped_table_loses_its_rows(kind, tmp_path):
    assert from_files(write(tmp_path / "e.jsonl", DROPS[kind])).xs == [2]
    assert from_topic(DROPS[kind], format=kind).codes == ["truncate"]


@pytest.mark.parametrize("upsert", [False, True])
@pytest.mark.parametrize(
    ("sql", "moves_rows"),
    [
        ("ALTER TABLE t TRUNCATE PARTITION p1", True),
        ("alter table t drop  partition p1", True),
        ("RENAME TABLE t TO old, new TO t", True),
        ("ALTER TABLE new RENAME TO t", True),
        ("ALTER TABLE t RENAME COLUMN y TO old, RENAME COLUMN new TO y", True),
        ("ALTER TABLE t CHANGE `new` `y` double", True),
        ("ALTER TABLE t CHANGE y y double NOT NULL", False),
        ("ALTER TABLE t RENAME COLUMN note TO remark", False),
        ("ALTER TABLE t RENAME INDEX a TO b", False),
        ("ALTER TABLE t ADD note text", False),
    ],
)
def test_a_statement_that_moves_rows_is_told(sql, moves_rows, upsert):
    messages = {
        "canal": canal("ALTER", 1, sql=sql),
        "maxwell": maxwell("table-alter", sql=sql),
        "debezium": {"source": {"table": "t"}, "databaseName": "d", "ddl": sql, "tableChanges": []},
    }
    for kind, message in messages.items():
        outcome = from_topic([message], format=kind, upsert=upsert)
        assert (outcome.skipped, list(outcome.warnings)) == (1, ["schema_change"] * moves_rows)
        assert from_topic([message], format=kind, table="another").warnings == {}
    assert from_topic([message | {"source": {"snapshot": "true"}}], format="debezium").warnings == {}


def test_the_drop_of_a_database_is_told_although_it_names_no_table():
    message = {"type": "database-drop", "database": "shop", "sql": "DROP DATABASE shop"}
    assert [*from_topic([message], format="maxwell", upsert=True, table="orders").warnings] == ["schema_change"]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("time", [20, 10])
def test_canals_truncate_reaches_the_other_partitions(step, time, tmp_path):
    first = [canal("INSERT", 10, 1), canal("TRUNCATE", time), canal("INSERT", 30, 3)]
    follower = Follower(tmp_path, format="canal")
    for partition, messages in list(enumerate([first, [canal("INSERT", 10, 2), canal("INSERT", 30, 4)]]))[::step]:
        follower.take(messages, partition=f"t/{partition}")
    if time == 10:
        assert list(follower.warnings) == ["several_partitions"]
    else:
        assert (follower.xs, follower.warnings) == ([3, 4], {})


def test_a_collection_of_mongodb_is_a_table(tmp_path):
    def message(op, after, collection="orders"):
        return {"op": op, "before": None, "after": after, "source": {"db": "shop", "collection": collection}}

    ids = ['{"$oid": "00000000000000000000000a"}', '"text"', "7", '{"$numberLong": "8"}', '"stays"']
    keys = [b'{"id": "%s"}' % each.replace('"', '\\"').encode() for each in ids]
    inserts = [message("c", f'{{"_id": {each}, "x": {x}, "y": 0}}') for x, each in enumerate(ids)]
    follower = Follower(tmp_path / "new", format="debezium", id_field="_id", table="orders").take(inserts, keys)
    follower.take([*[message("d", None)] * 3, None, message("d", None, "users")], [*keys[:2], *keys[2:]])
    assert (follower.xs, follower.rejections, follower.warnings) == ([4], [], {})
    assert Follower(tmp_path / "old", format="debezium", table="shop", _reading=EARLIER).take(inserts[:1]).xs == [0]
