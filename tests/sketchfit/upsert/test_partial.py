"""Updates that leave out columns, rows that are rejected and then mended, and several tables in one topic."""

import json
import random
from collections import Counter

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchfit._base.errors import InputError
from sketchfit._events.batch import Messages
from sketchfit._events.messages import MessageDecoder
from sketchfit._upsert.disk import DiskStore
from tests.sketchfit.events.reading import from_file, from_records, from_topic, spec_of, write
from tests.sketchfit.events.test_debezium import change, wrapped
from tests.sketchfit.upsert.following import Follower, from_files, net

TOAST = "__debezium_unavailable_value"
ROW = {"id": 1, "x": 1, "y": 0}
OPTIONS = {
    "features": ["a", "a*b"],
    "categorical": {"c": ["p", "q", "*"]},
    "hashed": {"h": 4},
    "key_field": "k,l",
    "time_field": "ts",
    "weight_field": "w",
}
VALUES = {
    "y": [0, 1, 0, 1, None],
    "a": [0.5, 2, 3, 4, "many"],
    "b": [1, -3, 7, 9, None],
    "c": ["p", "q", "r"],
    "h": ["s", "t", "u"],
    "k": ["north", "a,b\\"],
    "l": ["1", "2"],
    "ts": [1_714_557_600, 1_714_567_600],
    "w": [1, 2.5],
}


def leaving_out(row, changed):
    return {"op": "update", "id": row["id"], **changed}


WRITERS = {
    "own": ("auto", lambda row: row, leaving_out),
    "own, with sides": (
        "auto",
        lambda row: row,
        lambda row, new: {"op": "update", "before": {"id": row["id"]}, "after": new},
    ),
    "flattened": (
        "auto",
        lambda row: row,
        lambda row, new: dict.fromkeys(row, TOAST) | {"id": row["id"], "__op": "u"} | new,
    ),
    "maxwell": (
        "maxwell",
        lambda row: {"type": "insert", "data": row},
        lambda row, new: {"type": "update", "data": {"id": row["id"]} | new},
    ),
    "debezium": (
        "debezium",
        lambda row: change("c", None, row),
        lambda row, new: change("u", None, dict.fromkeys(row, TOAST) | {"id": row["id"]} | new),
    ),
}


@pytest.mark.parametrize("missing", ["reject", "zero"])
@pytest.mark.parametrize("name", WRITERS)
def test_partial_updates_give_the_table_and_its_rejected_rows(name, missing, tmp_path):
    (kind, insert, update), rng, table, events = WRITERS[name], random.Random(0), {}, []
    for _ in range(500):
        row, id_ = {column: rng.choice(values) for column, values in VALUES.items()}, rng.randrange(60)
        if id_ in table and rng.random() < 0.9:
            table[id_] = table[id_] | (new := dict(rng.sample(list(row.items()), rng.randrange(1, 4))))
            events.append(update(table[id_], new))
        else:
            table[id_] = {"id": id_} | row
            events.append(insert(table[id_]))
    options = OPTIONS | {"missing": missing}
    expected = from_records([row for row in table.values() if kind == "auto" or row["y"] is not None], **options)
    cut = Follower(tmp_path / "rows", format=kind, **options)
    while cut.offset < len(events):
        cut.take(events[cut.offset : cut.offset + rng.randrange(1, 80)])
        cut.store = DiskStore(tmp_path / "rows", cut.store.save(), True)
    whole = from_files(write(tmp_path / "e.jsonl", events), format=kind, **options)
    assert cut.changes == whole.changes
    assert whole.table == net(expected.rows)
    assert {row.id: row.weight for row in whole.changes}.items() >= {
        row.id: row.weight for row in expected.rows
    }.items()
    for follower in (cut, whole):
        places = Counter()
        for (place, _), count in follower.lacking.items():
            places[place] += count
        assert places == Counter(each.counted_at for each in expected.rejections)


def test_a_replacement_is_whole(tmp_path):
    follower = Follower(tmp_path, missing="zero").take([ROW, {"op": "upsert", "id": 1, "y": 1}])
    assert follower.xs == [0]


