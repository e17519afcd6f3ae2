"""Local days and months from files, streams, `merge` and the report, across a change of the clocks."""

import datetime as dt

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.options import run as typed
from sketchfit._input.records import decode_records
from sketchfit.beam import DecodeEvents, FitModels, SketchWindows, Windows, WriteSnapshots
from tests.scenarios import FLAGS, START, digests, file_digests, history, run, run_until, snapshots
from tests.sketchfit.input.reading import from_records, from_topic, spec_of

ZONE = "--window_timezone=Europe/Berlin"


def stretched(event):
    """From the history's five minutes to the 52 days from 10 March 2024."""
    if "ts" not in event:
        return event | {side: stretched(event[side]) for side in ("before", "after")}
    return event | {"ts": round(START - 52 * 86_400 + (event["ts"] - START) * 15_000)}


EVENTS, ROWS = ([*map(stretched, part)] for part in history(1500, minutes=5))


def rows_by(period):
    times = pd.to_datetime([row["ts"] for row in ROWS], unit="s", utc=True).tz_convert("Europe/Berlin")
    counts = times.tz_localize(None).to_period(period).value_counts()
    return {each.start_time.tz_localize("Europe/Berlin"): count for each, count in counts.items()}


def rows_in(out):
    return {pd.Timestamp(each["window"]["start"]): each["rows"] for each in snapshots(out).values()}


def test_local_days_merge_into_weeks_and_months(tmp_path, capsys):
    flags = [flag for flag in FLAGS if "key_field" not in flag]
    file_digests(tmp_path, EVENTS, *flags, "--window=1d", ZONE, "--save_sketch")
    assert rows_in(days := tmp_path / "reference") == rows_by("D")
    for window, period in (("1w", "W-SUN"), ("1mo", "M")):
        assert run("merge", days, "--window", window, "--output", tmp_path / window) == 0
        assert rows_in(tmp_path / window) == rows_by(period)
    assert run("merge", days, "--window=1mo", "--window_timezone=UTC", "--output", tmp_path / "utc") == 2
    assert run("show", days) == run("report", days, "--output", tmp_path / "page.html") == 0
    assert "2024-03-31T00:00:00+01:00  2024-04-01T00:00:00+02:00" in capsys.readouterr().out
    assert '"last":"2024-04-01","time":"2024-04-01 00:00:00"' in (tmp_path / "page.html").read_text()
    assert digests(tmp_path / "1mo") == file_digests(tmp_path, EVENTS, *flags, "--window=1mo", ZONE)


def test_a_timezone_alone_says_that_windows_stay_in_utc(tmp_path, capsys):
    file_digests(tmp_path, ROWS[:20], *FLAGS, "--window=1d", "--timezone=Europe/Berlin")
    assert "pass --window_timezone Europe/Berlin" in capsys.readouterr().out


DAYS = [dt.date(2024, 4, 25), dt.date(2024, 4, 26), dt.date(2024, 5, 1)]  # Cairo skips the second one's midnight


@pytest.mark.parametrize(
    ("zone", "timezone"), [("America/New_York", "UTC"), ("Africa/Cairo",) * 2, (None, "Asia/Tokyo")]
)
def test_a_date_is_a_day_of_the_windows_calendar(zone, timezone, tmp_path):
    spellings = [
        (DAYS, {}),
        ([str(day) for day in DAYS], {}),
        ([f"{day:%d %B %Y}" for day in DAYS], {}),
        ([f"{day:%Y%m%d}" for day in DAYS], {"time_format": "%Y%m%d"}),
        ([(day - dt.date(1970, 1, 1)).days for day in DAYS], {"time_unit": "d"}),
        ([(day - dt.date(1899, 12, 30)).days for day in DAYS], {"time_unit": "excel"}),
    ]
    windows, starts = (
        Windows("1d", timezone=zone),
        [pd.Timestamp(day).tz_localize(zone or "UTC", nonexistent="shift_forward") for day in DAYS],
    )
    for days, options in spellings:
        table, options = (
            pa.table({"id": [1, 2, 3], "day": days, "x": [1] * 3, "y": [1] * 3}),
            options | {"timezone": timezone},
        )
        told = from_records(table, time_field="day", date_timezone=zone or "UTC", **options)
        untold = decode_records(table, spec_of(time_field="day", **options)).batch.on_calendar(zone or "UTC")
        assert [row.time for row in told.rows] == untold.times.tolist() == [each.value // 1000 for each in starts]

    pq.write_table(table := table.set_column(1, "day", pa.array(DAYS)), tmp_path / "e.parquet")
    flags = [
        "--label=y",
        "--time_field=day",
        "--window=1d",
        f"--timezone={timezone}",
        *[f"--window_timezone={zone}"] * bool(zone),
    ]
    assert run("--input", tmp_path / "e.parquet", "--output", tmp_path / "out", *flags) == 0
    with beam.Pipeline("FnApiRunner") as job:
        batches = job | beam.Create([table]) | DecodeEvents(spec := spec_of(time_field="day", timezone=timezone))
        batches | SketchWindows(spec, windows) | FitModels() | WriteSnapshots(tmp_path / "job")
    assert list(rows_in(tmp_path / "out")) == list(rows_in(tmp_path / "job")) == starts


def test_a_time_beside_dates_keeps_its_zone():
    events = [{"x": 1, "y": 1, "ts": time} for time in ("2024-05-01", "2024-05-01 00:00:00", "2024-05-01T00:00Z")]
    times = [
        row.time // 10**6 - START for row in from_topic(events, time_field="ts", date_timezone="America/New_York").rows
    ]
    assert times == [-6 * 3600, -10 * 3600, -10 * 3600]


@pytest.mark.parametrize("begun_by_0_2", [False, True])
def test_a_stream_goes_on_reading_dates_as_it_began(begun_by_0_2, mock_topic, tmp_path, monkeypatch):
    rows = [{"id": n, "day": "2024-05-01", "x": n, "y": n % 2} for n in range(5)]
    flags = ["--input", mock_topic.address, "--output", tmp_path, "--label=y", "--features=x", "--time_field=day"]
    flags += ["--window=1d", "--window_timezone=America/New_York", "--idle_timeout=1s", "--early=1s"]
    start = pd.Timestamp("2024-04-30" if begun_by_0_2 else "2024-05-01", tz="America/New_York")
    mock_topic.send(rows)
    with monkeypatch.context() as patch:
        if begun_by_0_2:
            patch.setattr(typed, "replace", lambda spec, date_timezone: spec)
        run_until(lambda: rows_in(tmp_path) == {start: 5}, *flags)
    mock_topic.send([rows[0] | {"op": "delete"}])
    run_until(lambda: rows_in(tmp_path) == {start: 4}, *flags)
