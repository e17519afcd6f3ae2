"""`--upsert` through the command, on files and on librdkafka's mock cluster."""

import json

import pandas as pd
import pytest

from sketchfit._snapshots.checksums import without_checksum
from tests.replacements import replacements
from tests.scenarios import FLAGS, MODES, START, digests, file_digests, follow, rejections, run, snapshots, write_events

EVENTS, ROWS = replacements(6000, ids=2500)


@pytest.mark.parametrize(("mode", "passes"), [("fixed", 1), ("sliding", 2)])
def test_files_are_read_in_order(mode, passes, tmp_path, capsys):
    flags = [*FLAGS, *MODES[mode], "--buckets=24", f"--passes={passes}"]
    expected = file_digests(tmp_path, ROWS, *flags)
    (tmp_path / "in").mkdir()
    write_events(tmp_path / "in/1.jsonl", EVENTS[:2000])
    pd.DataFrame(EVENTS[2000:4000]).to_csv(tmp_path / "in/2.csv")
    pd.DataFrame(EVENTS[4000:]).to_parquet(tmp_path / "in/3.parquet")
    assert run("--input", tmp_path / "in", "--output", out := tmp_path / "out", "--upsert", *flags) == 0
    assert (digests(out), rejections(out), list(out.glob(".rows*"))) == (expected, [], [])
    assert all(each["pilot"]["used"] for each in snapshots(out).values()) == (passes > 1)
    sketched, skipped = (
        int(part.split()[0].replace(",", ""))
        for part in capsys.readouterr().out.split("6,000 read, ")[1].split(", ")[:2]
    )
    assert sketched + skipped == 6000


@pytest.mark.slow
def test_a_delete_from_a_window_that_is_final_is_rejected_with_its_row(mock_topic, tmp_path):
    rows = [{"id": n, "ts": START + n, "shop": "a", "x1": n, "x2": 0, "y": n % 2} for n in range(200)]
    mock_topic.send([*rows, {"op": "delete", "id": 3}, {"op": "delete", "id": 199}], partition=0)
    with follow(mock_topic, tmp_path, "--window=1m", "--upsert", "--allowed_lateness=0s") as stream:
        stream.until(lambda: [each["rows"] for each in snapshots(tmp_path / "out").values()] == [60, 60, 60, 19])
        stream.stop()
    (late,) = rejections(tmp_path / "out")
    assert (late["code"], late["event"]["x1"], late["event"]["ts"]) == ("late", 3, "2024-05-01T10:00:03Z")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--upsert"], "name it with --id_field"),
        (["--sequence_field=x"], "needs --upsert"),
        (["--default_value=x=1"], "--format"),
    ],
)
def test_options_that_cannot_work(flags, words, tmp_path, capsys):
    source = write_events(tmp_path / "e.jsonl", [{"x": 1, "y": 0}])
    assert run("--input", source, "--output", tmp_path / "out", "--label=y", *flags) == 2
    assert words in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--cumulative"], ["--allowed_lateness=1h"]])
def test_a_row_that_is_mended_no_longer_counts_as_rejected(flags, mock_topic, tmp_path):
    rows = [{"id": n, "ts": START + n, "shop": "a", "x1": n, "x2": n % 7, "y": n % 2} for n in range(100)]
    mock_topic.send([rows[0] | {"x1": "many"}, *rows[1:]], partition=0)
    expected, out = file_digests(tmp_path, rows, *FLAGS, "--window=1m", *flags), tmp_path / "out"

    def last():
        return [*snapshots(out).values()][-1 if "--cumulative" in flags else 0]

    with follow(mock_topic, tmp_path, "--window=1m", "--upsert", "--early=1s", *flags) as stream:
        stream.until(lambda: len(snapshots(out)) >= 2 and last()["rejected"] == {"not_a_number": 1})
        mock_topic.send([{"op": "update", "id": 0, "x1": 0}], partition=0)
        stream.until(lambda: last()["rejected"] == {} and last()["sketch"]["digest"] in expected.values())
        stream.stop()
    assert (last()["warnings"], len(rejections(out))) == ([], 1)


def test_a_rejected_version_that_was_replaced_leaves_no_trace_in_the_snapshots(tmp_path):
    bad = [row | {"x1": "many", "shop": "gone"} for row in ROWS[:5]]
    expected = file_digests(tmp_path, ROWS[:50], *FLAGS, "--window=1m")
    assert file_digests(tmp_path, bad + ROWS[:50], *FLAGS, "--window=1m", "--upsert") == expected
    assert not any(each["rejected"] for each in snapshots(tmp_path / "reference").values())


@pytest.mark.slow
def test_a_resumed_stream_that_counts_fewer_changes_still_writes_its_model(mock_topic, tmp_path):
    """Before a kill it may have applied versions that it now skips, because it reads a later partition first."""
    rows = [{"id": n, "ts": START + n, "shop": "a", "x1": n, "x2": n % 7, "y": n % 2} for n in range(20)]
    flags, out = ["--window=1m", "--upsert", "--early=1s"], tmp_path / "out"
    mock_topic.send(rows[:10], partition=0)
    with follow(mock_topic, tmp_path, *flags) as stream:
        stream.until(lambda: snapshots(out))
        stream.stop()
    ((folder, stored),) = snapshots(out).items()
    (out / folder / "model.json").write_text(json.dumps(without_checksum(stored) | {"changes": 50}))
    mock_topic.send(rows[10:], partition=0)
    expected = file_digests(tmp_path, rows, *FLAGS, "--window=1m")
    with follow(mock_topic, tmp_path, *flags) as stream:
        stream.until(lambda: digests(out) == expected)
        stream.stop()


@pytest.mark.parametrize("name", ["x", "renamed"])
def test_the_summary_tells_that_the_input_had_warnings(name, tmp_path, capsys):
    changes = [{"type": "insert", "data": {"id": n, "x": n, "y": 2 * n}} for n in range(6)]
    changes.append({"type": "update", "data": {"id": 1, name: 7, "y": 14}, "old": {name: 1, "y": 2}})
    write_events(path := tmp_path / "changes.jsonl", changes)
    flags = ["--label=y", "--features=x", "--loss=squared", "--upsert"]
    assert run("--input", path, "--output", tmp_path / "out", *flags) == 0
    told = "input     has warnings in the log, such as: some updates look like whole rows but lack 'x'"
    assert (told in capsys.readouterr().out) == (name == "renamed")