@pytest.mark.parametrize("event", [{"op": "update", "id": 1, "x": 1, "k": "a"}, ROW | {"k": TOAST}])
def test_with_no_stored_row_the_event_is_rejected_whole(event, tmp_path):
    follower = Follower(tmp_path, key_field="k", missing="zero").take([event])
    (rejection,) = follower.rejections
    assert (follower.xs, rejection.position, follower.skipped) == ([], {"offset": 0}, 0)
    assert "no stored row has the value" in rejection.reason and '"id": 1' in rejection.event
    assert all(b"offset" not in path.read_bytes() for path in (follower.store.save() and tmp_path.iterdir()))
    assert (follower.take([ROW | {"k": "a"}]).xs, +follower.lacking) == ([1], {})


def test_maxwell_may_leave_out_a_null(tmp_path):
    changes = [{"type": "insert", "data": ROW}, {"type": "update", "data": {"id": 1, "y": 0}, "old": {"x": 1}}]
    assert Follower(tmp_path, format="maxwell", missing="zero").take(changes).xs == [0]


def test_a_change_that_comes_after_a_later_partial_one_is_told(tmp_path):
    changes = [
        change("c", None, ROW, lsn=1),
        change("u", None, ROW | {"x": TOAST}, lsn=3),
        change("u", None, ROW, lsn=2),
    ]
    assert list(Follower(tmp_path, format="debezium").take(changes).warnings) == ["behind_partial_update"]


def of(table, op, row, lsn):
    return change(op, row if op == "d" else None, None if op == "d" else row, lsn, table=table, db="shop")


OTHERS = [("c", {"id": 1, "name": "a"}), ("u", {"id": 1, "name": "b"}), ("d", {"id": 1}), None, ("t", None)]


@pytest.mark.parametrize("table", [None, "orders", "shop.ORDERS", "ord*,items"])
@pytest.mark.parametrize("place", range(len(OTHERS) + 1))
def test_another_table_never_touches_a_row(table, place, tmp_path):
    changes = [each and of("customers", *each, lsn) for lsn, each in enumerate(OTHERS, 5)]
    changes.insert(place - (place == 3), of("orders", "c", ROW, 1))
    follower = Follower(tmp_path, format="debezium", table=table).take(changes, [b'{"id": 1}'] * len(changes))
    assert follower.xs == [1]
    assert (
        (follower.rejections, follower.warnings) == ([], {})
        if table
        else "--table" in follower.warnings["several_tables"]
    )
    assert follower.take([of("orders", "d", {"id": 1}, 20)]).xs == []


def test_two_tables_that_both_fit_and_share_an_id(tmp_path):
    changes = [of("eu", "c", ROW, 1), of("us", "c", ROW | {"x": 2}, 2), of("us", "c", ROW | {"id": 2, "x": 3}, 3)]
    follower = Follower(tmp_path / "a", format="debezium").take(changes)
    assert (follower.xs, [each.code for each in follower.rejections]) == ([1, 3], ["several_tables"])
    assert Follower(tmp_path / "b", format="debezium", table="eu,us").take(changes).xs == [2, 3]


def test_a_table_is_chosen_without_upsert_and_among_marked_rows(tmp_path):
    changes = [of("customers", "c", {"id": 1, "age": 7}, 1), of("orders", "c", ROW, 2)]
    outcome = from_file(path := write(tmp_path / "e.jsonl", changes), features=(), table="orders")
    assert (outcome.plan.spec.features, outcome.features, outcome.skipped) == (("x",), [(1,)], 1)
    with pytest.raises(InputError, match=r"no change of --table order: it has 'shop.customers', 'shop.orders'"):
        from_file(path, table="order")
    assert "no_such_table" in from_topic(changes, format="debezium", table="order").warnings
    marked = [ROW | {"__op": "c", "__table": "orders"}, {"id": 1, "__op": "d", "__table": "customers"}]
    assert from_topic(marked, table="orders").features == [(1,)]
    assert Follower(tmp_path / "rows").take(marked).xs == [1]


def test_without_upsert_a_placeholder_is_no_key():
    (rejection,) = from_topic([ROW | {"k": TOAST, "__deleted": "false"}], key_field="k").rejections
    assert rejection.reason.endswith("has not changed: pass --upsert")


RENAMED = {"id": 1, "renamed": 2, "y": 1, "note": "same"}


@pytest.mark.parametrize(
    ("kind", "insert", "update"),
    [
        ("debezium", change("c", None, ROW), change("u", None, RENAMED)),
        ("debezium", ROW | {"__op": "c"}, RENAMED | {"__op": "u"}),
        ("auto", ROW | {"__op": "c"}, RENAMED | {"__op": "u"}),
        ("dms", *({"data": row, "metadata": {"operation": op}} for op, row in (("insert", ROW), ("update", RENAMED)))),
    ],
)
def test_a_source_of_whole_rows_leaves_out_no_column_by_chance(kind, insert, update, tmp_path):
    follower = Follower(tmp_path, format=kind).take([insert, update])
    assert (follower.xs, [each.reason[:14] for each in follower.rejections]) == ([], ["'x' is missing"])


