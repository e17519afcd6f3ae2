"""A stream's state after accidents, on real servers."""

import json
import shutil
import threading

from tests.integration.servers import KafkaTopic, infra, wait_for
from tests.replacements import send_compacted
from tests.scenarios import FLAGS, digests, file_digests, follow, history, run, run_until, snapshots

EVENTS, ROWS = history(3000, minutes=5)


def test_a_backup_of_a_running_stream_is_restored_and_no_published_revision_goes_back(topic, tmp_path):
    out, copy, flags = tmp_path / "out", tmp_path / "copy", ["--window=1m", "--upsert"]
    deletes = [{"op": "delete", "id": row["id"]} for row in ROWS[::3]]
    expected = file_digests(tmp_path, ROWS + deletes, *FLAGS, *flags)
    with KafkaTopic(1) as models:
        flags.append(f"--publish_to={models.address}")
        with follow(topic, tmp_path, *flags) as stream:
            topic.send(ROWS[:1000])
            stream.until(lambda: topic.committed("watchers"))
            (sender := threading.Thread(target=lambda: [topic.send([row]) for row in ROWS[1000:1400]])).start()
            assert run("backup", out, "--output", copy) == run("verify", copy) == run("verify", out) == 0
            sender.join()
            topic.send(ROWS[1400:])
            stream.until(lambda: sum(each["rows"] for each in snapshots(out).values()) == len(ROWS))
            stream.stop()
        topic.send(deletes)
        shutil.rmtree(out)
        shutil.copytree(copy, out)
        (out / ".history/commit.json").unlink()  # so that only the broker can tell
        with follow(topic, tmp_path, *flags) as stream:
            stream.until(lambda: digests(out) == expected)
            stream.stop()
        assert "from a backup or an earlier time" in stream.log
        kept = {}
        for message in models.read():
            document, name = json.loads(message.value()), message.key().decode()
            assert document == kept.get(name) or document["revision"] > kept.get(name, {"revision": 0})["revision"]
            kept[name] = document
    assert {name: each["sketch"]["digest"] for name, each in kept.items()} == expected


def test_a_rebuild_after_a_replay_replaces_the_snapshots_and_says_so(topic, tmp_path):
    out, flags = tmp_path / "out", ["--window=1m", "--key_field="]
    renamed = [{"price" if name == "x1" else name: value for name, value in row.items()} for row in ROWS[::2]]
    expected = file_digests(tmp_path, ROWS[1::2], *FLAGS, *flags)
    topic.send(sorted(ROWS[1::2] + renamed, key=lambda row: row["ts"]))
    with follow(topic, tmp_path, *flags) as stream:
        stream.until(lambda: digests(out) == expected and topic.committed("watchers") == len(ROWS))
        stream.stop()
    assert run("replay", out, "--features=price,x2") == 0 and digests(out) != expected
    (out / ".checkpoint").unlink()
    with follow(topic, tmp_path, *flags) as stream:
        stream.until(lambda: digests(out) == expected and "has caught up" in stream.log)
        stream.stop()
    assert "is a rebuild" in stream.log


def test_a_rebuild_from_a_topic_that_the_broker_has_compacted(tmp_path):
    out, flags = tmp_path / "out", ["--window=1m", "--upsert"]
    deletes = [{"op": "delete", "id": row["id"]} for row in ROWS[::2]]
    expected = file_digests(tmp_path, ROWS[1::2], *FLAGS, "--window=1m")
    infra("up", "kafka")
    eager = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}
    with KafkaTopic(1, config=eager) as topic:
        with follow(topic, tmp_path, *flags) as stream:
            send_compacted(topic, ROWS)
            stream.until(lambda: sum(each["rows"] for each in snapshots(out).values()) == len(ROWS))
            stream.stop()
        send_compacted(topic, deletes)
        (out / ".checkpoint").unlink()

        def is_compacted():
            send_compacted(topic, deletes[:1])  # the last segment is never compacted, so begin another
            return sum(message.value() is not None for message in topic.read()) <= len(ROWS[1::2])

        wait_for(is_compacted)
        with follow(topic, tmp_path, *flags) as stream:
            stream.until(lambda: digests(out) == expected and "has caught up" in stream.log)
            stream.stop()
    assert "is a rebuild" in stream.log and run("verify", out) == 0


def test_a_running_stream_waits_for_a_topic_that_is_absent(tmp_path):
    infra("up", "kafka")
    with follow(topic := KafkaTopic(), tmp_path, "--window=1m") as stream:
        with topic:
            topic.send(ROWS[:100])
            stream.until(lambda: topic.committed("watchers") == 100)
        stream.until(lambda: "does not exist" in stream.log)
        stream.stop()


def test_pubsub_refuses_a_backup_since_it_cannot_give_the_events_again(subscription, tmp_path, capsys):
    out, copy = tmp_path / "out", tmp_path / "copy"
    command = "--input", subscription.address, *FLAGS, "--window=1m", "--idle_timeout=1s"
    subscription.send(ROWS[:200])
    run_until(lambda: snapshots(out), *command, "--output", out)
    assert run("backup", out, "--output", copy) == 0
    assert run(*command, "--output", copy) == 2 and "from a backup" in capsys.readouterr().err
    run_until(
        lambda: '"is_backup":false' in (copy / ".history/commit.json").read_text(),
        *command,
        "--output",
        copy,
        "--accept_gaps",
    )
    assert len(list((copy / "gaps").iterdir())) == 1 and digests(copy) == digests(out)
