"""An output folder on S3, served by moto on loopback."""

import json
import os
import subprocess
import sys
import threading
from http.server import ThreadingHTTPServer

import boto3
import pytest
from moto.server import ThreadedMotoServer

from sketchfit import SnapshotFolder
from sketchfit._base.storage import Folder
from sketchfit._base.windows import Windows
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.document import snapshot_document
from sketchfit._snapshots.news import ChangeNotifier
from sketchfit._snapshots.store import SnapshotStore
from tests.integration.gcs import Storage
from tests.outputs import fitted
from tests.scenarios import FLAGS, ROOT, START, Running, history, snapshots, write_events


@pytest.fixture
def store(monkeypatch, tmp_path):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "MAX_ATTEMPTS": "1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    bucket = boto3.Session().resource("s3").create_bucket(Bucket="models")
    yield bucket
    bucket.objects.all().delete()
    server.stop()


def python(*words, status=0):
    """A process of its own, in which no earlier pipeline has set Beam's file systems up."""
    ended = subprocess.run([sys.executable, *map(str, words)], cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert ended.returncode == status, ended.stderr
    return ended.stderr if status else ended.stdout


def stored(bucket, prefix):
    return {each.key.removeprefix(prefix): each.get()["Body"].read() for each in bucket.objects.filter(Prefix=prefix)}


def test_a_bucket_gets_the_files_of_a_folder_and_gives_them_back(store, tmp_path):
    _, rows = history(1000, minutes=2)
    flags = [*FLAGS, "--window=1m", "--save_sketch", "--save_avro"]
    local = fitted(tmp_path / "events", [*rows, "{broken"], *flags)
    command = ["-m", "pipeline", "--input", tmp_path / "events.jsonl", "--output=s3://models/run", *flags]
    python(*command)
    files = {str(path.relative_to(local)): path.read_bytes() for path in local.rglob("*") if path.is_file()}
    assert stored(store, "run/") == files

    shown = json.loads(python("-m", "pipeline", "show", "s3://models/run", "--format=json"))
    assert shown == list(snapshots(local).values())
    python("-m", "pipeline", "merge", "s3://models/run", "--pool_keys", "--output=s3://models/run-all")
    assert (
        python("-c", "import sketchfit as s; print(s.SnapshotFolder('s3://models/run-all').latest().rows)")
        == f"{len(rows)}\n"
    )

    write_events(tmp_path / "events.jsonl", rows[:100])
    python(*command)
    again = stored(store, "run/")
    assert [json.loads(data)["revision"] for name, data in again.items() if name.endswith("model.json")] == [2, 2]
    assert len(again) == 1 + 2 * 3


def test_the_endpoint_can_be_beams_own_option(store, tmp_path, monkeypatch, closed_port):
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed_port}")
    source = write_events(tmp_path / "events.jsonl", history(100, minutes=1)[1])
    python("-m", "pipeline", "--input", source, "--output=s3://models/run", f"--s3_endpoint_url={endpoint}", *FLAGS)
    assert "key=north/all/model.json" in stored(store, "run/")


def test_a_missing_bucket_is_one_line(store, tmp_path):
    source = write_events(tmp_path / "events.jsonl", history(100, minutes=1)[1])
    (line,) = python("-m", "pipeline", "--input", source, "--output=s3://absent/run", *FLAGS, status=1).splitlines()
    assert "s3://absent/run" in line


FOLLOW = """
import sketchfit
for snapshot in sketchfit.SnapshotFolder("s3://models/run").follow(poll=0.2, timeout=60):
    if snapshot.amended:
        print(snapshot.rows)
        break
"""


def test_a_stream_keeps_closed_windows_in_the_bucket_and_a_follower_sees_them_amended(store, topic, tmp_path):
    _, rows = history(600, minutes=2)
    first = sum(row["ts"] < START + 60 for row in rows)
    command = [
        tmp_path / "log",
        "--input",
        topic.address,
        "--output=s3://models/run",
        *FLAGS,
        "--key_field=",
        "--window=1m",
    ]
    topic.send(rows)
    with Running(*command) as stream:
        stream.until(lambda: stored(store, "run/.retained/"), pause=1)
        stream.stop()
    follower = subprocess.Popen([sys.executable, "-c", FOLLOW], cwd=ROOT, stdout=subprocess.PIPE, text=True)
    with follower, Running(*command) as stream:
        stream.until(lambda: "events 0 " in stream.log)  # by when the follower has seen the window as final
        topic.send([{"op": "delete", **rows[0]}])
        assert follower.communicate(timeout=90)[0] == f"{first - 1}\n"


@pytest.fixture
def gcs(monkeypatch):
    """Without credentials, so that nothing looks for any."""
    monkeypatch.setattr("apache_beam.internal.gcp.auth.get_service_credentials", lambda options: None)
    with ThreadingHTTPServer(("127.0.0.1", 0), Storage) as server:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield
        server.shutdown()
    Storage.objects.clear()


def with_changes(changes):
    sketch = Sketch(Shape(["x"]))
    model = fit_sketch(sketch, FitOptions())
    return snapshot_document(model, sketch.shape, "north", Windows("1h").starting_at(0), changes=changes, amended=False)


@pytest.mark.parametrize("stored_first", [False, True])
@pytest.mark.parametrize("root", ["s3://models/run", "gs://models/run"])
def test_a_slow_writer_cannot_put_an_older_snapshot_over_a_newer_one(root, stored_first, request, monkeypatch):
    request.getfixturevalue("store" if root.startswith("s3") else "gcs")
    monkeypatch.setattr(ChangeNotifier, "flush", lambda notifier: None)
    snapshots, write_over = SnapshotStore(root), Folder.write_over
    if stored_first:
        snapshots.write(with_changes(1))

    def after_the_rival(*args):
        monkeypatch.setattr(Folder, "write_over", write_over)
        assert snapshots.write(with_changes(9))
        return write_over(*args)

    monkeypatch.setattr(Folder, "write_over", after_the_rival)
    assert snapshots.write(with_changes(5)) is None
    assert [(each.fields["changes"], each.fields["revision"]) for each in SnapshotFolder(root)] == [
        (9, 1 + stored_first)
    ]


def test_a_snapshot_that_is_replaced_while_it_is_read_is_read_again(gcs, monkeypatch):
    monkeypatch.setattr(ChangeNotifier, "flush", lambda notifier: None)
    (snapshots := SnapshotStore("gs://models/run")).write(with_changes(1))
    Storage.before_download.append(lambda: snapshots.write(with_changes(2)))
    assert [each.fields["changes"] for each in SnapshotFolder("gs://models/run").follow(timeout=0, poll=0)] == [2]


def test_amendments_that_come_faster_than_gcs_takes_them_wait_their_turn(gcs, monkeypatch):
    monkeypatch.setattr(Storage, "seconds_between_writes", 1)
    snapshots = SnapshotStore("gs://models/run", save_sketch=True)
    for changes, store in enumerate([snapshots, snapshots, *[SnapshotStore(snapshots.root)] * 2], 1):
        assert store.write(with_changes(changes), Sketch(Shape(["x"])))["revision"] == changes
    assert {name.rpartition("/")[2] for name in Storage.throttled} == {"model.json", "sketch.avro"}
    assert SnapshotFolder(snapshots.root).snapshots()[0].fields["changes"] == 4
