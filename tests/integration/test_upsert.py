"""`--upsert` on PostgreSQL with its default replica identity, through kills, on one machine and on Flink."""

import json
import random
import time

import pytest

from tests.integration import test_flink
from tests.integration.servers import infra, wait_for
from tests.integration.test_debezium import BY_HOUR, FLAGS, INSERT, PLAIN_JSON, Table, connect
from tests.replacements import replacements
from tests.scenarios import FLAGS as SCENARIO
from tests.scenarios import START, Running, digests, file_digests, follow, rejections, snapshots

UPSERT = [*FLAGS, *BY_HOUR, "--format=debezium", "--upsert", "--idle_timeout=1s"]
CHURN = """UPDATE {table} SET weight = weight + 1, listed = listed + interval '7 minutes' WHERE id % 7 = {n} % 7;
    DELETE FROM {table} WHERE id % 29 = {n}"""


def filled(out):
    """A window that has lost all its rows keeps a snapshot, which a run on the table has not."""
    return {name: each["sketch"]["digest"] for name, each in snapshots(out).items() if each["rows"]}


@pytest.mark.xdist_group("debezium")
def test_kills_a_second_snapshot_and_a_truncate(tmp_path):
    moments, out = random.Random(0), tmp_path / "out"
    with Table(identity="DEFAULT") as table:
        command = [tmp_path / "log", "--input", table.address, "--output", out, *UPSERT]
        table.change()
        for kill in range(6):
            with Running(*command) as stream:
                stream.until(lambda: "Ctrl-C" in stream.log)
                table.run(CHURN, n=kill)
                time.sleep(moments.uniform(0, 3))
        with Running(*command) as stream:
            expected = table.expected(tmp_path, *BY_HOUR)
            stream.until(lambda: filled(out) == expected)

            before = len(table.topic.read())
            connect("PUT", f"{table.name}/config", table.settings | {"snapshot.mode": "always"})
            wait_for(lambda: len(table.topic.read()) >= before + int(table.run("SELECT count(*) FROM {table}")))
            table.run(CHURN, n=7)
            expected = table.expected(tmp_path, *BY_HOUR)
            stream.until(lambda: filled(out) == expected)

            table.run("TRUNCATE {table}")
            table.run(INSERT, first=1400, last=1700)
            expected = table.expected(tmp_path, *BY_HOUR)
            stream.until(lambda: filled(out) == expected)
            stream.stop()
        assert (rejections(out), "WARNING" in stream.log) == ([], False)


LONG = "(SELECT string_agg(md5(n || '{}'), '') FROM generate_series(1, 100) n)"


@pytest.mark.xdist_group("debezium")
def test_toasted_columns_and_a_second_table_on_the_topic(tmp_path):
    prepare = [
        "ALTER TABLE {table} ADD note text, ALTER note SET STORAGE EXTERNAL, ALTER sold DROP NOT NULL",
        f"UPDATE {{table}} SET note = CASE WHEN id % 2 = 0 THEN {LONG.format('a')} ELSE {LONG.format('b')} END",
        "UPDATE {table} SET sold = NULL WHERE id % 10 = 0",
        "CREATE TABLE {table}_other AS SELECT id, shop FROM {table}; ALTER TABLE {table}_other ADD PRIMARY KEY (id)",
    ]
    table, flags = Table(identity="DEFAULT", prepare=prepare, **PLAIN_JSON), [*BY_HOUR, "--hashed=note=8", "--l2=0.1"]
    router = {"type": "org.apache.kafka.connect.transforms.RegexRouter", "regex": "(.*)_other", "replacement": "$1"}
    table.settings |= {"table.include.list": f"public.{table.name}.*", "decimal.handling.mode": "string"}
    table.settings |= {"transforms": "one", **{f"transforms.one.{name}": value for name, value in router.items()}}
    with table:
        table.run("UPDATE {table} SET weight = weight + 1 WHERE id % 3 = 0")
        table.run("UPDATE {table} SET sold = true WHERE sold IS NULL; DELETE FROM {table} WHERE id % 7 = 0")
        table.run("DELETE FROM {table}_other WHERE id % 4 = 0; TRUNCATE {table}_other")
        wait_for(lambda: b'"op":"t"' in (table.topic.read()[-1].value() or b""))
        assert table.capture(tmp_path / "changes.jsonl").read_text().count("__debezium_unavailable_value") == 130
        expected = table.expected(tmp_path, *flags)
        for name, chosen in (("all", []), ("chosen", [f"--table={table.name}"])):
            command = ["--input", table.address, "--output", (out := tmp_path / name), *UPSERT, *flags, *chosen]
            with Running(tmp_path / "log", *command) as stream:
                stream.until(lambda: filled(out) == expected)
                stream.stop()
            assert (filled(out), "--table" in stream.log, bool(rejections(out))) == (expected, not chosen, not chosen)
        table.run("DROP TABLE {table}_other")


