"""One history, as each tool's manual says that it writes it."""

import json
from collections import Counter

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.sketchfit.input.reading import from_file, from_records, from_topic, id_of, write

A, B, NEW_A = {"id": 1, "x": 1, "y": 0}, {"id": 2, "x": 2, "y": 1}, {"id": 1, "x": 9, "y": 0}
STEPS = [A, B, A, NEW_A, B]
"""Two inserts, an update's old row and its new one, and a delete."""


def marked(name, *words):
    return [row | {name: word} for row, word in zip(STEPS, words, strict=True)]


def remaining(outcome):
    assert outcome.rejections == []
    counts = Counter()
    for row in outcome.rows:
        counts[row.id, *row.features] += row.sign
    return {row: count for row, count in counts.items() if count}


def debezium(op, before, after, lsn):
    return {"before": before, "after": after, "op": op, "source": {"table": "t", "lsn": lsn, "ts_ms": 1}}


def canal(kind, rows, old=None):
    texts = [{name: str(value) for name, value in row.items()} for row in rows]
    return {"type": kind, "data": texts, "old": old, "id": 77, "isDdl": False, "es": 5, "table": "t"}


def dms(operation, row):
    return {"data": row, "metadata": {"record-type": "data", "operation": operation, "timestamp": "2024-05-01T10:00Z"}}


LEFT = {(id_of(1), 9): 1}
MARKED = {
    "delta": marked("_change_type", "insert", "insert", "update_preimage", "update_postimage", "delete"),
    "iceberg": marked("_change_type", "INSERT", "INSERT", "UPDATE_BEFORE", "UPDATE_AFTER", "DELETE"),
    "flink": marked("op", "+I", "+I", "-U", "+U", "-D"),
    "dms": marked("op", "I", "I", "D", "I", "D"),
    "flattened": marked("__op", "r", "c", "d", "c", "d"),
    "rewritten": marked("__deleted", "false", "false", "true", "false", "true"),
    "snowflake": marked("METADATA$ACTION", "INSERT", "INSERT", "DELETE", "INSERT", "DELETE"),
    "sql server": marked("__$operation", 2, 2, 3, 4, 1),
}
DEBEZIUM = [debezium("r", None, A, 1), debezium("c", None, B, 2), debezium("u", A, NEW_A, 3), debezium("d", B, None, 4)]
MAXWELL = [
    {"type": "bootstrap-start", "database": "d", "data": {}},
    *({"type": kind, "ts": 5, "data": row} for kind, row in (("bootstrap-insert", A), ("insert", B))),
    {"type": "update", "ts": 6, "data": NEW_A, "old": {"x": 1}},
    {"type": "delete", "ts": 7, "data": B},
]
WRAPPED = {
    "maxwell": MAXWELL,
    "canal": [
        canal("INSERT", [A, B]),
        {"type": "ALTER", "isDdl": True, "data": None},
        canal("UPDATE", [NEW_A, B], [{"x": "1"}, {}]),
        {"type": "TIDB_WATERMARK", "isDdl": False, "data": None, "_tidb": {"watermarkTs": 9}},
        canal("DELETE", [B]),
    ],
    "dms": [
        {"metadata": {"record-type": "control", "operation": "create-table"}},
        *map(dms, ("load", "insert", "delete", "insert", "delete"), STEPS),
    ],
    "goldengate": [
        {"table": "S.T", "op_type": op, "op_ts": "2024-05-01 10:00:00.000000", "pos": f"{pos:020}", **rows}
        for pos, (op, rows) in enumerate(
            [("I", {"after": A}), ("I", {"after": B}), ("U", {"before": A, "after": {"x": 9}}), ("D", {"before": B})]
        )
    ],
    "debezium": [{"schema": None, "payload": row} for row in MARKED["flattened"]],
}


@pytest.mark.parametrize("tool", MARKED)
def test_marked_rows_in_every_format(tool, tmp_path):
    events = [row | {"_commit_version": number} for number, row in enumerate(MARKED[tool])]
    pd.DataFrame(events).to_csv(tmp_path / "e.csv", index=False)
    pd.DataFrame(events).to_parquet(tmp_path / "e.parquet")
    write(tmp_path / "e.jsonl", events)
    for outcome in (from_topic(events), from_records(events), *map(from_file, tmp_path.iterdir())):
        assert (remaining(outcome), outcome.warnings) == (LEFT, {})
    if "op" not in events[0]:
        assert from_file(tmp_path / "e.csv", features=()).plan.spec.features == ("x",)
    assert len(remaining(from_topic(events, op_field=""))) == 3


@pytest.mark.parametrize("tool", WRAPPED)
def test_envelopes_are_detected_in_files_and_named_on_topics(tool, tmp_path):
    outcome = from_file(write(tmp_path / "e.jsonl", WRAPPED[tool]), features=())
    assert (remaining(outcome), outcome.plan.spec.format) == (LEFT, tool)
    assert remaining(from_topic(WRAPPED[tool], format=tool)) == LEFT
    assert f"pass --format {tool}" in from_topic(WRAPPED[tool]).warnings["envelope"]


def test_paths_into_maxwells_message_still_work(tmp_path):
    outcome = from_file(write(tmp_path / "e.jsonl", MAXWELL), label="data.y", features=(), id_field="data.id")
    assert (remaining(outcome), outcome.plan.spec.features) == (LEFT, ("x",))


def test_each_row_of_a_canal_message_is_rejected_alone():
    outcome = from_topic([canal("INSERT", [A, B | {"x": "many"}])], format="canal")
    assert (outcome.features, [each.position for each in outcome.rejections]) == ([(1,)], [{"offset": 0, "event": 2}])
    assert json.loads(outcome.rejections[0].event)["data"] == [{"id": "2", "x": "many", "y": "1"}]


def test_a_row_that_ticdc_found_too_large_is_rejected():
    message = canal("UPDATE", [{"id": 1}], [{"id": "1"}]) | {"_tidb": {"commitTs": 5, "onlyHandleKey": True}}
    assert from_topic([message], format="canal", upsert=True).codes == ["bad_change"]


def test_debezium_in_parquet_in_csv_and_from_kcat(tmp_path):
    pq.write_table(pa.Table.from_pylist(DEBEZIUM), tmp_path / "structs.parquet")
    as_text = [
        each | {side: each[side] and json.dumps(each[side]) for side in ("before", "after")} for each in DEBEZIUM
    ]
    pq.write_table(pa.Table.from_pylist(as_text), tmp_path / "texts.parquet")
    pd.json_normalize(DEBEZIUM).drop(columns=["before", "after"]).to_csv(tmp_path / "e.csv", index=False)
    write(tmp_path / "kcat.jsonl", [{"topic": "t", "offset": 1, "payload": json.dumps(each)} for each in DEBEZIUM])
    for path in tmp_path.iterdir():
        assert remaining(from_file(path)) == remaining(from_file(path, format="debezium")) == LEFT, path


def test_an_update_without_the_old_row_names_upsert():
    for events, options in (([NEW_A | {"op": "U"}], {}), ([dms("update", NEW_A)], {"format": "dms"})):
        assert from_topic(events, **options).rejections[0].reason.endswith("pass --upsert")
    assert "pass --upsert" in from_topic([{"__op": "d", "id": 1}]).rejections[0].reason
    assert "'__deleted' marks a delete" in from_topic([{"__deleted": "true", "x": 1, "y": 0}]).rejections[0].reason
