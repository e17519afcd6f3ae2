"""What every release stored for Pub/Sub and on Flink resumes."""

import json
from contextlib import nullcontext

import pytest

from tests.integration.servers import KafkaTopic, Subscription, infra
from tests.integration.test_flink import closing_events, final_digests, follow
from tests.releases.frozen import RELEASES, TOPIC, Frozen, frozen_on
from tests.scenarios import Running, digests, rejections, snapshots


@pytest.mark.xdist_group("frozen")  # they take turns, since all need the subscription of one name
@frozen_on("pubsub")
def test_a_pubsub_checkpoint_resumes(frozen, tmp_path):
    infra("up", "pubsub")
    frozen.thaw(out := tmp_path / "out")
    with Subscription(TOPIC) as earlier:  # the emulator numbers its messages from 1, and the checkpoint knows those
        earlier.send(["read before"] * 2 * len(frozen.events))
    with Subscription(TOPIC) as subscription:
        subscription.send(frozen.unread)
        stream = ["--input", subscription.address, "--output", out, "--idle_timeout=1s"]
        with Running(tmp_path / "log", *stream, *frozen.flags) as running:
            running.until(lambda: digests(out) == frozen.digests)
            running.stop()
    assert (digests(out), rejections(out)) == (frozen.digests, [])


@frozen_on("flink")
def test_a_flink_savepoint_resumes(frozen, cluster, mock_topic, tmp_path):
    """Since 0.2.0 a savepoint knows its topic's id. A real broker would tell another, and the mock tells none."""
    infra("up", "kafka")
    frozen.thaw(out := tmp_path / "out")
    with KafkaTopic(name=TOPIC) if frozen.folder.parent.name == "0.1.0" else nullcontext(mock_topic) as topic:
        frozen.fill(topic)
        topic.send([event | {"version": 0} for event in closing_events(topic)])
        with follow(topic, tmp_path, *frozen.flags, f"--savepoint_path=file://{frozen.folder}/savepoint") as job:
            job.running.until(lambda: final_digests(out) == frozen.digests, 180)
            assert job.checkpoints()["counts"]["restored"] == 1  # from the savepoint, and after no failure
            job.running.stop()
    assert rejections(out) == []


def test_a_savepoint_without_shards_resumes_in_a_new_folder_too(cluster, mock_topic, tmp_path):
    case = RELEASES / "0.3.0/flink-terms-counts"
    frozen = Frozen(case, **json.loads((case / "case.json").read_text()))
    frozen.fill(mock_topic)
    mock_topic.send(closing_events(mock_topic))
    open_then = frozen.digests.keys() - {name for name, each in snapshots(case / "output").items() if each["final"]}
    expected = {name: frozen.digests[name] for name in open_then}
    with follow(mock_topic, tmp_path, *frozen.flags, f"--savepoint_path=file://{case}/savepoint") as job:
        job.running.until(lambda: expected and expected.items() <= final_digests(tmp_path / "out").items(), 240)
    assert "Trying again with the savepoint's" in job.running.log
