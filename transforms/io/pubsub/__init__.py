"""Reads Pub/Sub: with `reader.py` and `feed.py` on one machine, and with the service's own reader on Dataflow."""