@pytest.mark.parametrize(
    ("kind", "update"),
    [
        ("maxwell", {"type": "update", "data": RENAMED, "old": {"y": 0}}),
        ("maxwell", {"type": "update", "data": RENAMED, "old": {"renamed": 1, "y": 0, "note": "other"}}),
        ("canal", {"type": "UPDATE", "data": [RENAMED], "old": [{"y": 0}]}),
        ("canal", {"type": "UPDATE", "data": [RENAMED], "old": [{"renamed": 1, "y": 0, "note": "other"}]}),
        ("goldengate", {"op_type": "U", "before": RENAMED | {"y": 0}, "after": RENAMED}),
    ],
)
def test_where_updates_may_be_partial_one_that_looks_whole_is_told(kind, update, tmp_path):
    assert "renamed" in Follower(tmp_path, format=kind).take([update]).warnings["absent_column"]


@pytest.mark.parametrize(
    ("kind", "wrap"),
    [
        ("maxwell", lambda word, row: {"type": word, "data": row}),
        ("goldengate", lambda word, row: {"op_type": word[0], "after": row}),
    ],
)
def test_a_partial_update_with_a_new_column_is_told_also_after_a_restart(kind, wrap):
    spec, remembered = spec_of(format=kind, upsert=True), {}

    def warnings(word, row):
        messages = Messages("t/0", [json.dumps(wrap(word, row)).encode()], [0])
        return MessageDecoder(spec, remembered).decode(messages).warnings

    assert warnings("update", {"id": 1, "y": 1}) == warnings("insert", ROW) == {}
    assert warnings("update", {"id": 1, "y": 1}) == {}
    assert "the new column 'renamed'" in warnings("update", {"id": 1, "renamed": 2})["absent_column"]


@pytest.mark.parametrize(
    ("value", "placeholder", "options"),
    [
        ([*range(40)], [*TOAST.encode()], {"features": ["v.0", "v.27", "v.30"]}),
        (["p", "q"], [TOAST], {"hashed": {"v.0": 4, "v.1": 4}}),
        (["p"], ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"], {"hashed": {"v.0": 64}}),
        ({"a": 1}, {TOAST: TOAST}, {"features": ["v.a"]}),
        ('{"a":"1"}', f'{{"{TOAST}":"{TOAST}"}}', {"hashed": {"v": 64}}),
    ],
)
def test_the_placeholder_of_each_type(value, placeholder, options, tmp_path):
    old, new = ROW | {"v": value}, ROW | {"v": placeholder, "y": 1}
    expected = net(from_records([old | {"y": 1}], **options).rows)
    flat = [old | {"__op": "c"}, new | {"__op": "u"}]
    for name, events in {"wrapped": [change("c", None, old), change("u", None, new)], "flat": flat}.items():
        assert from_files(write(tmp_path / f"{name}.jsonl", events), **options).table == expected
    if isinstance(value, list):
        pq.write_table(pa.Table.from_pylist(flat), tmp_path / "e.parquet")
        assert from_files(tmp_path / "e.parquet", **options).table == expected
        assert from_records(pd.read_parquet(tmp_path / "e.parquet"), **options).codes == ["replica_identity"]
    assert from_topic([new | {"__op": "c"}], **options).codes == ["replica_identity"]
    assert from_topic([change("c", None, new)], format="debezium", **options).codes == ["replica_identity"]


@pytest.mark.parametrize(
    ("items", "before", "is_kept"),
    [("double", None, True), ("int32", None, False), ("double", ROW | {"v": [3]}, False)],
)
def test_a_null_array_is_kept_only_if_it_may_be_a_long_one(items, before, is_kept, tmp_path):
    changes = [change("c", None, ROW | {"v": [3]}), change("u", before, ROW | {"v": None})]
    messages = [wrapped(each, v={"type": "array", "items": {"type": items}}) for each in changes]
    follower = Follower(tmp_path, format="debezium", features=["v.0"]).take(messages)
    assert (follower.xs, list(follower.warnings)) == ([3] * is_kept, ["null_array"] * is_kept)
