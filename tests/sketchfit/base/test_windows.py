import pytest

from sketchfit._base.errors import InputError
from sketchfit._base.times import SECOND, format_duration, format_instant, parse_duration, parse_instant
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
