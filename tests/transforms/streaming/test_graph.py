"""The streaming steps on the local engine, with the watermark and the clock in the test's hands."""

from dataclasses import replace

import numpy as np
import pytest

from sketchfit._sketch.storage import from_avro
from tests.scenarios import FLAGS, MODES, digests, file_digests, history, snapshots
from tests.transforms.streaming.stepping import SPEC, WINDOWS, Stream, row
from transforms import Windows


@pytest.mark.parametrize("lateness", [0, None])
@pytest.mark.parametrize("mode", MODES)
def test_a_stream_gives_a_files_digests_though_it_restarts_and_the_watermark_overtakes(
    mode, lateness, tmp_path, clock, monkeypatch
):
    monkeypatch.setattr("transforms.streaming.split.SplitPanes.LEAST_SHARED", 30)
    events, _ = history(3000, minutes=6)
    stream = Stream(tmp_path / "out", clock, Windows(**WINDOWS[mode], allowed_lateness=lateness), fanout=3)
    chunks = [events[start : start + 100] for start in range(0, len(events), 100)]
    rng = np.random.default_rng(3)
    for number, index in enumerate(np.argsort(np.arange(len(chunks)) + rng.uniform(0, 12, len(chunks)))):
        stream.step(chunks[index], watermark=number * 14)  # many arrive behind it, inside the grace
        if number % 7 == 0:
            stream.restart()
    assert all(final for *_, final in stream.step(watermark=1000, wait=1))
    assert digests(stream.output) == file_digests(tmp_path, events, *FLAGS, *MODES[mode])
    ours, theirs = (
        [each["coefficients"] for each in snapshots(tmp_path / name).values()] for name in ("out", "reference")
    )
    assert ours == theirs


def test_a_window_is_written_on_time_revised_and_made_final(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m", allowed_lateness="30s"), grace=0)
    assert stream.step([row(1, 10), row(2, 59.999)], watermark=59) == []
    assert stream.step(watermark=60) == [(2, 1, False)]
    assert stream.step([row(3, 0)], watermark=70) == [(3, 2, False)]
    assert stream.step(watermark=90) == [(3, 3, True)]
    assert stream.state_bytes == 0


def test_early_snapshots_come_only_when_there_is_news(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1h", early="5s"))
    stream.step([row(1, 0)])
    assert stream.step(wait=5) == stream.step(wait=5) == [(1, 1, False)]
    stream.step([row(2, 0)])
    assert stream.step(wait=5) == [(2, 2, False)]


def test_a_window_whose_events_stop_gets_a_snapshot_without_the_watermark(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1h"))
    stream.step([row(1, 0)])
    assert stream.step(wait=14) == []
    assert stream.step(wait=1) == [(1, 1, False)]


def test_what_comes_after_the_grace_is_kept_and_spoils_no_snapshot(tmp_path, clock, caplog):
    stream = Stream(tmp_path, clock, Windows("1m", allowed_lateness=0))
    stream.step([row(1, 0)], watermark=60)
    stream.step(wait=21)
    assert stream.step([row(2, 0), row(3, 0)]) == [(1, 1, True)]
    (kept,) = (tmp_path / "rejected").iterdir()
    assert from_avro(kept.read_bytes())[0].rows == 2
    assert "--grace" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_state_follows_neither_events_nor_past_windows(mode, tmp_path, clock):
    stream, sizes = Stream(tmp_path, clock, Windows(**WINDOWS[mode], allowed_lateness=0), fanout=1, grace=0), []
    for minute in range(12):
        rows = [row(number, 60 * minute) for number in range(2000)]
        for _ in range(2 if minute < 6 else 8):  # the same rows come and go, so the sketch stays as it is
            stream.step(rows)
            sizes.append(stream.state_bytes)
            stream.step([{"op": "delete", **each} for each in rows])
        stream.step(watermark=60 * minute + 60)
    assert max(sizes[12:]) < 1.5 * max(sizes[:12])


def test_duplicates_count_once_until_the_horizon_forgets_them(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m", allowed_lateness=0), replace(SPEC, event_id_field="event"), grace=0)
    events = [row(number, 0, event=f"e{number}") for number in range(40)]
    for end in range(2, 41):
        stream.step(events[:end] + events[:1])
    stream.restart()
    assert stream.step(events, watermark=60) == [(40, 1, True)]
    stream.step(watermark=3600)
    assert stream.state_bytes == 0
