"""The rule for late events, and its form for sources whose watermark is the runner's."""

import pytest

from sketchfit._base.times import SECOND
from sketchfit._input.records import decode_records
from sketchfit._stream.settings import StreamSettings
from tests.scenarios import START, rejections, snapshots
from tests.transforms.streaming.stepping import SPEC, WINDOWS, Stream, row
from transforms import Windows
from transforms.lateness import reject_late
from transforms.lateness.screen import Screen


def screen(events, watermark, output, **windows):
    settings = StreamSettings(Windows("1m", **windows), str(output))
    kept, late = Screen(settings)(decode_records(events, SPEC).batch, (START + watermark) * SECOND)
    return (kept.times // SECOND - START).tolist(), [each.event for each in late]


def test_an_update_is_late_as_a_whole(tmp_path):
    update = {"op": "update", "before": row(1, 0), "after": row(1, 100)}
    assert screen([update, row(2, 100)], 60, tmp_path, allowed_lateness=0) == ([100], [update])


def test_a_cumulative_stream_takes_corrections_of_any_window_and_without_a_cut_inserts_too(tmp_path):
    events = [{"op": "delete", **row(1, 0)}, row(2, 0)]
    assert screen(events, 600, tmp_path, cumulative=True, allowed_lateness=0) == ([600], events[1:])
    assert screen(events, 600, tmp_path, cumulative=True) == ([600, 600], [])


@pytest.mark.parametrize("mode", WINDOWS)
def test_every_shard_knows_the_watermark_though_it_has_had_no_event(mode, tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows(**WINDOWS[mode], allowed_lateness=0), screened=True)
    stream.step([row(0, 0)], watermark=60)
    for number in range(1, 17):
        stream.step([row(number, 5)])
    assert sorted(each["event"]["id"] for each in rejections(tmp_path)) == list(range(1, 17))
    assert {snapshot["rows"] for snapshot in snapshots(tmp_path).values()} == {1}


@pytest.mark.parametrize("second", [5, 65])
def test_late_rows_replace_no_final_model_however_long_ago_it_was(second, tmp_path, clock):
    """The second is of a pane that never had an event, but that shares windows with one that did."""
    stream = Stream(tmp_path, clock, Windows("3m", slide="1m", allowed_lateness=0), screened=True)
    stream.step([row(0, 0)], watermark=180)
    stream.step(wait=21)
    stream.step(watermark=2000 * 60)
    for number in range(1, 4):
        stream.step([row(number, second)], wait=3)
    assert [rows for rows, _, _ in stream.step(wait=3)] == [1, 1, 1]
    assert len(rejections(tmp_path)) == 3


def test_an_event_of_1970_costs_one_firing(tmp_path, clock, monkeypatch):
    calls, real = [], reject_late._set_next_timer
    monkeypatch.setattr(reject_late, "_set_next_timer", lambda *arguments: (calls.append(1), real(*arguments)))
    stream = Stream(tmp_path, clock, Windows("1m", allowed_lateness=0), screened=True)
    assert stream.step([row(1, 10 - START), row(2, 0)], watermark=60) == [(1, 1, True)] * 2
    assert len(calls) == 8 * 3  # for each shard: the batch's moments, and a firing at each of the two


def test_without_a_cut_the_events_of_other_sources_amend(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"), screened=True)
    stream.step([row(0, 0)], watermark=600)
    stream.step([row(number, 5) for number in range(1, 17)], wait=3600)
    assert (stream.step(wait=1), rejections(tmp_path)) == ([(17, 2, True)], [])
