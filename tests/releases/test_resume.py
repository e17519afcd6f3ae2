"""Every release's Kafka checkpoints resume. tests/integration does the same for Pub/Sub and Flink."""

import json

from tests.releases.frozen import frozen_on
from tests.scenarios import Running, digests, rejections, snapshots


@frozen_on("kafka")
def test_a_stream_that_a_release_stopped_ends_with_a_files_digests_and_freed_windows_stay_closed(
    frozen, mock_topic, tmp_path
):
    frozen.thaw(out := tmp_path / "out")
    frozen.fill(mock_topic)
    moves_on = frozen.flags[-1] == "--cumulative"  # into an open window, which a file run would not do
    late = [] if moves_on else [frozen.events[0] | {"id": -4, "event": -4}]
    mock_topic.send(late)
    stream = ["--input", mock_topic.address, "--output", out, "--idle_timeout=1s"]
    with Running(tmp_path / "log", *stream, *frozen.flags) as running:
        running.until(lambda: digests(out) == frozen.digests)
        running.until(lambda: moves_on or any(each.get("rejected") == {"late": 1} for each in snapshots(out).values()))
        running.stop()
    assert "Resuming" in running.log
    assert (digests(out), [json.loads(each["event"]) for each in rejections(out)]) == (frozen.digests, late)
