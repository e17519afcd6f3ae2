"""Every release's Kafka checkpoints resume. tests/integration does the same for Pub/Sub and Flink."""

from tests.releases.frozen import frozen_on
from tests.scenarios import Running, digests, rejections


@frozen_on("kafka")
def test_a_stream_that_a_release_stopped_ends_with_a_files_digests(frozen, mock_topic, tmp_path):
    frozen.thaw(out := tmp_path / "out")
    frozen.fill(mock_topic)
    stream = ["--input", mock_topic.address, "--output", out, "--idle_timeout=1s"]
    with Running(tmp_path / "log", *stream, *frozen.flags) as running:
        running.until(lambda: digests(out) == frozen.digests)
        running.stop()
    assert "Resuming" in running.log
    assert (digests(out), rejections(out)) == (frozen.digests, [])
