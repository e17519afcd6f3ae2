"""PostgreSQL, Debezium's connector and Kafka, with the command at their end."""

import json
import subprocess
import urllib.request
import uuid

import pytest

from tests import shops
from tests.integration.servers import KAFKA, infra, wait_for
from tests.scenarios import ROOT, Running, digests, rejections, run, snapshots
from tests.test_docs import blocks
from tests.topics import Topic

FLAGS = ["--label=sold", "--features=price,ratio,weight", "--key_field=shop", "--buckets=24"]
BY_HOUR = ["--time_field=listed", "--window=1h"]
FOLLOW = ["--format=debezium", "--idle_timeout=1s", "--early=1s"]
COLUMNS = """id bigint PRIMARY KEY, shop text NOT NULL, listed {time} NOT NULL, price numeric(12, 4) NOT NULL,
    ratio numeric NOT NULL, weight double precision NOT NULL, sold boolean NOT NULL"""
INSERT = """INSERT INTO {table} SELECT 9007199254740000 + n, CASE WHEN n % 3 = 0 THEN 'São/Paulo' ELSE 'north' END,
    timestamp '2024-05-01 10:00' + n * 7919 % 10800 * interval '1.0001 second', n * 37 % 1000 * 0.0188 - 5,
    round(n / 7.0, n % 9), sin(n), cos(3 * n) < sin(n) FROM generate_series({first}, {last}) n"""
CHANGES = [
    "UPDATE {table} SET price = -price, sold = NOT sold WHERE id % 5 = 0",
    "UPDATE {table} SET shop = 'north', listed = listed - interval '40 minutes' WHERE id % 7 = 0",
    "UPDATE {table} SET id = -id WHERE id % 11 = 0",
    "DELETE FROM {table} WHERE id % 4 = 0",
]
PLAIN_JSON = {
    "value.converter": "org.apache.kafka.connect.json.JsonConverter",
    "value.converter.schemas.enable": "false",
}
MANUAL = json.loads(blocks(ROOT / "docs/guides/debezium.md", "json")[0][1])["config"]


