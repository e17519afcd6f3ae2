"""Each source's own order decides, in whatever order its changes arrive."""

import base64
import random

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.replacements import replacements
from tests.sketchfit.changes.test_debezium import change
from tests.sketchfit.changes.upsert.following import Follower, from_files, net
from tests.sketchfit.input.reading import from_records, write

FEATURES = {"features": ["x1", "x2"]}
ROW = {"id": 1, "x": 1, "y": 0}


def history():
    """As (letter, old row, new row, number), and the table that it leaves."""
    table, steps = {}, []
    for event in replacements(400, ids=40)[0]:
        old, row = table.pop(event["id"], None), {name: event.get(name) for name in ("id", "x1", "x2", "y")}
        if "op" not in event:
            table[event["id"]] = row
            steps.append(("u" if old else "c", old, row, len(steps) + 1))
        elif old:
            steps.append(("d", old, None, len(steps) + 1))
    return steps, net(from_records(list(table.values()), **FEATURES).rows)


STEPS, TABLE = history()
WORDS = {"c": "insert", "u": "update", "d": "delete"}


def debezium(**position):
    return lambda letter, old, new, n: [
        {"op": letter, "before": old, "after": new, "source": {name: at(n) for name, at in position.items()}}
    ]


def images(mark, words, about):
    """An update as its old row and its new one."""

    def events(letter, old, new, n):
        sides = zip((old, new), words[letter], strict=True)
        return [row | {mark: word} | about(n) for row, word in sides if row]

    return events


def binlog(n):
    return f"mysql-bin.{n // 50:06}"


def lsn(n):
    return f"{n // 50:08x}:{n % 50 * 10:08x}:0003"


