"""Every release's Kafka checkpoints resume. tests/integration does the same for Pub/Sub and Flink."""

import json

from tests.releases.frozen import frozen_on
from tests.scenarios import digests, rejections, run_until, snapshots


def codes(snapshot):
    return {warning["code"] for warning in snapshot["warnings"]}


@frozen_on("kafka")
def test_a_stream_that_a_release_stopped_ends_with_a_files_digests_and_freed_windows_stay_closed(
    frozen, mock_topic, tmp_path, capsys
):
    frozen.thaw(out := tmp_path / "out")
    frozen.fill(mock_topic)
    before, retains = snapshots(out), (out / ".retained").exists()
    moves_on = frozen.flags[-1] == "--cumulative"  # into an open window, which a file run would not do
    late = [] if moves_on or frozen.history != "events" else [frozen.events[0] | {"id": -4, "event": -4}]
    mock_topic.send(late)
    stream = ["--input", mock_topic.address, "--output", out, "--idle_timeout=1s"]

    def is_done():
        counted = not late or any(each.get("rejected") == {"late": 1} for each in snapshots(out).values())
        return counted and digests(out) == frozen.digests

    run_until(is_done, *stream, *frozen.flags)
    assert "Resuming" in capsys.readouterr().err
    assert (digests(out), [json.loads(each["event"]) for each in rejections(out)]) == (frozen.digests, late)
    after = snapshots(out)
    if frozen.history != "events":
        assert retains and any(
            each["final"] and after[name]["changes"] > each["changes"] for name, each in before.items()
        )
    if any(flag.startswith("--pilot") for flag in frozen.flags):
        used = {name: each["pilot"] for name, each in before.items() if each["pilot"]["used"]}
        assert used and used == {name: after[name]["pilot"] for name in used}
        assert all(each["exact"] or each["pilot"]["used"] for each in after.values())
    if "--accept_gaps" in frozen.flags:
        marked = {name for name, each in before.items() if "input_gap" in codes(each)}
        assert marked and all("input_gap" in codes(after[name]) for name in marked)
