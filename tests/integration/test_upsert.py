"""`--upsert` on PostgreSQL with its default replica identity, through kills, on one machine and on Flink."""

import random
import time

import pytest

from tests.integration import test_flink
from tests.integration.servers import infra, wait_for
from tests.integration.test_debezium import BY_HOUR, FLAGS, INSERT, Table, connect
from tests.replacements import replacements
from tests.scenarios import FLAGS as SCENARIO
from tests.scenarios import Running, digests, file_digests, rejections, snapshots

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
