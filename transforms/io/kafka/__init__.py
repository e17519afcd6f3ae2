"""Kafka: the client, the reader of partitions, the feed of batches, and the feed as a DoFn for clusters."""
