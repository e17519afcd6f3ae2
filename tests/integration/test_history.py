"""Where a new stream begins on real servers: at a time, after an expired head, or with files."""

import json
import time

import pytest
from confluent_kafka import TopicPartition

from tests.integration import test_flink, test_pubsub
from tests.integration.servers import KafkaTopic, infra
from tests.integration.test_kafka_history import POOLED, ROWS, expire, marked, read_all
from tests.pipeline.local.test_history import export, table_after
from tests.scenarios import FLAGS, START, digests, file_digests, history, rejections, snapshots, write_events


def send_in_their_time(topic, rows, partition=0):
    for row in rows:
        topic.producer.produce(topic.name, json.dumps(row), partition=partition, timestamp=round(row["ts"] * 1000))
    assert topic.producer.flush(60) == 0


def before(second):
    return [row for row in ROWS if row["ts"] < START + second]


@pytest.mark.parametrize(
    ("files_until", "start", "minutes_marked"),
    [(None, None, [2]), (None, 200, []), (170, None, []), (90, 90, [1, 2]), (200, 200, [])],
    ids=["alone", "from a time that is left", "overlapping files", "files that end too early", "files up to the start"],
)
def test_a_new_stream_marks_the_windows_that_an_expired_head_leaves_short(
    files_until, start, minutes_marked, topic, tmp_path
):
    send_in_their_time(topic, ROWS)
    expire(topic, lost := len(before(150)))
    flags, old = [f"--start={START + start}"] if start else [], before(files_until) if files_until else []
    flags += [f"--history={export(tmp_path / 'old.csv', old)}", *["--upsert"] * (not start)] if old else []
    rows = {row["id"]: row for row in (*old, *ROWS[max(lost, len(before(start or 0))) :])}
    read_all(topic, tmp_path, len(rows), *POOLED, *flags)
    out, log = tmp_path / "out", (tmp_path / "log").read_text()
    assert digests(out) == file_digests(tmp_path, rows.values(), *FLAGS, *POOLED)
    assert [int(name[11:13]) for name, mark in zip(snapshots(out), marked(out), strict=True) if mark] == minutes_marked
    assert ("no longer reaches back" in log) == (start != 200)
    assert ("the older events as --history" in log) == (not flags)


@pytest.mark.parametrize(("files_until", "minutes_marked"), [(90, [1, 3]), (200, []), (230, [])])
def test_a_start_after_the_end_of_the_files_marks_the_windows_between(files_until, minutes_marked, topic, tmp_path):
    send_in_their_time(topic, before(200))
    for _ in range(300):  # updates of an old row, which come between the skipped rows and the start
        topic.producer.produce(topic.name, json.dumps(ROWS[0]), partition=0, timestamp=(START + 200) * 1000 - 1)
    send_in_their_time(topic, ROWS[len(before(200)) :])
    flags = f"--start={START + 200}", f"--history={export(tmp_path / 'old.csv', before(files_until))}", "--upsert"
    read_all(topic, tmp_path, len(ROWS) - len(before(200)[len(before(files_until)) :]), *POOLED, *flags)
    out = tmp_path / "out"
    assert [int(name[11:13]) for name, mark in zip(snapshots(out), marked(out), strict=True) if mark] == minutes_marked


@pytest.mark.parametrize(("policy", "is_whole"), [("compact", True), ("compact,delete", False)])
def test_a_compacted_topic_is_whole(policy, is_whole, tmp_path):
    infra("up", "kafka")
    with KafkaTopic(1) as topic:
        topic.send(ROWS[:500], key="any")
        expire(topic, 100)  # Kafka refuses this once the topic is only compacted
        topic.configure({"cleanup.policy": policy, "min.compaction.lag.ms": 10**9})
        read_all(topic, tmp_path, 400, *POOLED)
    assert any(marked(tmp_path / "out")) != is_whole
    assert ("taken to be whole" in (tmp_path / "log").read_text()) == is_whole


def test_a_start_within_the_retention_lacks_nothing_although_the_topic_has_emptied(topic, tmp_path):
    topic.configure({"retention.ms": 3_600_000})
    topic.send(ROWS[:100], partition=0)
    expire(topic, 100)
    start = time.time()
    topic.send(ROWS[100:500], partition=0)
    read_all(topic, tmp_path, 400, *POOLED, f"--start={start - 1}")
    assert not any(marked(tmp_path / "out"))


def test_the_files_come_before_a_subscription(subscription, tmp_path):
    events, out = history(3000, minutes=6)[0], tmp_path / "out"
    expected = file_digests(tmp_path, events, *FLAGS, "--window=1m")
    subscription.send(events[2000:])
    flags = "--window=1m", "--allowed_lateness=1m", f"--history={write_events(tmp_path / 'old.jsonl', events[:2000])}"
    with test_pubsub.follow(subscription, tmp_path, *flags) as stream:
        stream.until(lambda: digests(out) == expected)
        stream.stop()
    with test_pubsub.follow(subscription, tmp_path, *flags) as stream:
        stream.until(lambda: "Resuming" in stream.log and "events 0 " in stream.log)
        stream.stop()
    assert digests(out) == expected and not rejections(out)


def test_flink_resumes_in_the_middle_of_the_files_and_the_topic_waits_for_them(cluster, topic, tmp_path):
    """The updates hold only what has changed, so each would be rejected if it came before its row."""
    events, rows = history(4000, minutes=6)
    expected, old = file_digests(tmp_path, rows, *FLAGS, "--window=1m"), table_after(events[:3500])
    (folder := tmp_path / "old").mkdir()
    for part in range(files := 300):
        export(folder / f"{part}.csv", old[part::files])
    topic.send(["expired"], partition=1)
    (expired,) = topic.admin.delete_records([TopicPartition(topic.name, 1, 1)]).values()
    expired.result(60)
    topic.send({"op": "update", "id": row["id"], "x2": row["x2"]} for row in old[::7])
    topic.send(events[3000:] + test_flink.closing_events(topic))
    flags = "--window=1m", "--upsert", "--idle_timeout=10m"
    with test_flink.follow(topic, tmp_path, *flags, f"--history={folder}") as job:
        job.next_checkpoint()
        savepoint = job.stop_with_savepoint(tmp_path / "savepoints")
    assert "no longer reaches back" in job.running.log and "has been read" not in job.running.log
    with test_flink.follow(topic, tmp_path, *flags, f"--savepoint_path={savepoint}") as job:
        job.running.until(lambda: test_flink.final_digests(tmp_path / "out") == expected, 180)
        assert "has been read" in job.running.log
    assert not rejections(tmp_path / "out") and not any(marked(tmp_path / "out"))
