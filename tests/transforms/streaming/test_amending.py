"""Closed windows as a cluster keeps them: all in the steps' state. The test sets the watermark and the clock."""

import struct
from dataclasses import replace

import pytest

from sketchfit._base.times import SECOND
from tests.scenarios import START, rejections, snapshots
from tests.transforms.streaming.stepping import SPEC, Stream, row
from transforms import Windows

DAY = 86_400


def only(stream, field):
    (snapshot,) = snapshots(stream.output).values()
    return snapshot[field]


def test_a_window_is_final_on_time_and_says_when_it_was_amended(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"))
    assert (stream.step([row(1, 0), row(2, 0)], watermark=60), only(stream, "amended")) == ([(2, 1, True)], False)
    stream.step([{"op": "delete", **row(1, 0)}], watermark=30 * DAY, wait=30 * DAY)
    assert (stream.step(wait=1), only(stream, "amended")) == ([(1, 2, True)], True)


def test_a_late_event_starts_a_window_that_never_existed(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"))
    assert (stream.step([row(1, 0)], watermark=DAY), only(stream, "amended")) == ([(1, 1, True)], False)


@pytest.mark.parametrize(("behind", "revisions"), [(True, 2), (False, 1 + 20)])
def test_a_backlog_is_written_once_and_a_steady_trickle_every_few_seconds(behind, revisions, tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"))
    stream.step([row(0, 0)], watermark=60)
    for number in range(1, 61):
        stream.step([row(number, 0)], wait=1, behind=behind)
    assert stream.step(wait=3) == [(61, revisions, True)]


def test_a_backlog_that_never_ends_is_still_written(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"))
    stream.step([row(0, 0)], watermark=60)
    for number in range(1, 161):
        written = stream.step([row(number, 0)], wait=2, behind=True)
    assert written == [(152, 2, True)]


def test_retention_counts_wall_time_from_the_last_change_and_a_dropped_window_stays_closed(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"), screened=True, retain=DAY * SECOND)
    stream.step([row(number, 0) for number in range(100)], watermark=60)
    stream.step(watermark=400 * DAY)  # a backlog: much event time, but no wall time
    for number in (100, 101):
        stream.step(watermark=stream.watermark * 3, wait=DAY - 10)
        stream.step([row(number, 0)])
        assert stream.step(wait=1) == [(number + 1, number - 98, True)]
    stream.step(watermark=stream.watermark * 3, wait=DAY)
    stream.step(wait=60)
    assert stream.state_bytes < 300
    stream.step([row(102, 0)])
    stream.step(wait=3)
    assert (only(stream, "rows"), only(stream, "rejected")) == (102, {"late": 1})
    (rejection,) = rejections(tmp_path)
    assert (rejection["event"], "--retain is 1d" in rejection["reason"]) == (row(102, 0), True)


def test_a_part_that_was_on_its_way_when_the_window_closed_still_counts(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"), retain=DAY * SECOND)
    stream.step([row(1, 0)], watermark=60)
    stream.step(watermark=2 * DAY, wait=DAY)
    stream.step([row(2, 0)], wait=10)
    assert stream.step(wait=1) == [(2, 2, True)]
    stream.step(wait=60)
    stream.step([row(3, 0)])
    assert stream.step(wait=5) == [(2, 2, True)]
    assert len(list(tmp_path.glob("rejected/overtaken-*.avro"))) == 1


@pytest.mark.parametrize("lateness", [0, None])
def test_a_drain_writes_what_is_waiting_and_leaves_no_timer(lateness, tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m", allowed_lateness=lateness))
    stream.step([row(1, 0)], watermark=60)
    assert stream.step([row(2, 0), row(3, 600)], watermark=9e12) == [(2, 2, True), (1, 1, True)]
    assert not any(state.timers for state in stream.engine.states.values())
    assert not (tmp_path / ".closed").exists()


def test_a_duplicate_counts_once_long_after_the_horizon(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m"), replace(SPEC, event_id_field="event"))
    events = [row(number, 0, event=number) for number in range(40)]
    stream.step(events[:30], watermark=60)
    for _ in range(20):
        stream.step(events, watermark=stream.watermark + DAY, wait=DAY)
        written = stream.step(wait=1)
    assert written == [(40, 2, True)]


def test_a_run_that_has_caught_up_writes_the_window_that_it_is_in_once(tmp_path, clock):
    clock.micros = (START + 10) * SECOND
    stream = Stream(tmp_path, clock, Windows("1h"), fanout=1)
    for number in range(10):
        assert stream.step([row(number, 5)], wait=1, opening=True, behind=number < 9) == []
    stream.step([row(10, 5)])
    assert stream.step(wait=1) == [(11, 1, False)]
    stream.step([row(11, 5)])
    assert stream.step(wait=600) == [(11, 1, False)]


@pytest.mark.parametrize("lateness", [0, None])
@pytest.mark.parametrize("grace", [0, 20 * SECOND])
def test_rejected_events_are_counted_before_and_after_the_window_is_final(lateness, grace, tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1m", allowed_lateness=lateness), grace=grace)
    stream.step([row(1, 0), row(2, 0, x1="wet"), row(3, 0, ts="never"), row(4, 70, y=None)], watermark=600)
    assert only(stream, "rejected") == {"not_a_number": 1}
    for count in (1, 2, 3):
        stream.step([row(5, 0, y=None)], watermark=stream.watermark * 100, wait=60)
        assert stream.step(wait=1) == [(1, 1 + count, True)]
        assert only(stream, "rejected") == {"missing_value": count, "not_a_number": 1}
    assert not only(stream, "amended")
    assert "3 missing_value, 1 not_a_number" in only(stream, "warnings")[-1]["message"]


def test_a_closed_window_does_not_keep_a_row_that_was_deleted(tmp_path, clock):
    stream, secret = Stream(tmp_path, clock, Windows("1m")), row(2, 0, x1=1234.5678)

    def is_stored():
        cells = [cell for state in stream.engine.states.values() for cell in state.cells.values()]
        return any(struct.pack("<d", 1234.5678) in value for cell in cells for value in cell)

    stream.step([row(1, 0), secret], watermark=60)
    assert is_stored()
    stream.step([{"op": "delete", **secret}])
    assert stream.step(wait=3) == [(1, 2, True)] and not is_stored()
