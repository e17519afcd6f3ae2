"""Snapshots to a local S3 server that answers after 20 ms: python -m tests.benchmarks.object_store [--release DIR]

A whole run on a file of 2,000 keys is timed from its first snapshot to its last, as the server sees them.
"""

import argparse
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from tests.benchmarks.peers import Case, sketchfit, write
from tests.scenarios import ROOT

CASE, DELAY = Case(200_000, keys=2000), 0.02


def serve(port, first, last, requests):
    moto = DomainDispatcherApplication(create_backend_app)

    def delayed(request, respond):
        time.sleep(DELAY)
        requests.value += 1
        if request["PATH_INFO"].endswith("model.json"):
            first.value, last.value = first.value or time.time(), time.time()
        return moto(request, respond)

    logging.disable(logging.WARNING)
    port.value = (server := make_server("127.0.0.1", 0, delayed, threaded=True)).port
    server.serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path)
    release = parser.parse_args().release
    port, first, last, requests = shared = [multiprocessing.Value("d") for _ in range(4)]
    multiprocessing.Process(target=serve, args=shared, daemon=True).start()
    while not port.value:
        time.sleep(0.1)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{port.value:.0f}"
    os.environ |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
    boto3.client("s3", "us-east-1").create_bucket(Bucket="models")
    with tempfile.TemporaryDirectory() as folder:
        write(CASE, path := Path(folder, CASE.file))
        for name, cwd in [("this", ROOT), *[("other", release)] * bool(release)]:
            first.value = requests.value = 0
            subprocess.run([sys.executable, *sketchfit(CASE, path, f"s3://models/{name}")], cwd=cwd, check=True)
            rate, each = CASE.keys / (last.value - first.value), requests.value / CASE.keys
            print(f"{name} version: {rate:.0f} snapshots/s, with {each:.1f} requests for each", flush=True)
