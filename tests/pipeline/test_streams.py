"""The command on librdkafka's mock cluster. tests/integration does more on real servers."""

import json
from contextlib import closing

import pytest

from pipeline.job import make_job
from pipeline.local.feeds import feed_opener
from pipeline.options.run import parse_options
from tests.scenarios import (
    FLAGS,
    START,
    Running,
    digests,
    file_digests,
    follow,
    history,
    rejections,
    run,
    snapshots,
    write_events,
)
from transforms.io.kafka import reader
from transforms.io.kafka import source as kafka_source
from transforms.io.kafka.splittable import _Positions

EVENTS, ROWS = history(4000, minutes=5)


def test_late_events_revise_or_are_rejected_and_an_outlier_closes_nothing(mock_topic, tmp_path):
    rows, out = [row | {"shop": "a"} for row in ROWS if row["ts"] < START + 200], tmp_path / "out"
    outlier, late, too_late = (rows[0] | {"id": -n, "ts": START + t} for n, t in enumerate((1e9, 150, 0), 1))
    mock_topic.send([*rows[:100], outlier, *rows[100:]])

    def window(minute):
        return snapshots(out).get(f"key=a/20240501T100{minute}00Z_20240501T100{minute + 1}00Z")

    with follow(mock_topic, tmp_path, "--window=1m", "--allowed_lateness=2m") as stream:
        before = stream.until(lambda: window(0) and window(0)["final"] and window(2))
        mock_topic.send([late, too_late])
        stream.until(lambda: window(2)["rows"] == before["rows"] + 1 and rejections(out))
        stream.stop()
    assert (window(2)["revision"], window(2)["final"]) == (before["revision"] + 1, False)
    assert [(each["code"], json.loads(each["event"])) for each in rejections(out)] == [("late", too_late)]
    assert f"{len(rows) + 3:,} read, {len(rows) + 2:,} sketched, 1 late" in stream.log


@pytest.mark.slow
def test_publish_packs_events_and_a_run_takes_them_apart(mock_topic, tmp_path):
    events, _ = history(1000, minutes=1)
    expected = file_digests(tmp_path, events, *FLAGS, "--window=1m")
    source = write_events(tmp_path / "events.jsonl", [*events[:150], "{broken", *events[150:]])
    assert run("publish", mock_topic.address, "--input", source, "--pack=100") == 0
    assert len(mock_topic.read()) == 3 + -(-(len(events) - 150) // 100)
    flags = "--input", mock_topic.address, "--output", tmp_path / "out", *FLAGS, "--window=1m", "--idle_timeout=1s"
    with Running(tmp_path / "log", *flags) as running:
        running.until(lambda: digests(tmp_path / "out") == expected)
    assert [each["event"] for each in rejections(tmp_path / "out")] == ["{broken"]


def test_publish_replays_a_file_and_a_run_publishes_its_snapshots(mock_topic, tmp_path):
    source = write_events(tmp_path / "events.jsonl", EVENTS[:300])
    assert run("publish", mock_topic.address, "--input", source, "--rate=3000") == 0
    events = mock_topic.read()
    assert sorted(map(str, (json.loads(message.value()) for message in events))) == sorted(map(str, EVENTS[:300]))

    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, "--publish_to", mock_topic.address) == 0
    published = {each.key().decode(): json.loads(each.value()) for each in mock_topic.read() if each.key()}
    assert published == snapshots(tmp_path / "out")


def test_an_unreachable_broker_is_named(closed_port, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(kafka_source, "CONNECT_SECONDS", 0.5)
    assert run(f"--input=kafka://127.0.0.1:{closed_port}/t", "--output", tmp_path, *FLAGS, "--window=1m") == 2
    assert f"cannot reach Kafka at 127.0.0.1:{closed_port}" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["sasl.password hunter2", "sasl.password=hunter2\nsecurity.protocol=hunter2"])
def test_a_wrong_settings_file_is_named_and_its_secrets_are_not(line, mock_topic, tmp_path, capfd):
    (tmp_path / "kafka.properties").write_text(line)
    flags = ["--input", mock_topic.address, "--output", tmp_path / "out", "--window=1m", *FLAGS]
    assert run(*flags, "--kafka_config", tmp_path / "kafka.properties") == 2
    said = "".join(capfd.readouterr())
    assert "kafka.properties" in said
    assert "hunter2" not in said + "".join(path.read_text() for path in tmp_path.glob("out/*.json"))


def test_the_reader_on_a_cluster_tells_its_backlog_in_bytes(mock_topic, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "BATCH", 100)
    mock_topic.send(EVENTS, partition=0)
    job = make_job(*parse_options([f"--input={mock_topic.address}", f"--output={tmp_path}", *FLAGS, "--window=1m"]))
    with closing(feed_opener(job)(None)) as feed:
        for wanted in (1, len(EVENTS)):
            while feed.received < wanted:
                feed.poll(0.01)
            waiting = sum(len(json.dumps(event)) for event in EVENTS[feed.received :])
            assert _Positions().restriction_size(b"", feed.position()) == pytest.approx(waiting, rel=0.3)
