"""Local days and months from files, streams, `merge` and the report, across a change of the clocks."""

import re

import pandas as pd

from tests.scenarios import FLAGS, START, digests, file_digests, history, run, snapshots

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
    assert re.search(
        r'"timezone": ?"Europe/Berlin".*"2024-04-01T00:00:00\+02:00"', (tmp_path / "page.html").read_text()
    )
    assert digests(tmp_path / "1mo") == file_digests(tmp_path, EVENTS, *flags, "--window=1mo", ZONE)


def test_a_timezone_alone_says_that_windows_stay_in_utc(tmp_path, capsys):
    file_digests(tmp_path, ROWS[:20], *FLAGS, "--window=1d", "--timezone=Europe/Berlin")
    assert "pass --window_timezone Europe/Berlin" in capsys.readouterr().out
