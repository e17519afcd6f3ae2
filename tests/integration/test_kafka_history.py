"""A real broker whose log is not what the checkpoint thinks, and an operator who makes mistakes."""

import json
import time

import pytest
from confluent_kafka import TopicPartition

from tests.integration.servers import KAFKA, KAFKA_FOLDER, KafkaTopic, infra
from tests.integration.test_kafka import follow
from tests.scenarios import FLAGS, START, digests, file_digests, history, rejections, run, snapshots
from tests.topics import Topic

ROWS = history(3200, minutes=10)[1][:3000]
POOLED = ["--window=1m", "--key_field="]


def total(out):
    return sum(each["rows"] for each in snapshots(out).values())


def marked(out):
    return [any(warning["code"] == "input_gap" for warning in each["warnings"]) for each in snapshots(out).values()]


def read_all(topic, folder, rows, *flags):
    with follow(topic, folder, *flags) as stream:
        stream.until(lambda: total(folder / "out") == rows and topic.committed(topic.name))
        stream.stop()


def refused(topic, folder, *flags, status=1):
    with follow(topic, folder, *flags) as stream:
        assert stream.process.wait(60) == status, stream.log
    return stream.log.splitlines()[-1]


def expire(topic, offset):
    (deleted,) = topic.admin.delete_records([TopicPartition(topic.name, 0, offset)]).values()
    deleted.result(60)


def test_a_topic_that_was_created_again_is_refused_or_read_from_its_beginning(topic, tmp_path):
    """The rows have no ids, so their offsets, which now come twice, stand in for them."""
    rows, out = [{name: row[name] for name in row.keys() - {"id"}} for row in ROWS[:2500]], tmp_path / "out"
    topic.send([*rows[:1000], "old junk"], partition=0)
    read_all(topic, tmp_path, 1000, *POOLED)
    topic.admin.delete_topics([topic.name])[topic.name].result(60)
    time.sleep(1)
    KafkaTopic(2, topic.name).send(["new junk", *rows[1000:]], partition=0)
    assert "was created again" in refused(topic, tmp_path, *POOLED)
    with follow(topic, tmp_path, *POOLED, "--accept_gaps") as stream:
        stream.until(lambda: total(out) == 2500 and sum(each["final"] for each in snapshots(out).values()) >= 7)
        stream.stop()
    assert sorted(each["event"] for each in rejections(out)) == ["new junk", "old junk"]
    assert not any("duplicate_ids" in json.dumps(each) for each in snapshots(out).values())
    assert not marked(out)[0] and marked(out)[int(rows[1000]["ts"] - START) // 60]


def test_a_gap_from_retention_marks_the_windows_of_its_time_and_no_others(topic, tmp_path):
    before, after = ([row for row in ROWS if low <= row["ts"] - START < high] for low, high in ((0, 150), (390, 600)))
    topic.send(before, partition=0)
    read_all(topic, tmp_path, len(before), *POOLED, "--allowed_lateness=0s")
    topic.send(ROWS[len(before) :], partition=0)
    expire(topic, len(ROWS) - len(after))
    read_all(topic, tmp_path, len(before) + len(after), *POOLED, "--allowed_lateness=0s", "--accept_gaps")
    assert marked(tmp_path / "out") == [False, False, True, True, False, False, False]  # minutes 0 to 2, and 6 to 9
    assert len(list((tmp_path / "out/gaps").iterdir())) == 1


@pytest.mark.alone
def test_a_log_that_was_cut_goes_on_from_the_cut_whether_or_not_it_has_grown_again(tmp_path):
    infra("up", "kafka")
    with KafkaTopic(1) as short, KafkaTopic(1) as regrown:
        logs = {}
        for topic in (short, regrown):
            (tmp_path / topic.name).mkdir()
            topic.send(ROWS[:290])
            (log,) = KAFKA_FOLDER.glob(f"log/{topic.name}-0/*.log")
            logs[log] = log.stat().st_size
            topic.send(ROWS[290:300])
            read_all(topic, tmp_path / topic.name, 300, *POOLED)
        infra("kill", "kafka")
        try:
            for log, size in logs.items():  # as if the last messages had not reached the disk
                with log.open("r+b") as file:
                    file.truncate(size)
        finally:
            infra("up", "kafka")
        for topic, more in ((short, 5), (regrown, 100)):
            Topic(KAFKA, 1, topic.name).send(ROWS[300 : 300 + more])
            folder = tmp_path / topic.name
            assert "back to offset 290, after it had been read up to 300" in refused(topic, folder, *POOLED)
            read_all(topic, folder, 300 + more, *POOLED, "--accept_gaps")
            assert digests(folder / "out") == file_digests(folder, ROWS[: 300 + more], *FLAGS, *POOLED)
            assert marked(folder / "out")[-1]


def test_results_survive_a_lost_checkpoint_and_an_overwrite_that_could_not_rebuild_them(topic, tmp_path, capsys):
    flags, out = ["--window=1h", "--cumulative", "--key_field="], tmp_path / "out"
    topic.send(ROWS, partition=0)
    read_all(topic, tmp_path, 3000, *flags)
    (good,) = snapshots(out).values()
    (out / ".checkpoint").unlink()
    expire(topic, 1800)
    command = ["--input", topic.address, "--output", out, *FLAGS, *flags]
    for more, said in (([], "holds snapshots but no .checkpoint"), (["--overwrite"], "--overwrite would delete")):
        assert run(*command, *more) == 2
        error = capsys.readouterr().err
        assert said in error and "no longer reaches back to offset 0, but only to 1800" in error
        assert list(snapshots(out).values()) == [good]

    topic.send([row | {"ts": START + 7200, "id": -row["id"] - 1} for row in ROWS[:10]], partition=0)
    with follow(topic, tmp_path, *flags, "--accept_gaps") as stream:
        stream.until(lambda: len(snapshots(out)) == 2)
        stream.stop()
    assert "Resuming" not in stream.log
    assert ([each["rows"] for each in snapshots(out).values()], marked(out)) == ([3000, 1210], [True, True])
