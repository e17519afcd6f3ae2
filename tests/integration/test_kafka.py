"""The local runner on a real Kafka broker."""

import json
import random
import threading
import time

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.integration.servers import KAFKA, infra
from tests.scenarios import FLAGS, MODES, START, Running, digests, file_digests, history, rejections, run, snapshots

LATENESS = "--allowed_lateness=1m"


def follow(topic, folder, *flags):
    stream = ["--input", topic.address, "--output", folder / "out", "--idle_timeout=2s", f"--group={topic.name}"]
    return Running(folder / "log", *stream, *FLAGS, *flags)


@pytest.mark.parametrize("mode", MODES)
def test_kills_at_random_moments_lose_and_double_nothing(mode, topic, tmp_path):
    """Eight kills in each mode, while events flow, some of them twice and some of them bad."""
    kills, moments, out = 8, random.Random(mode), tmp_path / "out"
    events = [{"event": number, **event} for number, event in enumerate(history(60_000, minutes=40)[0])]
    flags = [*MODES[mode], LATENESS, "--event_id_field=event"]
    expected = file_digests(tmp_path, events, *FLAGS, *flags)
    chunks = [events[start : start + 200] for start in range(0, len(events), 200)]

    def trickle(numbers):
        for number in numbers:
            topic.send([*chunks[number], *chunks[number][-20:], f"bad {number}"])
            time.sleep(0.08)

    for kill in range(kills):
        with follow(topic, tmp_path, *flags) as stream:
            stream.until(lambda: "Ctrl-C" in stream.log)
            share = range(kill * len(chunks) // kills, (kill + 1) * len(chunks) // kills)
            (sender := threading.Thread(target=trickle, args=[share])).start()
            time.sleep(moments.uniform(0, 4))
        sender.join()
    with follow(topic, tmp_path, *flags) as stream:
        stream.until(lambda: topic.committed(topic.name) == len(topic.read()) and digests(out) == expected, pause=1)
        stream.stop()
    assert digests(out) == expected
    assert [each["event"] for each in rejections(out)] == [f"bad {number}" for number in range(len(chunks))]
    assert not list(out.rglob("*.unfinished"))


@pytest.mark.alone
def test_a_broker_that_dies_and_comes_back_is_picked_up(topic, tmp_path):
    events, _ = history(20_000, minutes=10)
    expected = file_digests(tmp_path, events, *FLAGS, "--window=1m")
    topic.send(events[:9000])
    with follow(topic, tmp_path, "--window=1m", LATENESS) as stream:
        stream.until(lambda: digests(tmp_path / "out"))
        infra("kill", "kafka")
        try:
            stream.until(lambda: f"cannot reach Kafka at {KAFKA}" in stream.log)
        finally:
            infra("up", "kafka")
        topic.send(events[9000:])
        stream.until(lambda: digests(tmp_path / "out") == expected)
        stream.stop()
    assert "answers again" in stream.log
    assert rejections(tmp_path / "out") == []


def test_new_partitions_are_read_and_aborted_transactions_are_not(topic, tmp_path):
    _, rows = history(2000, minutes=2)
    expected = file_digests(tmp_path, rows, *FLAGS, "--window=1h")
    producer = Producer({"bootstrap.servers": KAFKA, "transactional.id": topic.name})
    producer.init_transactions(60)
    for end in (producer.abort_transaction, producer.commit_transaction):
        producer.begin_transaction()
        for row in rows[:1000]:
            producer.produce(topic.name, json.dumps(row))
        producer.flush(60)
        end(60)
    with follow(topic, tmp_path, "--window=1h") as stream:
        stream.until(lambda: digests(tmp_path / "out"))
        topic.admin.create_partitions([NewPartitions(topic.name, 5)])[topic.name].result(60)
        stream.until(lambda: len(topic.producer.list_topics(topic.name, 10).topics[topic.name].partitions) == 5)
        topic.send(rows[1000:], partition=4)
        stream.until(lambda: digests(tmp_path / "out") == expected)


def test_idle_partitions_hold_no_window_and_messages_give_the_time(topic, tmp_path):
    _, rows = history(100, minutes=1)
    with follow(topic, tmp_path, "--window=10s", "--time_field=", "--key_field=") as stream:
        for second in range(0, 40, 2):
            topic.send(rows[second : second + 2], partition=0, timestamp=(START + second) * 1000)
        stream.until(lambda: [s["final"] for s in snapshots(tmp_path / "out").values()] == [True] * 4)
    assert [snapshot["rows"] for snapshot in snapshots(tmp_path / "out").values()] == [10] * 4


def test_a_first_run_can_start_at_the_end_and_lost_offsets_stop_a_later_one(topic, tmp_path):
    _, rows = history(400, minutes=1)
    flags, out = ["--window=1h", "--key_field=", "--start=latest"], tmp_path / "out"
    topic.send(rows[:100], partition=0)
    with follow(topic, tmp_path, *flags) as stream:
        stream.until((out / ".checkpoint").exists)
    topic.send(rows[100:300], partition=0)
    (deleted,) = topic.admin.delete_records([TopicPartition(topic.name, 0, 150)]).values()
    deleted.result(60)
    with follow(topic, tmp_path, *flags) as stream:
        assert stream.process.wait(60) == 1
    assert f"offsets 100 to 149 of {topic.name}/0 were lost to retention" in stream.log
    with follow(topic, tmp_path, *flags, "--accept_gaps") as stream:
        stream.until(lambda: digests(out) == file_digests(tmp_path, rows[150:300], *FLAGS, *flags), pause=1)


def test_an_output_that_fails_stops_the_run_before_it_commits(topic, tmp_path):
    events, _ = history(3000, minutes=4)
    (tmp_path / "out").mkdir()
    (obstacle := tmp_path / "out/key=north").write_text("a file where a folder belongs")
    topic.send(events)
    with follow(topic, tmp_path, "--window=1m", LATENESS) as stream:
        assert stream.process.wait(60) == 1
    assert stream.log.splitlines()[-1].startswith(f"sketchfit: cannot write {obstacle}")
    obstacle.unlink()
    expected = file_digests(tmp_path, events, *FLAGS, "--window=1m")
    with follow(topic, tmp_path, "--window=1m", LATENESS) as stream:
        stream.until(lambda: digests(tmp_path / "out") == expected)


def test_a_missing_topic_is_named(topic, tmp_path, capsys):
    assert run(f"--input={topic.address}-absent", "--output", tmp_path, *FLAGS, "--window=1m") == 2
    assert f"the topic '{topic.name}-absent' does not exist" in capsys.readouterr().err
