"""Kafka: the client, where to start, the reader of partitions, the feed, and the feed as a DoFn for clusters."""
