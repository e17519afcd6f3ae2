import numpy as np
import pandas as pd
import pytest

from sketchfit._base.errors import InputError
from sketchfit._base.times import SECOND, format_duration, format_instant, parse_duration, parse_instant
from sketchfit._base.windows import Window
from transforms import Windows


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("1h30m", 5400), ("1.5d", 129_600), (2, 2), ("1w", 604_800)]
)
def test_durations_are_read_and_spelt_back(text, seconds):
    assert parse_duration(text) == parse_duration(format_duration(seconds * SECOND)) == seconds * SECOND


@pytest.mark.parametrize("text", ["", "-1h", "1 month", "1M", "0.0001s", "999999d", "nan"])
def test_other_durations_are_refused(text):
    with pytest.raises(InputError, match="duration"):
        parse_duration(text)


@pytest.mark.parametrize("text", ["2024-05-01T10:00:00Z", "1969-12-31T23:59:59.500Z"])
def test_instants_round_trip(text):
    assert format_instant(parse_instant(text)) == text


@pytest.mark.parametrize(("size", "slide"), [(6, 6), (6, 2), (6, 4), (7, 3)])
def test_a_pane_is_in_exactly_the_windows_that_cover_it(size, slide):
    windows = Windows(size, slide=slide)
    for pane in range(-20 * SECOND, 20 * SECOND, windows.pane):
        starts = range(-60 * windows.slide, 60 * windows.slide, windows.slide)
        assert sorted(windows.starts_around(pane)) == [s for s in starts if s <= pane < s + windows.size]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"size": 0}, "longer than zero"),
        ({"size": "1m", "slide": "2m"}, "no window"),
        ({"size": "2m", "slide": "1m", "cumulative": True}, "cannot slide"),
        ({"size": "7d", "slide": "1s"}, "limit is 1,000"),
    ],
)
def test_impossible_windows_are_refused(options, complaint):
    with pytest.raises(InputError, match=complaint):
        Windows(**options)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Sao_Paulo", "Asia/Kathmandu", "Pacific/Apia", "UTC"])
@pytest.mark.parametrize(("size", "period"), [("1d", "D"), ("1w", "W-SUN"), ("1mo", "M"), ("3mo", "Q"), ("12mo", "Y")])
def test_calendar_windows_are_the_periods_of_pandas(zone, size, period):
    """São Paulo's clocks skipped midnight, and Apia's a whole day in 2011."""
    times = np.sort(np.random.default_rng(0).integers(1_310_000_000, 1_360_000_000, 8000)) * SECOND
    windows = Windows(size, timezone=zone)
    starts, ends = windows.pane_start(times), windows.pane_end(times)

    def periods(micros):
        return pd.to_datetime(micros, unit="us", utc=True).tz_convert(zone).tz_localize(None).to_period(period)

    assert (periods(starts) == periods(times)).all() and (periods(ends - 1) == periods(times)).all()
    assert (periods(starts - 1) < periods(times)).all() and (periods(ends) > periods(times)).all()
    assert windows.starting_at(windows.pane_start(int(times[0]))) == Window(starts[0], ends[0])


def test_sliding_calendar_windows():
    def around(time, size, **options):
        windows = Windows(size, timezone="Europe/Berlin", **options)
        starts = windows.starts_around(windows.pane_start(parse_instant(time)))
        return [tuple(text[5:13] for text in windows.starting_at(start).to_dict().values()) for start in starts]

    assert around("2024-03-31T12:00", "2d", slide="1d") == [("03-30T23", "04-01T22"), ("03-29T23", "03-31T22")]
    assert around("2024-03-31T22:00", "2mo", slide="1mo") == [("03-31T22", "05-31T22"), ("02-29T23", "04-30T22")]
    assert around("2024-05-07T12:00", "10d", slide="1w") == [("05-05T22", "05-15T22"), ("04-28T22", "05-08T22")]


@pytest.mark.parametrize(
    ("size", "options", "words"),
    [
        ("6h", {"timezone": "UTC"}, "whole days"),
        ("1mo", {"slide": "1d"}, "months"),
        ("1d", {"timezone": "X"}, "unknown"),
    ],
)
def test_windows_that_no_calendar_has(size, options, words):
    with pytest.raises(InputError, match=words):
        Windows(size, **options)
