"""A table's seeded history, as each tool would write it, and in each shape that a Beam job's source would give it."""

import json
import random
from typing import NamedTuple

import apache_beam as beam
import pandas as pd
import pyarrow as pa
from apache_beam.io.gcp.pubsub import PubsubMessage

from tests.scenarios import START


class Step(NamedTuple):
    number: int
    old: dict | None
    new: dict | None

    @property
    def row(self):
        return self.new or self.old

    @property
    def changed(self):
        return [name for name in self.new if self.new[name] != self.old[name]]

    def pick(self, insert, update, delete):
        return insert if self.old is None else update if self.new else delete


def table_history(seed, count=240):
    """The steps, and the rows that remain. Rows change their keys and windows, and come back after their deletes."""
    rng, rows, steps = random.Random(seed), {}, []
    for number in range(1, count + 1):
        own = rng.randrange(count // 4)
        values = {"ts": START + rng.randrange(180), "shop": rng.choice("ab"), "y": rng.randrange(2)}
        values |= {"x1": number / 8, "x2": rng.randrange(1, 99) / 4}
        if (old := rows.pop(own, None)) is None:
            rows[own] = {"id": own, **values}
        elif rng.random() < 0.7:
            rows[own] = old | {name: value for name, value in values.items() if name == "x1" or rng.random() < 0.3}
        steps.append(Step(number, old, rows.get(own)))
    return steps, list(rows.values())


def _debezium(step):
    source = {"connector": "postgresql", "table": "t", "lsn": step.number, "ts_ms": START * 1000}
    return [{"op": step.pick(*"cud"), "before": step.old, "after": step.new, "source": source}]


def _maxwell(step):
    old = {"old": {name: step.old[name] for name in step.changed}} if step.old and step.new else {}
    about = {"database": "d", "table": "t", "ts": START, "position": f"binlog.000001:{step.number}"}
    return [{"type": step.pick("insert", "update", "delete"), "data": step.row, **old, **about}]


def _canal(step):
    old = [{name: str(step.old[name]) for name in step.changed}] if step.old and step.new else None
    about = {"table": "t", "isDdl": False, "es": START * 1000, "_tidb": {"commitTs": step.number}}
    data = [{name: str(value) for name, value in step.row.items()}]
    return [{"type": step.pick("INSERT", "UPDATE", "DELETE"), "data": data, "old": old, **about}]


def _goldengate(step):
    after = step.new and step.old and {name: step.new[name] for name in ("id", *step.changed)}
    rows = {name: row for name, row in (("before", step.old), ("after", after or step.new)) if row}
    about = {"table": "S.T", "op_ts": "2024-05-01 10:00:00.000000", "pos": f"{step.number:020}"}
    return [{"op_type": step.pick(*"IUD"), **rows, **about}]


def _dms(step):
    about = {"record-type": "data", "operation": step.pick("insert", "update", "delete"), "table-name": "t"}
    return [{"data": step.row | {"version": step.number}, "metadata": about}]


def _images(mark, words, order):
    """For a tool that writes an update as two rows. `words` are of an insert, those two rows, and a delete."""

    def events(step):
        rows = step.pick([(0, step.new)], [(1, step.old), (2, step.new)], [(3, step.old)])
        return [row | {mark: words[kind]} | order(step.number) for kind, row in rows]

    return events


def _marked(mark, words, order):
    return lambda step: [step.row | {mark: step.pick(*words)} | order(step.number)]


def _snowflake(step):
    rows = _images("METADATA$ACTION", ("INSERT", "DELETE", "INSERT", "DELETE"), _versioned)(step)
    return [row | {"METADATA$ISUPDATE": len(rows) == 2, "METADATA$ROW_ID": f"r{row['id']}"} for row in rows]


def _partial(step):
    fields = step.pick(step.new, step.old and step.new and {name: step.new[name] for name in step.changed}, {})
    return [{"op": step.pick("insert", "update", "delete"), "id": step.row["id"], "version": step.number, **fields}]


def _versioned(number):
    return {"version": number}


class Dialect(NamedTuple):
    events: object
    options: dict = {}  # noqa: RUF012
    has_old_rows: bool = True
    sequence: str | None = None
    """The field that upserts need, if the tool has no order that a collection can use."""


DIALECTS = {
    "debezium": Dialect(_debezium, {"format": "debezium"}),
    "connect": Dialect(lambda step: [{"schema": None, "payload": _debezium(step)[0]}], {"format": "debezium"}),
    "maxwell": Dialect(_maxwell, {"format": "maxwell"}),
    "canal": Dialect(_canal, {"format": "canal"}),
    "goldengate": Dialect(_goldengate, {"format": "goldengate"}),
    "dms": Dialect(_dms, {"format": "dms"}, False, "version"),
    "delta": Dialect(
        _images(
            "_change_type",
            ("insert", "update_preimage", "update_postimage", "delete"),
            lambda n: {"_commit_version": n},
        )
    ),
    "iceberg": Dialect(
        _images(
            "_change_type",
            ("INSERT", "UPDATE_BEFORE", "UPDATE_AFTER", "DELETE"),
            lambda n: {"_change_ordinal": n, "_commit_snapshot_id": n * 7919 % 1009},
        ),
        sequence="_change_ordinal",
    ),
    "flink": Dialect(_images("op", ("+I", "-U", "+U", "-D"), _versioned), sequence="version"),
    "snowflake": Dialect(_snowflake, sequence="version"),
    "sql server": Dialect(_images("__$operation", (2, 3, 4, 1), lambda n: {"__$start_lsn": f"0x{n:020X}"})),
    "bigquery": Dialect(
        _marked("_CHANGE_TYPE", ("UPSERT", "UPSERT", "DELETE"), lambda n: {"_CHANGE_SEQUENCE_NUMBER": f"{n:X}"}),
        {},
        False,
    ),
    "dms in s3": Dialect(_marked("op", "IUD", lambda n: {"AR_H_CHANGE_SEQ": str(n)}), {}, False),
    "flattened": Dialect(_marked("__op", "cud", lambda n: {"__lsn": n}), {}, False),
    "partial": Dialect(_partial, {}, False, "version"),
}


def as_bytes(event):
    return None if event is None else json.dumps(event).encode()


def kafka_row(event, offset, key=None, partition=0, topic="t"):
    """What `ReadFromKafka(with_metadata=True)` gives."""
    parts = {"timestamp": START * 1000 + offset, "key": as_bytes(key), "value": as_bytes(event), "headers": []}
    kind = {"timestampTypeId": 0, "timestampTypeName": "CreateTime"}
    return beam.Row(topic=topic, partition=partition, offset=offset, **parts, **kind)


def _in_batches(make):
    return lambda events: [make(events[start : start + 50]) for start in range(0, len(events), 50)]


SHAPES = {
    "dicts": list,
    "bytes": lambda events: list(map(as_bytes, events)),
    "text": lambda events: list(map(json.dumps, events)),
    "lists of bytes": _in_batches(lambda events: list(map(as_bytes, events))),
    "pairs": lambda events: [(None, as_bytes(each)) for each in events],
    "kafka": lambda events: [kafka_row(each, offset) for offset, each in enumerate(events)],
    "pubsub": lambda events: [PubsubMessage(as_bytes(each), {}, str(number)) for number, each in enumerate(events)],
}
TABLES = {
    "arrow": _in_batches(lambda events: pa.Table.from_struct_array(pa.array(events))),
    "pandas": _in_batches(pd.DataFrame),
}
"""The shapes that cannot tell a field that is left out from a null."""
