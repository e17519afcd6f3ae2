"""Pub/Sub: the reader and the feed for one machine, and the service's own reader on Dataflow."""
