"""Snapshots to a local S3 server: python -m tests.benchmarks.object_store

It compares our one client with Beam's file system, which makes a client for every call.
"""

import logging
import os
import time
from unittest.mock import patch

import boto3
from moto.server import ThreadedMotoServer

import sketchfit
from sketchfit._base import remote
from sketchfit._snapshots.store import SnapshotStore


def seconds(name, document, count):
    store, started = SnapshotStore(f"s3://models/{name}"), time.perf_counter()
    for number in range(count):
        store.write(document | {"key": str(number)})
    return (time.perf_counter() - started) / count


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_ENDPOINT_URL"] = "http://{}:{}".format(*server.get_host_and_port())
    os.environ |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
    boto3.client("s3", "us-east-1").create_bucket(Bucket="models")
    (sketch := sketchfit.Sketch(["x"])).insert([{"id": n, "x": n % 7, "y": n % 2} for n in range(99)])
    document = dict(sketch.fit().fields)
    seconds("first", document, 1)
    ours = seconds("ours", document, 100)
    with patch.object(remote, "S3Files", remote.RemoteFiles):
        beams = seconds("beams", document, 20)
    print(f"a snapshot: {ours * 1000:.0f} ms, and {beams * 1000:.0f} ms through Beam: {beams / ours:.0f} times as fast")
    server.stop()
