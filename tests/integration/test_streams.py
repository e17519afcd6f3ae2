"""Whole processes that are stopped and started again, on librdkafka's mock cluster."""

import json

import pytest

from tests.pipeline import test_calendar
from tests.pipeline.test_calendar import ZONE
from tests.replacements import replacements, send_compacted
from tests.scenarios import FLAGS, MODES, digests, file_digests, follow, history, rejections, run, snapshots
from tests.scraping import scraped

EVENTS, ROWS = history(4000, minutes=5)


@pytest.mark.parametrize("mode", MODES)
def test_a_stream_gives_a_files_digests_across_a_kill_and_evaluates_its_models(
    mode, mock_topic, port, tmp_path, capsys
):
    flags, out = [*MODES[mode], "--allowed_lateness=40s", "--save_sketch"], tmp_path / "out"
    expected = file_digests(tmp_path, EVENTS, *FLAGS, *flags)
    mock_topic.send([*EVENTS[:2000], "{broken"])
    with follow(mock_topic, tmp_path, *flags) as first:
        first.until(lambda: mock_topic.committed("watchers") == 2001)
        mock_topic.send([*EVENTS[2000:3000], "{broken too"])
        first.until(lambda: len(rejections(out)) == 2, pause=0.01)
    mock_topic.send(EVENTS[3000:])
    with follow(mock_topic, tmp_path, *flags, f"--metrics_port={port}") as second:
        second.until(lambda: digests(out) == expected and any("evaluation" in each for each in snapshots(out).values()))
        second.until(lambda: any(name.startswith("sketchfit_next_loss:") for name in scraped(port)))
        gauges = {name: value for name, value in scraped(port).items() if name.startswith("sketchfit_next_loss:")}
        assert run("--input", mock_topic.address, "--output", out, *FLAGS, *flags) == 2  # the folder is taken
        second.stop()
    assert digests(out) == expected
    assert [each["event"] for each in rejections(out)] == ["{broken", "{broken too"]
    assert mock_topic.committed("watchers") == len(EVENTS) + 2
    assert run("evaluate", out, "--format=json") == 0
    afresh = {
        (each.pop("key"), each.pop("start"), each.pop("end")): each
        for each in json.loads("[" + capsys.readouterr().out.rpartition("\n[")[2])
    }
    recorded = {
        (each["key"], each["window"]["start"], each["window"]["end"]): each["evaluation"]
        for each in snapshots(out).values()
        if "evaluation" in each
    }
    for each in afresh.values():
        del each["all_keys"]  # a stream scores only the key's own model
    assert recorded and recorded.items() <= afresh.items()
    losses = {(key, "fitted", each["loss"]) for (key, _, _), each in afresh.items()}
    losses |= {(key, "constant", each["constant"]["loss"]) for (key, _, _), each in afresh.items()}
    assert {(*name.split(":")[1:], value) for name, value in gauges.items()} <= losses


def test_a_run_with_neither_its_checkpoint_nor_the_old_events_begins_no_final_window_again(mock_topic, tmp_path):
    out, flags = tmp_path / "out", ["--window=1m", "--key_field="]
    mock_topic.send(EVENTS)
    with follow(mock_topic, tmp_path, *flags) as first:
        first.until(lambda: mock_topic.committed("watchers") == len(EVENTS) and len(digests(out)) == 5)
        first.stop()
    before = snapshots(out)
    (out / ".checkpoint").unlink()
    assert run("--input", mock_topic.address, "--output", out, *FLAGS, *flags, "--start=latest") == 2
    with follow(mock_topic, tmp_path, *flags, "--start=latest", "--accept_gaps") as second:
        second.until((out / ".checkpoint").exists)
        mock_topic.send([*ROWS[-20:], ROWS[0] | {"id": -1}], partition=0)
        second.until(lambda: next(iter(snapshots(out).values()))["rejected"] == {"late": 1})
        second.until(lambda: "late 1 (1 rejected)" in second.log)
    assert next(iter(digests(out).values())) == next(iter(before.values()))["sketch"]["digest"]


@pytest.mark.parametrize("windows", [["--window=2w", "--slide=1w"], ["--window=1mo", "--cumulative"]])
def test_calendar_windows_are_the_same_from_files_by_beam_and_in_a_stream(windows, mock_topic, tmp_path):
    events = sorted(test_calendar.ROWS, key=lambda row: row["ts"])
    expected = file_digests(tmp_path, events, *FLAGS, *windows, ZONE)
    by_beam = ["--direct_running_mode=multi_processing", "--direct_num_workers=1"]
    assert file_digests(tmp_path, events, *FLAGS, *windows, ZONE, *by_beam) == expected
    mock_topic.send(events)
    with follow(mock_topic, tmp_path, *windows, ZONE) as stream:
        stream.until(lambda: digests(tmp_path / "out") == expected)
        stream.stop()


def test_a_compacted_topic_across_a_kill(mock_topic, tmp_path):
    events, rows = replacements(6000, ids=2500)
    flags, out = ["--window=1m", "--upsert"], tmp_path / "out"
    expected = file_digests(tmp_path, rows, *FLAGS, "--window=1m")
    send_compacted(mock_topic, events[:2000])
    with follow(mock_topic, tmp_path, *flags) as first:
        first.until(lambda: mock_topic.committed("watchers") == 2000)
        send_compacted(mock_topic, events[2000:4000])
        mock_topic.producer.produce(mock_topic.name, "{broken", "1e9")
        assert mock_topic.producer.flush(60) == 0
        first.until(lambda: rejections(out), pause=0.01)
    send_compacted(mock_topic, events[4000:])
    with follow(mock_topic, tmp_path, *flags) as second:
        second.until(lambda: digests(out) == expected)
        second.stop()
    assert [each["position"]["key"] for each in rejections(out)] == ["1e9"]
    assert run("replay", out) == 2
    assert run("--input", mock_topic.address, "--output", out, *FLAGS, "--window=1m") == 2
