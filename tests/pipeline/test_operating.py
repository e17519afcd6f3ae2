"""What an operator sees of a run, and what stops one."""

import json
import re

import pytest

from pipeline import monitoring
from sketchfit._base.times import SECOND
from tests.scenarios import FLAGS, ROOT, Running, digests, file_digests, history, rejections, run, write_events
from tests.scraping import get, scraped
from transforms import metrics
from transforms.io.kafka import source as kafka_source

ROWS = history(1100, minutes=3)[1][:1000]
RENAMED = [{("z" if name == "x1" else name): value for name, value in row.items()} for row in ROWS[600:]]


@pytest.mark.slow
def test_a_renamed_field_stops_the_run_loses_nothing_and_shows_in_the_metrics(mock_topic, port, tmp_path):
    out = tmp_path / "out"
    flags = ["--input", mock_topic.address, "--output", out, *FLAGS, "--window=1m", "--idle_timeout=1s", "--group=g"]
    mock_topic.send([*ROWS[:600], "junk"])
    with Running(tmp_path / "log", *flags, "--max_rejected_share=0.2") as first:
        first.until(lambda: mock_topic.committed("g") == 601)
        mock_topic.send(RENAMED)
        assert first.process.wait(60) == 1
    assert re.search(r"(?m)^\d{4}-\d\d-\d\dT[\d:.]+Z INFO: Reading", first.log)
    assert "missing_value" in (last := first.log.splitlines()[-1]) and "over --max_rejected_share 0.2" in last

    with Running(tmp_path / "log", *flags, f"--metrics_port={port}", "--log_format=json") as second:
        second.until(lambda: mock_topic.committed("g") == 1001 and digests(out))
        seen, health, page = scraped(port), get(port, "/healthz"), get(port, "/metrics")[1]
        second.stop()
    assert health == (200, "ok\n")
    assert seen["sketchfit_rejections_total:missing_value"] == seen["sketchfit_events_read_total"] == len(RENAMED)
    assert (seen["sketchfit_lag_messages:0"], seen["sketchfit_healthy"]) == (0, 1)
    assert seen["sketchfit_disk_bytes:rejected"] == sum(path.stat().st_size for path in out.glob("rejected/*"))
    alerted = set(re.findall(r"sketchfit_\w+", (ROOT / "infra/prometheus/alerts.yaml").read_text()))
    assert alerted <= set(re.findall(r"# TYPE (\w+)", page))
    lines = [json.loads(line) for line in second.log.splitlines()]
    told = r"'x1' is missing.* \(.*, offset \d+\)\. Rejected \d+ as missing_value"
    assert [line["severity"] for line in lines if re.match(told, line["message"])] == ["WARNING"]

    assert run("replay", out, "--features=z,x2") == 0
    assert digests(out) == file_digests(tmp_path, ROWS, *FLAGS, "--window=1m")
    assert [each["event"] for each in rejections(out)] == ["junk"]


def test_a_source_that_is_away_is_unhealthy_and_only_a_run_that_hangs_is_not_alive(port, clock, tmp_path, monkeypatch):
    monkeypatch.setattr(metrics, "IN_PROCESS", metrics.Counter({"source_up": 0, metrics.SAVED_AT: clock.micros}))
    with monitoring.serving(str(port), str(tmp_path)):
        assert [get(port, path)[0] for path in ("/healthz", "/livez", "/other")] == [503, 200, 404]
        clock.micros += (monitoring.STALLED_SECONDS + 1) * SECOND
        assert get(port, "/livez") == (503, "the state has not been saved for 601 s\n")
        assert run("--output", tmp_path / "out", f"--metrics_port={port}") == 2
    assert not (tmp_path / "out").exists()


def test_files_over_the_share_replace_no_snapshot(tmp_path, capsys):
    command = ["--input", source := write_events(tmp_path / "in.jsonl", ROWS), "--output", tmp_path / "out", *FLAGS]
    assert run(*command) == 0
    good = digests(tmp_path / "out")
    write_events(source, ROWS[:600] + RENAMED)
    assert run(*command, "--max_rejected_share=0.39") == 1
    assert "400 of 1,000 events are rejected (400 missing_value)" in capsys.readouterr().err
    assert digests(tmp_path / "out") == good
    assert run(*command, "--max_rejected_share=0.4") == 0


def test_overwrite_deletes_nothing_before_it_knows_that_the_input_is_good(closed_port, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(kafka_source, "CONNECT_SECONDS", 0.3)
    good = file_digests(tmp_path, ROWS, *FLAGS, "--window=1m")
    bad = write_events(tmp_path / "bad.jsonl", [row | {"x1": "maybe"} for row in ROWS])
    for source, cause in ((f"kafka://127.0.0.1:{closed_port}/t", "cannot reach Kafka"), (bad, "no usable event")):
        assert run("--input", source, "--output", tmp_path / "reference", *FLAGS, "--window=1m", "--overwrite") == 2
        assert cause in capsys.readouterr().err
        assert digests(tmp_path / "reference") == good
