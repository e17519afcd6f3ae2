"""Late and unordered events on real servers, with no option for lateness.

The two tests that wait on the wall clock run 15 times as fast as life. SKETCHFIT_SPEED=1 runs them with the default
idle timeout and disorder.
"""

import json
import os
import random
import subprocess
import sys
import threading
import time

import pytest
from confluent_kafka import Producer

from sketchfit import SnapshotFolder
from sketchfit._snapshots.document import is_partial
from tests.integration import test_flink, test_pubsub
from tests.integration.servers import KAFKA, ON_FLINK, KafkaTopic, infra
from tests.scenarios import (
    FLAGS,
    MODES,
    ROOT,
    START,
    Running,
    digests,
    file_digests,
    history,
    rejections,
    run,
    snapshots,
)

SPEED = int(os.environ.get("SKETCHFIT_SPEED", 15))
PACE = [f"--idle_timeout={15_000 // SPEED}ms", f"--disorder={5_000 // SPEED}ms"]
DAYS = ["--window=1d"]


def follow(topic, folder, *flags):
    stream = ["--input", topic.address, "--output", folder / "out", f"--group={topic.name}"]
    return Running(folder / "log", *stream, *FLAGS, *flags)


def backfill():
    """Thirty days of rows, with their corrections and deletions, in no order at all."""
    events, _ = history(27_500, minutes=30 * 24 * 60)
    random.Random(0).shuffle(events)
    return events


def ends_as(stream, out, expected, seconds=120):
    stream.until(lambda: digests(out) == expected, seconds, pause=0.5)
    stream.stop()
    assert (digests(out), rejections(out)) == (expected, [])
    assert any(snapshot["amended"] for snapshot in snapshots(out).values())


def test_a_shuffled_backfill_on_kafka(topic, tmp_path):
    expected = file_digests(tmp_path, events := backfill(), *FLAGS, *DAYS)
    topic.send(events[:2000])
    with follow(topic, tmp_path, *DAYS) as stream:
        stream.until(lambda: digests(tmp_path / "out"))
        topic.send(events[2000:])
        ends_as(stream, tmp_path / "out", expected)
    assert "retained" in stream.log


def test_a_shuffled_backfill_on_pubsub(subscription, tmp_path):
    expected = file_digests(tmp_path, events := backfill(), *FLAGS, *DAYS)
    subscription.send(events[:2000])
    with test_pubsub.follow(subscription, tmp_path, *DAYS) as stream:
        stream.until(lambda: any(each["final"] for each in snapshots(tmp_path / "out").values()))
        subscription.send(events[2000:])
        ends_as(stream, tmp_path / "out", expected)


def test_a_shuffled_backfill_on_flink_through_five_kills_of_the_task_manager(cluster, topic, tmp_path):
    kills, moments, out = 5, random.Random(0), tmp_path / "out"
    events = [{"event": number, **event} for number, event in enumerate(backfill())]
    flags = [*DAYS, "--event_id_field=event", "--number_of_execution_retries=1000", "--execution_retry_delay=500"]
    expected = file_digests(tmp_path, events, *FLAGS, *flags[:2])
    topic.send([*events[:: kills + 1], *test_flink.closing_events(topic, days=40)])

    def revisions():
        return sum(snapshot["revision"] for snapshot in snapshots(out).values())

    with test_flink.follow(topic, tmp_path, *flags) as job:
        job.running.until(lambda: len(test_flink.final_digests(out)) == len(expected), 180)
        for kill in range(1, kills + 1):
            job.next_checkpoint()
            before = revisions()
            topic.send([*events[kill :: kills + 1], *events[:50]])
            job.running.until(lambda before=before: revisions() > before, 120)
            time.sleep(moments.uniform(0, 0.5))  # some amendments are written, and no checkpoint need hold them
            infra("kill", "taskmanager")
            infra("up", "flink")
        job.running.until(lambda: test_flink.final_digests(out) == expected, 240, pause=1)
        job.next_checkpoint()
        assert job.checkpoints()["counts"]["restored"] >= kills
    assert test_flink.final_digests(out) == expected
    assert not (out / "rejected").exists()


