"""Reads Kafka.

`reader.py` fetches messages, `feed.py` turns them into batches of events, and `splittable.py` runs that on a cluster.
"""