@pytest.mark.xdist_group("debezium")
def test_postgresqls_changes_on_pubsub_in_any_order_need_no_sequence(subscription, tmp_path):
    with Table(identity="DEFAULT", **PLAIN_JSON, **{"decimal.handling.mode": "string"}) as table:
        table.change()
        expected = table.expected(tmp_path, *BY_HOUR)
        changes = [json.loads(message.value()) for message in table.topic.read() if message.value()]
    subscription.send(random.Random(0).sample(changes, len(changes)))
    with Running(tmp_path / "log", "--input", subscription.address, "--output", tmp_path / "out", *UPSERT) as stream:
        stream.until(lambda: filled(tmp_path / "out") == expected)
        stream.stop()
    assert (rejections(tmp_path / "out"), "WARNING" in stream.log) == ([], False)


def test_postgresql_on_flink_through_a_kill_and_a_truncate(cluster, tmp_path):
    out = tmp_path / "out"
    with (
        Table(identity="DEFAULT") as table,
        test_flink.follow(table.topic, tmp_path, *UPSERT, "--time_unit=auto") as job,
    ):
        table.change()
        expected = table.expected(tmp_path, *BY_HOUR)
        job.running.until(lambda: filled(out) == expected, 180)
        job.next_checkpoint()
        table.run(CHURN, n=1)
        job.running.until(lambda: filled(out) != expected, pause=0.02)
        infra("kill", "taskmanager")
        infra("up", "flink")
        table.run(CHURN, n=2)
        expected = table.expected(tmp_path, *BY_HOUR)
        job.running.until(lambda: filled(out) == expected, 180)
        table.run("TRUNCATE {table}")
        table.run(INSERT, first=1400, last=1700)
        expected = table.expected(tmp_path, *BY_HOUR)
        job.running.until(lambda: filled(out) == expected, 180)
        assert job.checkpoints()["counts"]["restored"] >= 1
    assert rejections(out) == []


def test_pubsub_in_any_order_by_a_sequence(subscription, tmp_path):
    events, rows = replacements(1500, ids=400)
    expected = file_digests(tmp_path, rows, *SCENARIO, "--window=1m")
    subscription.send(random.Random(0).sample(events, len(events)))
    flags = [*SCENARIO, "--window=1m", "--idle_timeout=1s", "--upsert", "--sequence_field=version"]
    with Running(tmp_path / "log", "--input", subscription.address, "--output", tmp_path / "out", *flags) as stream:
        stream.until(lambda: digests(tmp_path / "out") == expected)
        stream.stop()


def test_corrections_in_an_added_partition_win_though_they_are_read_first(topic, tmp_path):
    rows = [{"id": n, "ts": START + n % 50, "shop": "a", "x1": n % 7, "x2": n % 5, "y": n % 2} for n in range(300)]
    expected = file_digests(tmp_path, rows, *SCENARIO, "--window=1m")
    for sent, events in enumerate(([row | {"x1": -1} for row in rows], rows), 1):
        for event in events:  # each row moves to a higher or a lower partition
            topic.send([event], partition=(event["id"] + sent) % topic.partitions, timestamp=1000 * START + sent)
    with follow(topic, tmp_path, "--window=1m", "--upsert") as stream:
        stream.until(lambda: digests(tmp_path / "out") == expected and topic.committed("watchers") == 600)
        stream.stop()
    assert "WARNING" not in stream.log
