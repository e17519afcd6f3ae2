"""Where events come from, and where snapshots are published: files, Kafka and Pub/Sub."""
