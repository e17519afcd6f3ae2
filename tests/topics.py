"""A Kafka topic for a test, on a real broker or on librdkafka's mock cluster."""

import json
import uuid

from confluent_kafka import Consumer, Producer, TopicPartition


class Topic:
    def __init__(self, servers, partitions=4, name=None):
        self.servers, self.partitions, self.name = servers, partitions, name or f"test-{uuid.uuid4().hex[:12]}"
        self.address = f"kafka://{servers}/{self.name}"
        self.producer = Producer({"bootstrap.servers": servers, "enable.idempotence": True, "log_level": 0})

    def partition_of(self, event):
        return 0 if isinstance(event, str) else event.get("before", event)["id"] % self.partitions

    def send(self, events, partition=None, **options):
        for event in events:
            value = event if isinstance(event, str) else json.dumps(event)
            where = self.partition_of(event) if partition is None else partition
            if len(self.producer) > 50_000:
                self.producer.flush(60)
            self.producer.produce(self.name, value, partition=where, **options)
        assert self.producer.flush(60) == 0

    def committed(self, group):
        """The sum of the group's offsets."""
        consumer = Consumer({"bootstrap.servers": self.servers, "group.id": group})
        found = consumer.committed([TopicPartition(self.name, number) for number in range(self.partitions)], 20)
        consumer.close()
        return sum(max(partition.offset, 0) for partition in found)

    def read(self):
        """Every message so far."""
        consumer = Consumer({"bootstrap.servers": self.servers, "group.id": "reader", "enable.partition.eof": True})
        consumer.assign([TopicPartition(self.name, number, 0) for number in range(self.partitions)])
        messages, ended = [], set()
        while len(ended) < self.partitions:
            message = consumer.poll(20)
            if message.error():
                ended.add(message.partition())
            else:
                messages.append(message)
        consumer.close()
        return messages