SOURCES = {
    "postgresql": ("debezium", debezium(lsn=lambda n: n * 1000)),
    "mysql": ("debezium", debezium(file=binlog, pos=lambda n: n % 50 // 2, row=lambda n: n % 2)),
    "sql server": ("debezium", debezium(commit_lsn=lambda n: lsn(n // 3), change_lsn=lsn)),
    "oracle": ("debezium", debezium(scn=str)),
    "maxwell": (
        "maxwell",
        lambda letter, old, new, n: [{"type": WORDS[letter], "position": f"{binlog(n)}:{n % 50}", "data": new or old}],
    ),
    "ticdc": (
        "canal",
        lambda letter, old, new, n: [{"type": WORDS[letter].upper(), "_tidb": {"commitTs": n}, "data": [new or old]}],
    ),
    "goldengate": (
        "goldengate",
        lambda letter, old, new, n: [
            {"op_type": WORDS[letter][0].upper(), "pos": f"{n:020}", "before": old, "after": new}
        ],
    ),
    "flattened": ("auto", lambda letter, old, new, n: [(new or old) | {"__op": letter, "__lsn": n}]),
    "dms": (
        "auto",
        lambda letter, old, new, n: [
            (new or old) | {"op": WORDS[letter][0].upper(), "AR_H_CHANGE_SEQ": f"20240501{n:027}"}
        ],
    ),
    "delta": (
        "auto",
        images(
            "_change_type",
            {"c": (None, "insert"), "u": ("update_preimage", "update_postimage"), "d": ("delete", None)},
            lambda n: {"_commit_version": n},
        ),
    ),
    "delta, overwritten": (
        "auto",
        images("_change_type", dict.fromkeys("cud", ("delete", "insert")), lambda n: {"_commit_version": n}),
    ),
    "sql server cdc": (
        "auto",
        images(
            "__$operation",
            {"c": (None, 2), "u": (3, 4), "d": (1, None)},
            lambda n: {"__$start_lsn": f"0x{n // 3:020X}", "__$seqval": f"{n:020X}"},
        ),
    ),
}


def shuffled(source):
    events = [event for step in STEPS for event in source(*step)]
    return random.Random(0).sample(events + events[::3], len(events) + len(events[::3]))


@pytest.mark.parametrize("name", SOURCES)
def test_shuffled_and_repeated_changes_give_the_table(name, tmp_path):
    kind, events = SOURCES[name][0], shuffled(SOURCES[name][1])
    topic = Follower(tmp_path / "rows", format=kind, **FEATURES).take(events[:200]).take(events[200:], partition="t/1")
    for follower in (topic, from_files(write(tmp_path / "e.jsonl", events), **FEATURES)):
        assert (follower.table, follower.rejections, follower.warnings) == (TABLE, [], {})
    if kind == "auto":
        pd.DataFrame(events).to_csv(tmp_path / "e.csv")
        pd.DataFrame(events).to_parquet(tmp_path / "e.parquet")
        assert [from_files(tmp_path / f"e.{end}", **FEATURES).table for end in ("csv", "parquet")] == [TABLE] * 2


@pytest.mark.parametrize(
    ("name", "sequence"),
    [
        ("mysql", "source.pos"),
        ("mysql", "source.file"),
        ("mysql", "source.file,source.pos,source.row"),
        ("sql server", "source.commit_lsn"),
        ("maxwell", "position"),
        ("dms", "AR_H_CHANGE_SEQ"),
        ("delta, overwritten", "_commit_version"),
        ("sql server cdc", "__$start_lsn"),
    ],
)
def test_a_part_of_a_position_as_the_sequence(name, sequence, tmp_path):
    follower = from_files(write(tmp_path / "e.jsonl", shuffled(SOURCES[name][1])), sequence_field=sequence, **FEATURES)
    assert (follower.table, follower.rejections) == (TABLE, [])


def test_a_sequence_of_two_fields(tmp_path):
    def source(letter, old, new, n):
        return [(new or old) | {"op": WORDS[letter], "day": f"2024-05-{1 + n // 50:02}", "n": n % 50}]

    assert Follower(tmp_path, sequence_field="day,n", **FEATURES).take(shuffled(source)).table == TABLE


@pytest.mark.parametrize("spelt", [bytes, base64.b64encode])
def test_sql_servers_positions_as_bytes(spelt, tmp_path):
    events = [
        event | {name: spelt(int(event[name], 16).to_bytes(10)) for name in ("__$start_lsn", "__$seqval")}
        for event in shuffled(SOURCES["sql server cdc"][1])
    ]
    pq.write_table(pa.Table.from_pylist(events), tmp_path / "e.parquet")
    assert from_files(tmp_path / "e.parquet", **FEATURES).table == TABLE


def test_deltas_own_change_feed(tmp_path):
    rows = pa.table({"id": [1, 2, 3], "x": [1, 2, 3], "y": [0, 1, 0]})
    deltalake.write_deltalake(root := tmp_path / "t", rows, configuration={"delta.enableChangeDataFeed": "true"})
    deltalake.write_deltalake(root, rows, mode="overwrite")
    deltalake.DeltaTable(root).update(new_values={"id": 7, "x": 7}, predicate="id = 2")
    deltalake.DeltaTable(root).delete("id = 3")
    pq.write_table(pa.table(deltalake.DeltaTable(root).load_cdf(0).read_all()), tmp_path / "feed.parquet")
    assert from_files(tmp_path / "feed.parquet").xs == [1, 7]


def test_icebergs_ordinals_count_within_one_export(tmp_path):
    def row(x, kind, ordinal):
        return ROW | {"x": x, "_change_type": kind, "_change_ordinal": ordinal, "_commit_snapshot_id": 70 - ordinal}

    job = "part-0000{}-{}aaaaaaa-1111-2222-3333-444444444444-c000.json"
    write(tmp_path / "in/1" / job.format(0, "a"), [replaced := row(2, "INSERT", 1)])
    write(tmp_path / "in/1" / job.format(1, "a"), [deleted := row(1, "DELETE", 1), row(1, "INSERT", 0)])
    assert from_files(tmp_path / "in").xs == Follower(tmp_path / "rows").take([replaced, deleted]).xs == [2]
    write(tmp_path / "in/2" / job.format(0, "b"), [row(3, "UPDATE_AFTER", 0)])
    assert from_files(tmp_path / "in").xs == [3]


@pytest.mark.parametrize(("is_update", "new_row_id"), [("TRUE", "a"), ("FALSE", "b")])
def test_snowflakes_replacements_in_either_order(is_update, new_row_id, tmp_path):
    def row(x, action, is_update, row_id):
        return ROW | {"x": x, "METADATA$ACTION": action, "METADATA$ISUPDATE": is_update, "METADATA$ROW_ID": row_id}

    pair = [row(2, "INSERT", is_update, new_row_id), row(1, "DELETE", is_update, "a")]
    for step in (1, -1):
        follower = Follower(tmp_path / str(step)).take([row(1, "INSERT", False, "a"), *pair[::step]])
        assert follower.xs == [2]
        assert follower.take([row(2, "DELETE", False, new_row_id)]).xs == []


def test_a_log_that_begins_again_is_followed(tmp_path):
    follower = Follower(tmp_path, format="debezium").take([change("c", None, ROW, lsn=900, ts_ms=10)])
    assert follower.take([change("r", None, ROW | {"x": 2}, lsn=5, ts_ms=20)]).xs == [2]
    assert follower.take([change("u", None, ROW | {"x": 3}, lsn=7, ts_ms=30)]).xs == [3]
    assert follower.take([change("u", None, ROW | {"x": 4}, lsn=6, ts_ms=25)]).xs == [3]


def test_a_transaction_that_was_open_during_postgresqls_snapshot_counts(tmp_path):
    changes = [change("r", None, ROW, lsn=100, ts_ms=20), change("u", None, ROW | {"x": 2}, lsn=90, ts_ms=19)]
    assert Follower(tmp_path, format="debezium").take(changes).xs == [2]


@pytest.mark.parametrize("filler", [None, 0, "1970-01-01T00:00:00.000000Z", "0000-00-00 00:00:00"])
@pytest.mark.parametrize("lsn", [None, 7])
def test_a_delete_without_a_real_sequence_counts(filler, lsn, tmp_path):
    source = {"source": {"lsn": lsn}}
    changes = [
        change("c", None, ROW | {"v": "2024-05-01T10:00Z"}) | source,
        change("d", {"id": 1, "v": filler}) | source,
    ]
    follower = Follower(tmp_path, format="debezium", sequence_field="v").take(changes)
    assert (follower.xs, follower.rejections) == ([], [])


def test_a_delete_with_its_columns_default_goes_by_the_log(tmp_path):
    changes = [change("c", None, ROW | {"v": 5}, lsn=1), change("d", {"id": 1, "v": 1}, lsn=2)]
    assert Follower(tmp_path, format="debezium", sequence_field="v").take(changes * 2).take(changes[:1]).xs == []


@pytest.mark.parametrize("sequence", [None, "source.lsn"])
def test_an_incremental_snapshot_has_no_position(sequence, tmp_path):
    read = change("r", None, ROW | {"x": 2}) | {"source": {"lsn": None, "snapshot": "incremental"}}
    follower = Follower(tmp_path, format="debezium", sequence_field=sequence).take([change("c", None, ROW), read])
    assert (follower.xs, follower.rejections) == ([2], [])


@pytest.mark.parametrize("load", ["1,1,0\n2,2,0\n", "I,1,1,0\nI,2,2,0\n"])
def test_dms_is_read_from_its_full_load_on(load, tmp_path):
    write(tmp_path / "LOAD00000001.csv", load)
    write(tmp_path / "2024/05/01/20240501-100005123.csv", "U,1,7,0\nD,2,2,0\n")
    follower = from_files(tmp_path, header=["op", "id", "x", "y"])
    assert (follower.xs, follower.rejections, follower.warnings) == ([7], [], {})


@pytest.mark.parametrize("names", [("changes-9", "changes-10"), ("day=9/a", "day=10/a"), ("0009", "000a", "0010")])
def test_numbers_in_paths_are_compared_as_numbers(names, tmp_path):
    for x, name in enumerate(names):
        write(tmp_path / f"{name}.jsonl", [ROW | {"x": x}])
    assert [row.features[0] for row in from_files(tmp_path).changes if row.sign > 0] == [*range(len(names))]


@pytest.mark.parametrize("op", ["update", "delete"])
def test_a_change_before_its_row_is_told_unless_the_order_is_known(op, tmp_path):
    events = [ROW | {"op": op, "v": 2}, ROW | {"op": "insert", "v": 1}]
    assert "--sequence_field" in from_files(path := write(tmp_path / "e.jsonl", events)).warnings["change_before_row"]
    assert from_files(path, sequence_field="v").warnings == Follower(tmp_path / "rows").take(events).warnings == {}
    assert from_files(write(path, [ROW, *events])).warnings == {}


def compressed(steps):
    """Transactions of 20 statements, each under one position, with a row number that begins again and again."""
    rng = random.Random(0)
    return [
        debezium(file=lambda n: "binlog.000001", pos=lambda n: n // 20, row=lambda n: rng.randrange(9))(*step)[0]
        for step in steps
    ]


def test_mysqls_compressed_transactions(tmp_path):
    events = [event | {"ts_ms": 1} for event in compressed(STEPS)]
    again = events[:250] + events[190:]  # as after a restart of the connector
    assert from_files(write(tmp_path / "e.jsonl", again), **FEATURES).table == TABLE
    assert Follower(tmp_path / "rows", format="debezium", **FEATURES).take(again).table == TABLE
    timed = [event | {"ts_us": 1000 + place} for place, event in enumerate(events)]
    assert (
        from_files(write(tmp_path / "e.jsonl", random.Random(0).sample(timed, len(timed))), **FEATURES).table == TABLE
    )


@pytest.mark.parametrize("is_flat", [False, True])
def test_sql_servers_rows_swap_their_ids(is_flat, tmp_path):
    def event(letter, number, x, commit, place):
        row, source = ROW | {"id": number, "x": x}, {"commit_lsn": lsn(commit), "change_lsn": lsn(place)}
        if is_flat:
            return row | {"__op": letter, "__ts_ms": 1} | {f"__{name}": value for name, value in source.items()}
        return {"op": letter, "before" if letter == "d" else "after": row, "source": source, "ts_ms": 1}

    swap = [("d", 1, 1, 9, 3), ("d", 2, 2, 9, 4), ("c", 2, 1, 9, 3), ("c", 1, 2, 9, 4)]
    events = [event(*each) for each in [("c", 1, 1, 2, 1), ("c", 2, 2, 2, 2), *swap, *swap]]
    expected = from_records([ROW | {"id": 2, "x": 1}, ROW | {"id": 1, "x": 2}])
    assert from_files(write(tmp_path / "e.jsonl", events)).table == net(expected.rows)


@pytest.mark.parametrize("has_command", [False, True])
def test_such_a_swap_in_sql_servers_change_table_needs_its_command_id(has_command, tmp_path):
    swap = [(1, 1, 1, 3, 1), (2, 2, 1, 3, 2), (1, 2, 2, 4, 1), (2, 1, 2, 4, 2)]
    events = [
        {"__$operation": op, "id": number, "x": x, "y": 0, "__$start_lsn": "0x09", "__$seqval": f"0x0{place}"}
        | ({"__$command_id": command} if has_command else {})
        for op, number, x, place, command in swap
    ]
    follower = from_files(write(tmp_path / "e.jsonl", events))
    assert (follower.xs, follower.warnings) == ([1, 2], {}) if has_command else "swapped_ids" in follower.warnings


IMAGES = {
    "snowflake": lambda is_old, is_update, number: {
        "METADATA$ACTION": "DELETE" if is_old else "INSERT",
        "METADATA$ISUPDATE": is_update,
        "METADATA$ROW_ID": f"r{number}",
    },
    "flink": lambda is_old, is_update, _: {"op": "+-"[is_old] + ("U" if is_update else "ID"[is_old])},
    "iceberg": lambda is_old, is_update, _: {
        "_change_type": (("INSERT", "DELETE"), ("UPDATE_AFTER", "UPDATE_BEFORE"))[is_update][is_old]
    },
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_updates_two_rows_in_either_order_may_change_its_id(name, tmp_path):
    rng, rows = random.Random(0), [ROW | {"id": number} for number in range(8)]
    events = [row | IMAGES[name](False, False, number) for number, row in enumerate(rows)]
    for _ in range(200):
        old, free = rows[number := rng.randrange(8)], sorted({*range(12)} - {row["id"] for row in rows})
        rows[number] = old | {"id": rng.choice([old["id"], rng.choice(free)]), "x": rng.randrange(2)}
        pair = [old | IMAGES[name](True, True, number), rows[number] | IMAGES[name](False, True, number)]
        events += rng.sample(pair, 2)
    topic = Follower(tmp_path / "rows")
    while topic.offset < len(events):
        topic.take(events[topic.offset : topic.offset + 37])
    for follower in (topic, from_files(write(tmp_path / "e.jsonl", events))):
        assert (follower.table, follower.rejections, follower.warnings) == (net(from_records(rows).rows), [], {})


@pytest.mark.parametrize("sequence", [None, "_CHANGE_SEQUENCE_NUMBER"])
def test_bigquerys_change_sequence_numbers(sequence, tmp_path):
    rising = ["9", "A", "10", "77", "7b", "BA/FFFFFFFF", "1E5", "ABC", "FFF", "FFF/B", "FFF/ABC", "F" * 16 + "/0/0/1"]
    rows = [ROW | {"x": x, "_CHANGE_TYPE": "UPSERT", "_CHANGE_SEQUENCE_NUMBER": each} for x, each in enumerate(rising)]
    pairs = [row | {"id": number} for number in range(len(rows) - 1) for row in (rows[number + 1], rows[number])]
    deleted = [{"id": 0, "_CHANGE_TYPE": "DELETE", "_CHANGE_SEQUENCE_NUMBER": "B"}]
    events = [*deleted, *pairs, rows[0] | {"_CHANGE_SEQUENCE_NUMBER": "1/2/3/4/5"}]
    pd.DataFrame(events).to_csv(tmp_path / "e.csv")
    for follower in (
        Follower(tmp_path / "rows", sequence_field=sequence).take(events),
        from_files(tmp_path / "e.csv", sequence_field=sequence),
    ):
        assert (follower.xs, [each.code for each in follower.rejections]) == ([*range(2, len(rows))], ["bad_value"])


@pytest.mark.parametrize("step", [1, -1])
def test_the_messages_times_order_two_partitions(step, tmp_path):
    keys, follower = [b"1", b"2"], Follower(tmp_path / "timed")
    partitions = [("t/0", [ROW, ROW | {"id": 2}], [5, 5]), ("t/1", [ROW | {"x": 2}, None], [6, 6])][::step]
    for partition, events, times in partitions:
        follower.take(events, keys, partition=partition, times=times)
    assert (follower.xs, follower.warnings) == ([2], {})
    follower = Follower(tmp_path / "tied")
    for partition, events, _ in partitions:
        follower.take(events, keys, partition=partition, times=[5, 5])
    assert "--sequence_field" in follower.warnings["several_partitions"]