def test_an_uploader_that_sends_every_two_minutes(topic, tmp_path):
    _, rows = history(3600, minutes=6)
    begin, every, sent = time.time() - 120 / SPEED, 120 / SPEED, []
    with follow(topic, tmp_path, f"--window={60 // SPEED}s", *PACE) as stream:
        for upload in range(3):
            time.sleep(max(begin + (upload + 1) * every - time.time(), 0))
            own = [row for row in rows if (row["ts"] - START) // 120 == upload]
            sent += (own := [row | {"ts": round(begin + (row["ts"] - START) / SPEED, 3)} for row in own])
            topic.send(own)
        ends_as(stream, tmp_path / "out", file_digests(tmp_path, sent, *FLAGS, f"--window={60 // SPEED}s"))


def test_a_replay_that_pauses_for_45_seconds(topic, tmp_path):
    rows = [row | {"ts": round(START + (row["ts"] - START) / SPEED, 3)} for row in history(3000, minutes=1)[1]]
    flags = [f"--window={5000 // SPEED}ms", *PACE]
    expected = file_digests(tmp_path, rows, *FLAGS, *flags)
    topic.send(rows[:1100])
    with follow(topic, tmp_path, *flags) as stream:
        stream.until(lambda: digests(tmp_path / "out"))
        time.sleep(45 / SPEED)
        topic.send(rows[1100:])
        ends_as(stream, tmp_path / "out", expected)


def test_a_delete_in_a_closed_window_reaches_followers_and_the_topic(topic, tmp_path):
    _, rows = history(2000, minutes=4)
    expected, out = file_digests(tmp_path, rows[1:], *FLAGS, "--window=1m"), tmp_path / "out"
    topic.send(rows)
    with (
        KafkaTopic() as models,
        follow(topic, tmp_path, "--window=1m", f"--publish_to={models.address}", *PACE) as stream,
    ):
        stream.until(lambda: digests(out).keys() == expected.keys())
        news = SnapshotFolder(out).follow(existing=False, poll=0.05, timeout=60)
        topic.send([{"op": "delete", **rows[0]}])
        amended = next(snapshot for snapshot in news if snapshot.amended)
        ends_as(stream, out, expected)
        assert amended.fields in [json.loads(message.value()) for message in models.read()]
    assert (amended.final, amended.key, amended.start.timestamp()) == (True, rows[0]["shop"], START)


def test_twenty_kills_during_amendments_lose_and_double_nothing(topic, tmp_path):
    kills, moments, out = 20, random.Random(0), tmp_path / "out"
    events, flags = history(40_000, minutes=12)[0], [*MODES["sliding"], *PACE]
    expected = file_digests(tmp_path, events, *FLAGS, *flags)
    moments.shuffle(events)

    def trickle(own):
        for start in range(0, len(own), 200):
            topic.send(own[start : start + 200])
            time.sleep(moments.uniform(0, 0.7))

    for kill in range(kills):
        with follow(topic, tmp_path, *flags) as stream:
            stream.until(lambda: "Ctrl-C" in stream.log)
            (sender := threading.Thread(target=trickle, args=[events[kill::kills]])).start()
            time.sleep(moments.uniform(0, 5))
        sender.join()
    with follow(topic, tmp_path, *flags) as stream:
        stream.until(lambda: topic.committed(topic.name) == len(events), pause=1)
        ends_as(stream, out, expected)
    assert max(snapshot["revision"] for snapshot in snapshots(out).values()) > 5


def test_an_open_transaction_is_no_silence(topic, tmp_path):
    _, rows = history(400, minutes=1)
    rows = [row | {"ts": START + (row["ts"] - START) / 30} for row in rows]
    flags = ["--window=2s", "--allowed_lateness=0s", "--disorder=0s", "--idle_timeout=500ms"]
    expected = file_digests(tmp_path, rows, *FLAGS, *flags)
    topic.send(rows[:100], partition=0)
    producer = Producer({"bootstrap.servers": KAFKA, "transactional.id": topic.name})
    producer.init_transactions(60)
    producer.begin_transaction()
    for row in rows[100:]:
        producer.produce(topic.name, json.dumps(row), partition=0)
    producer.flush(60)
    with follow(topic, tmp_path, *flags) as stream:
        stream.until(lambda: digests(tmp_path / "out"))
        time.sleep(4)
        producer.commit_transaction(60)
        stream.until(lambda: digests(tmp_path / "out") == expected or rejections(tmp_path / "out"))
    assert rejections(tmp_path / "out") == []


@pytest.mark.parametrize("source", ["topic", "subscription"])
def test_rejected_events_are_replayed_into_a_stream_that_then_goes_on(source, request, tmp_path):
    source, out, (_, rows) = request.getfixturevalue(source), tmp_path / "out", history(1000, minutes=4)
    expected = file_digests(tmp_path, rows, *FLAGS, "--window=1m")
    command = [tmp_path / "log", "--input", source.address, "--output", out, *FLAGS, "--window=1m", *PACE]
    source.send([row if row["id"] % 9 else {**row, "x1": None, "price": row["x1"]} for row in rows[10:]])
    with Running(*command) as stream:
        stream.until(lambda: digests(out).keys() == expected.keys())
        assert run("replay", out, "--features=price,x2") == 2  # the folder is taken
        stream.stop()
    assert run("replay", out, "--features=price,x2") == 0
    source.send(rows[:10])
    with Running(*command) as stream:
        stream.until(lambda: digests(out) == expected)
        stream.stop()
    assert rejections(out) == []
    assert not any(snapshot["rejected"] for snapshot in snapshots(out).values())


def test_rejected_events_are_replayed_into_a_running_flink_job(cluster, topic, tmp_path, capsys):
    out, (_, rows) = tmp_path / "out", history(1000, minutes=4)
    expected = file_digests(tmp_path, rows, *FLAGS, "--window=1m")
    topic.send([row if row["id"] % 9 else {**row, "x1": None, "price": row["x1"]} for row in rows])
    topic.send(["{broken", *test_flink.closing_events(topic)])
    with test_flink.follow(topic, tmp_path, "--window=1m") as job:
        job.running.until(lambda: test_flink.final_digests(out).keys() == expected.keys(), 180)
        assert sum(each["rejected"].get("missing_value", 0) for each in snapshots(out).values()) > 100
        job.running.until(lambda: run("replay", out, "--features=price,x2") == 0 and len(rejections(out)) == 1, pause=2)
        job.running.until(lambda: test_flink.final_digests(out) == expected)
        assert run("replay", out, "--features=price,x2") == 0
        assert capsys.readouterr().out.splitlines()[-2].startswith("Handed 0 events")
        job.next_checkpoint()
    assert test_flink.final_digests(out) == expected
    assert not any(snapshot["rejected"] for snapshot in snapshots(out).values())


OWN_JOB = """
import sys, time
import apache_beam as beam
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from sketchfit.beam import *

begin = int(time.time()) // 2 * 2
spec = EventSpec(label="y", features=["x"], time_field="ts")

def events_at(moment):
    tick = round(moment - begin)
    yield beam.Row(id=tick, ts=begin + tick, x=tick, y=tick % 2)
    if tick == 20:
        yield from (beam.Row(id=-number, ts=begin, x=number, y=number % 2) for number in range(1, 17))

with beam.Pipeline(argv=[*sys.argv[1:], "--streaming"]) as job:
    ticks = job | PeriodicImpulse(begin, begin + 22, 1)
    batches = ticks | beam.FlatMap(events_at) | DecodeEvents(spec)
    for name, lateness in (("amending", None), ("cut", 0)):
        sketch = SketchWindows(shape_for(spec), Windows(2, allowed_lateness=lateness), output=name)
        batches | name >> (sketch | FitModels() | WriteSnapshots(name))
"""


def test_another_job_on_flink_amends_or_cuts_and_comes_to_its_end(cluster, tmp_path):
    command = [sys.executable, "-c", OWN_JOB, *ON_FLINK, "--sdk_location=container", "--max_bundle_time_mills=200"]
    ended = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, timeout=300
    )
    assert ended.returncode == 0, ended.stderr.decode()
    for name, expected in (("amending", (18, True, {})), ("cut", (2, None, {"late": 16}))):
        first, *others = snapshots(tmp_path / name).values()
        assert (first["rows"], first["amended"], first["rejected"]) == expected
        *whole, last = others  # the job may end before its last window does
        assert [(each["rows"], each["final"]) for each in whole] == [(2, True)] * 9
        assert (last["rows"], last["final"]) == (2, not is_partial(last))
        assert len(rejections(tmp_path / name)) == sum(expected[2].values())