def sql(statement):
    command = [
        "psql",
        "-X",
        "-At",
        "-h",
        "127.0.0.1",
        "-p",
        "15432",
        "-U",
        "postgres",
        "-c",
        "SET timezone = 'UTC'",
        "-q",
    ]
    ended = subprocess.run([*command, "-v", "ON_ERROR_STOP=1", "-c", statement], capture_output=True, encoding="utf-8")
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def connect(method, path, body=None):
    data, headers = body and json.dumps(body).encode(), {"Content-Type": "application/json"}
    request = urllib.request.Request(f"http://127.0.0.1:18083/connectors/{path}", data, headers, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
        return json.loads(answer.read() or "null")


def latest(output):
    return {each["key"]: each["sketch"]["digest"] for each in snapshots(output).values()}


class Table:
    """A table of 300 rows, and the connector that first reads them and then follows their changes."""

    def __init__(self, identity="FULL", time_type="timestamptz", prepare=(), **settings):
        infra("up", "debezium")
        self.name = f"t{uuid.uuid4().hex[:12]}"
        self.topic = Topic(KAFKA, partitions=1, name=f"{self.name}.public.{self.name}")
        self.address = self.topic.address
        self.run(f"CREATE TABLE {{table}} ({COLUMNS.format(time=time_type)})")
        self.run(f"ALTER TABLE {{table}} REPLICA IDENTITY {identity}")
        self.run(INSERT, first=1, last=300)
        for statement in prepare:
            self.run(statement)
        database = {"hostname": "127.0.0.1", "port": "15432", "user": "postgres", "password": "", "dbname": "postgres"}
        self.settings = {
            **MANUAL,
            "table.include.list": f"public.{self.name}",
            "topic.creation.default.partitions": "1",
            "topic.creation.default.replication.factor": "1",
            **{f"database.{name}": value for name, value in database.items()},
            **dict.fromkeys(("topic.prefix", "slot.name", "publication.name"), self.name),
            **settings,
        }

    def __enter__(self):
        connect("PUT", f"{self.name}/config", self.settings)
        wait_for(
            lambda: self.slot_is_active() and self.topic.name in self.topic.producer.list_topics(timeout=10).topics
        )
        return self

    def __exit__(self, *error):
        connect("DELETE", self.name)
        wait_for(lambda: not self.slot_is_active())
        self.run("SELECT pg_drop_replication_slot('{table}'); DROP PUBLICATION {table}; DROP TABLE {table}")

    def slot_is_active(self):
        return self.run("SELECT active FROM pg_replication_slots WHERE slot_name = '{table}'").strip() == "t"

    def run(self, statement, **values):
        return sql(statement.format(table=self.name, **values))

    def change(self):
        """Ends with the table's only row of the id 0."""
        self.run(INSERT, first=301, last=1500)
        for statement in CHANGES:
            self.run(statement)
        self.run("INSERT INTO {table} VALUES (0, 'north', '2024-05-01 10:30', 0.188, 1, 1, true)")
        wait_for(lambda: b'"id":0,' in (self.topic.read()[-1].value() or b""))

    def expected(self, folder, *flags):
        """The digests of the table's contents, read from a file."""
        (folder / "table.csv").write_text(self.run("COPY {table} TO STDOUT CSV HEADER"), encoding="utf-8")
        assert run("--input", folder / "table.csv", "--output", folder / "table", "--overwrite", *FLAGS, *flags) == 0
        assert rejections(folder / "table") == []
        return digests(folder / "table")

    def capture(self, path):
        path.write_bytes(b"".join((message.value() or b"null") + b"\n" for message in self.topic.read()))
        return path


@pytest.mark.parametrize(
    ("settings", "flags"),
    [({}, []), ({"time_type": "timestamp", **PLAIN_JSON}, ["--decimal_scale=price=4"])],
    ids=["with schemas", "without"],
)
def test_the_changes_give_the_digests_of_the_table(settings, flags, tmp_path):
    with Table(**settings) as table:
        table.change()
        expected = table.expected(tmp_path, *BY_HOUR)
        assert len(expected) == 2 * 3 + 1  # one shop has rows moved into an earlier hour
        for message in table.topic.read()[300:900]:  # as after a crash of the connector
            table.topic.producer.produce(table.topic.name, message.value(), message.key())
        assert table.topic.producer.flush(60) == 0

        capture = table.capture(tmp_path / "changes.jsonl")
        assert run("--input", capture, "--output", tmp_path / "file", *FLAGS, *BY_HOUR, *flags) == 0
        assert (digests(tmp_path / "file"), rejections(tmp_path / "file")) == (expected, [])
        assert not all(snapshot["exact"] for snapshot in snapshots(tmp_path / "file").values())

        command = ["--input", table.address, "--output", tmp_path / "out", f"--group={table.name}", *FLAGS, *BY_HOUR]
        with Running(tmp_path / "log", *command, *FOLLOW, *flags) as stream:
            stream.until(lambda: digests(tmp_path / "out") == expected)
            table.run("UPDATE {table} SET weight = weight * 2 WHERE id % 3 = 0; DELETE FROM {table} WHERE id % 9 = 1")
            expected = table.expected(tmp_path, *BY_HOUR)
            stream.until(lambda: digests(tmp_path / "out") == expected)
            stream.stop()
        assert (digests(tmp_path / "out"), rejections(tmp_path / "out")) == (expected, [])
        assert "WARNING" not in stream.log


def test_a_cumulative_model_follows_the_table_by_commit_time(tmp_path):
    with Table(**{"decimal.handling.mode": "string"}) as table:
        table.change()
        expected = set(table.expected(tmp_path).values())
        command = ["--input", table.address, "--output", tmp_path / "out", "--window=1s", "--cumulative"]

        with Running(tmp_path / "log", *command, *FLAGS, *FOLLOW[:2]) as stream:
            stream.until(lambda: set(latest(tmp_path / "out").values()) == expected)
            table.run("TRUNCATE {table}")
            stream.until(lambda: "truncated" in stream.log)
            stream.stop()
        assert [each["code"] for each in rejections(tmp_path / "out")] == ["truncate"]


def test_without_a_full_replica_identity_no_change_passes_for_a_late_event(tmp_path):
    with Table(identity="DEFAULT") as table:
        table.run("UPDATE {table} SET price = 1 WHERE id % 100 = 1; DELETE FROM {table} WHERE id % 100 = 2")
        command = ["--input", table.address, "--output", tmp_path / "out", "--format=debezium", "--disorder=4h"]
        with Running(tmp_path / "log", *command, *FLAGS, *BY_HOUR) as stream:
            stream.until(lambda: len(rejections(tmp_path / "out")) == 6)
            stream.stop()
        assert {each["code"] for each in rejections(tmp_path / "out")} == {"replica_identity"}
        assert "REPLICA IDENTITY FULL" in stream.log


A_YEAR = [
    "DELETE FROM {table}",
    """INSERT INTO {table} SELECT n, 'north', now() - interval '366 days' + n * interval '864 seconds', n % 97, n % 7,
    sin(n), cos(3 * n) < sin(n) FROM generate_series(1, 36500) n""",
    "UPDATE {table} SET price = price + 1 WHERE id % 10 = 3",  # which moves those rows to the table's end
]


def test_both_commands_of_the_manual_on_a_table_that_is_a_year_old(tmp_path):
    days, out, whole = ["--time_field=listed", "--window=1d"], tmp_path / "days", tmp_path / "whole"
    with Table(prepare=A_YEAR, **PLAIN_JSON, **{"decimal.handling.mode": "string"}) as table:
        command = ["--input", table.address, "--format=debezium", *FLAGS]
        expected = table.expected(tmp_path, *days)
        with Running(tmp_path / "log", *command, "--output", out, *days) as stream:
            stream.until(lambda: digests(out) == expected, 180, pause=1)
            table.run("DELETE FROM {table} WHERE id % 1000 = 7")
            expected = table.expected(tmp_path, *days)
            stream.until(lambda: digests(out) == expected, pause=1)
            stream.stop()
        assert (len(expected), rejections(out)) == (366, [])

        # The window is the one that the wall clock is in, and nothing but having caught up writes it.
        (expected,) = table.expected(tmp_path).values()
        with Running(
            tmp_path / "log", *command, "--output", whole, "--window=9999d", "--cumulative", "--idle_timeout=1h"
        ) as stream:
            stream.until(lambda: list(digests(whole).values()) == [expected], 60)
            stream.stop()
        assert [each["final"] for each in snapshots(whole).values()] == [False]


def test_a_cumulative_model_takes_labels_that_are_filled_in_later(tmp_path):
    unlabelled = ["ALTER TABLE {table} ALTER sold DROP NOT NULL", "UPDATE {table} SET sold = NULL WHERE id % 3 = 0"]
    with Table(prepare=unlabelled) as table:
        command = ["--input", table.address, "--output", tmp_path / "out", *FLAGS, *BY_HOUR, "--cumulative"]
        with Running(tmp_path / "log", *command, *FOLLOW[:2]) as stream:
            stream.until(lambda: any(each["final"] for each in snapshots(tmp_path / "out").values()))
            table.run("UPDATE {table} SET sold = weight > 0 WHERE sold IS NULL")
            expected = set(table.expected(tmp_path).values())
            stream.until(lambda: set(latest(tmp_path / "out").values()) == expected)
            stream.stop()
        assert rejections(tmp_path / "out") == []


def test_a_column_that_is_added_with_a_default(tmp_path):
    with Table() as table:
        table.run("ALTER TABLE {table} ADD items integer DEFAULT 1")
        table.run("UPDATE {table} SET items = nullif(id % 3, 0) WHERE id % 2 = 0; DELETE FROM {table} WHERE id % 5 = 0")
        wait_for(lambda: len(table.topic.read()) == 300 + 150 + 2 * 60)
        flags = ["--features=price,items", "--missing=zero"]
        capture = table.capture(tmp_path / "changes.jsonl")
        assert run("--input", capture, "--output", tmp_path / "out", *FLAGS, *flags, "--default_value=items=1") == 0
        assert digests(tmp_path / "out") == table.expected(tmp_path, *flags)


def test_postgresql_evaluates_a_models_sql_to_the_same_predictions(tmp_path):
    infra("up", "debezium")
    out, new = shops.fitted(tmp_path, shops.orders()), shops.new_orders()
    assert run("show", out, "--format=sql", "--output", tmp_path / "model.sql") == 0
    columns = 'n integer, price numeric, items integer, "the ""kind""" text, shop text, region varchar'
    rows = new.assign(n=new.index).to_json(orient="records")
    query = (
        f"SELECT {(tmp_path / 'model.sql').read_text()} FROM json_to_recordset($${rows}$$) AS t({columns}) ORDER BY n"
    )
    found = [float(line or "nan") for line in sql(query).splitlines()]
    assert found == pytest.approx(shops.predicted(out, new).tolist(), abs=1e-12, nan_ok=True)


def test_postgresql_evaluates_it_on_columns_of_other_types(tmp_path):
    infra("up", "debezium")
    rows = """SELECT (n % 2)::float8 AS shop, timestamptz '2024-05-01 10:00Z' + n % 3 * interval '1 day' AS at,
        (n % 4 * 0.5)::numeric(4, 2) AS size, ARRAY[n % 7, n % 11] AS v,
        CASE WHEN n % 9 = 0 THEN 'NaN' ELSE sin(n) END AS x, cos(n) AS y FROM generate_series(1, 600) n"""
    (source := tmp_path / "e.jsonl").write_text(sql(f"SELECT row_to_json(t) FROM ({rows}) t"))
    flags = "--label=y", "--loss=squared", "--features=x,v", "--categorical=size", "--key_field=shop,at"
    assert run("--input", source, "--output", tmp_path / "out", *flags) == 0
    assert run("show", tmp_path / "out", "--format=sql", "--output", tmp_path / "model.sql") == 0
    assert run("predict", tmp_path / "out", "--input", source, "--output", tmp_path / "scores.jsonl") == 0
    expected = [json.loads(line)["prediction"] for line in (tmp_path / "scores.jsonl").read_text().splitlines()]
    found = sql(f"SET timezone = 'Asia/Tokyo'; SELECT {(tmp_path / 'model.sql').read_text()} FROM ({rows}) t")
    assert [float(line) if line else None for line in found.splitlines()] == pytest.approx(expected, abs=1e-9)
    assert expected.count(None) == 66
