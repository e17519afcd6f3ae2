"""One of Debezium's connectors for several tables, each with a topic of its own."""

import random
import uuid
from contextlib import closing

from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from tests.integration.servers import KAFKA, infra, wait_for
from tests.integration.test_debezium import MANUAL, connect

_ROUTER = "org.apache.kafka.connect.transforms.RegexRouter"
_OF_THE_MANUAL = ("skipped.operations", "value.converter", "value.converter.replace.null.with.default")


class ConnectorFailure(Exception):
    """Debezium itself has given up, so there is nothing to judge."""


class Connector:
    def __init__(self, database, seed):
        rng = random.Random(f"connector {seed}")
        self.database, self.prefix, self.has_schemas = database, f"c{uuid.uuid4().hex[:8]}", rng.random() < 0.6
        self._snapshots, self._marks, self._partitions = 0, 0, {}
        self._admin = AdminClient({"bootstrap.servers": KAFKA, "log_level": 0})
        self._settings = {name: MANUAL[name] for name in _OF_THE_MANUAL} | {
            "database.hostname": "127.0.0.1",
            "database.password": "",
            "topic.prefix": self.prefix,
            "value.converter.schemas.enable": self.has_schemas,
            "decimal.handling.mode": rng.choice(["string", "double", *["precise"] * 2 * self.has_schemas]),
            "time.precision.mode": rng.choice(["adaptive_time_microseconds", "connect", "isostring"]),
            "tombstones.on.delete": rng.random() < 0.8,
            "producer.override.metadata.max.age.ms": 500,  # or it would use new partitions only after minutes
            "poll.interval.ms": 50,
            "transforms": "one",
            "transforms.one.type": _ROUTER,
            "transforms.one.regex": r"(.*)_p\d",
            "transforms.one.replacement": "$1",
        }
        self._mark = f"{self.prefix}_marks"
        database.run(f"CREATE TABLE {self._mark} (id integer PRIMARY KEY)")
        self.add_partitions(self._mark, 1)

    @property
    def _name(self):
        return f"{self.prefix}_{self._snapshots}"

    def topic(self, table):
        return f"{self.prefix}.{self.database.schema}.{table}"

    def add_partitions(self, table, count):
        topic = self.topic(table)
        total = self._partitions[topic] = self._partitions.get(topic, 0) + count
        if total == count:
            self._admin.create_topics([NewTopic(topic, total)])[topic].result(60)
        else:
            self._admin.create_partitions([NewPartitions(topic, total)])[topic].result(60)

    def send_statements_to(self, table):
        """MariaDB and MySQL tell of a partition's truncate only in the connector's one topic of schema changes."""
        router = {"type": _ROUTER, "regex": self.prefix, "replacement": self.topic(table)}
        self._settings |= {"transforms": "one,two"} | {f"transforms.two.{name}": each for name, each in router.items()}

    def start(self):
        """A worker that was killed has kept its offsets, but not its connectors."""
        infra("up", *self.database.servers)
        settings = self._settings | self.database.connector(self.prefix, self._name)
        connect("PUT", f"{self._name}/config", settings)

    def lose_its_place(self):
        """It stops for good, and the next start reads the tables again."""
        connect("DELETE", self._name)
        self.database.forget(self._name)
        self._snapshots += 1

    def catch_up(self):
        """Waits until it has sent what was committed before this call. The second mark comes after any snapshot."""
        for _ in range(2):
            self._marks += 1
            self.database.run(f"INSERT INTO {self._mark} VALUES ({self._marks})")
            self._await_mark(b'"after":{"id":%d}' % self._marks)

    def _await_mark(self, mark):
        def has_come():
            failures = [task["trace"] for task in connect("GET", f"{self._name}/status")["tasks"] if "trace" in task]
            if failures:
                raise ConnectorFailure(failures[0].rpartition("Caused by: ")[2].partition("\n")[0])
            return any(mark in (each.value() or b"") for each in consumer.consume(500, 0.1))

        with closing(Consumer({"bootstrap.servers": KAFKA, "group.id": "marks", "log_level": 0})) as consumer:
            consumer.assign([TopicPartition(self.topic(self._mark), 0, 0)])
            wait_for(has_come, 180)

    def is_read(self, table, group):
        """Whether a stream has committed every offset of the table's topic."""
        consumer = Consumer({"bootstrap.servers": KAFKA, "group.id": group, "log_level": 0})
        partitions = [
            TopicPartition(self.topic(table), number) for number in range(self._partitions[self.topic(table)])
        ]
        try:
            committed = consumer.committed(partitions, 60)
            return all(max(each.offset, 0) == consumer.get_watermark_offsets(each, 60)[1] for each in committed)
        finally:
            consumer.close()

    def remove(self):
        self.lose_its_place()
        self.database.run(f"DROP TABLE {self._mark}")
        for deleted in self._admin.delete_topics(list(self._partitions)).values():
            deleted.result(60)
