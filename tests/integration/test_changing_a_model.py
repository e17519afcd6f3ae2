"""The commands and the consumer of docs/guides/changing-a-model.md, on PostgreSQL, Debezium and Kafka."""

import datetime as dt
import json
import shlex
import threading
import time
from contextlib import closing
from itertools import groupby

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from sketchfit import SnapshotFolder
from tests.integration.servers import KAFKA, KafkaTopic, wait_for
from tests.integration.test_debezium import Table
from tests.scenarios import ROOT, Running, digests, rejections, run, snapshots
from tests.test_docs import COMMAND, blocks, statements

PAGE = ROOT / "docs/guides/changing-a-model.md"
ORDERS = """CREATE TABLE {table} (id bigint PRIMARY KEY, ordered_at timestamptz NOT NULL, price numeric(8, 2) NOT NULL,
    items integer NOT NULL, channel text NOT NULL, returned boolean)"""
DAYS = """INSERT INTO {{table}} SELECT n, timestamptz '2024-05-01 00:00Z' + n * interval '432.0001 seconds',
    n * 37 % 1000 * 0.07, 1 + n % 4, (ARRAY['web', 'app', 'store'])[1 + n % 3],
    CASE WHEN n % 50 > 0 THEN cos(3 * n) < sin(n) END FROM generate_series(200 * {}, 200 * {} + 199) n"""
ROW = {"price": 20.0, "items": 2, "channel": "app"}


def commands(table, models, start):
    """The flags of the page's two streams."""
    script = "\n".join(text for _, text in blocks(PAGE, "bash"))
    script = script.replace("kafka://broker:9092/shop.public.orders", table.address).replace("$START", start)
    script = script.replace("kafka://broker:9092/models", models.address)
    return [shlex.split(found[1]) for each in statements(script) if (found := COMMAND.fullmatch(each))]


class Service(threading.Thread):
    """Runs the page's consumer, and predicts after each message and every 20 ms, from the first model on."""

    def __init__(self, models):
        super().__init__()
        self.names, self.models, self.served, self.headers, self.ended = {}, models, [], [], threading.Event()
        exec(blocks(PAGE, "python")[0][1], self.names)
        self.start()

    def run(self):
        with closing(Consumer({"bootstrap.servers": KAFKA, "group.id": self.models.name})) as consumer:
            consumer.assign([TopicPartition(self.models.name, each, 0) for each in range(self.models.partitions)])
            while not self.ended.is_set():
                if (message := consumer.poll(0.02)) is not None:
                    self.names["receive"](message.value())
                    self.headers.append((message.headers(), json.loads(message.value())["run"]))
                if self.served or self.names["serving"]:
                    model = self.names["serving"][None]
                    self.served.append((model.fields["run"], model.end, self.names["predict"]([ROW])[0]))

    def serves(self, output, day):
        assert self.is_alive(), "a prediction has failed"
        identity = (output / "run.json").exists() and json.loads((output / "run.json").read_text())["run"]
        return self.served and (self.served[-1][0], self.served[-1][1].day) == (identity, day + 2)

    def close(self):
        self.ended.set()
        self.join()


def test_a_feature_and_a_level_are_added_after_the_head_has_expired_and_no_prediction_is_missed(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    v1, v2, prepare = tmp_path / "v1", tmp_path / "v2", ["DROP TABLE {table}", ORDERS, DAYS.format(0, 5)]
    with (
        Table(prepare=prepare) as table,
        KafkaTopic(2) as models,
        closing(Service(models)) as service,
        Running(tmp_path / "v1.log", *commands(table, models, "")[0], cwd=tmp_path) as first,
    ):
        first.until(lambda: service.serves(v1, day=4))
        table.run(DAYS.format(6, 6))
        first.until(lambda: service.serves(v1, day=5))
        # The first six days expire. They are closed, so they have been read, but the seventh may still be arriving.
        (expired,) = models.admin.delete_records([TopicPartition(table.topic.name, 0, 6 * 200)]).values()
        expired.result(60)

        time.sleep(0.01)
        start = dt.datetime.now(dt.UTC).isoformat()
        table.run("UPDATE {table} SET price = price + 1 WHERE id % 9 = 0; DELETE FROM {table} WHERE id % 31 = 0")
        (tmp_path / "orders.csv").write_text(table.run("COPY {table} TO STDOUT CSV HEADER"))
        table.run("UPDATE {table} SET returned = true WHERE id % 100 = 0; DELETE FROM {table} WHERE id % 17 = 0")
        flags = commands(table, models, start)[1]
        with Running(tmp_path / "v2.log", *flags, cwd=tmp_path) as second:
            table.run(DAYS.format(7, 7))
            second.until(lambda: service.serves(v2, day=6))
            first.stop()
            table.run(DAYS.format(8, 8) + "; UPDATE {table} SET items = 9, channel = 'app' WHERE id % 13 = 0")
            second.until(lambda: service.serves(v2, day=7))

            (whole := tmp_path / "whole.csv").write_text(
                table.run("COPY (SELECT * FROM {table} WHERE returned IS NOT NULL) TO STDOUT CSV HEADER")
            )
            model = flags[flags.index("--label") : flags.index("--publish_to")]
            assert run("--input", whole, "--output", tmp_path / "whole", *model) == 0
            second.until(lambda: digests(v2) == digests(tmp_path / "whole"))
            second.stop()
        latest = [each for each in SnapshotFolder(v2) if each.final][-1]
        wait_for(lambda: service.served[-1][2] == latest.predict([ROW])[0], 30)
        assert service.is_alive()

    runs, ends, predictions = zip(*service.served, strict=True)
    assert len([*groupby(runs)]) == 2 and [*ends] == sorted(ends) and np.isfinite(predictions).all()
    assert all(headers == [("run", identity.encode())] for headers, identity in service.headers)
    assert [*latest.coefficients] == ["price", "items", "channel=app", "channel=*"]
    assert len(snapshots(v2)) == 9 and not rejections(v2) and not (v2 / "gaps").exists()
