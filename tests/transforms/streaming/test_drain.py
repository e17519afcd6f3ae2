"""A drain moves the watermark to the end of time. The next job has none of the state."""

import pytest

from sketchfit._base.times import SECOND
from sketchfit._snapshots.history import LastJob
from tests.scenarios import FLAGS, START, digests, file_digests, snapshots
from tests.transforms.streaming.stepping import Stream, row
from transforms import Windows

END_OF_TIME = 9e12


def job(output, clock, name, lateness, continues=True):
    return Stream(output, clock, Windows("1h", allowed_lateness=lateness), history=LastJob(name), continues=continues)


@pytest.mark.parametrize("lateness", [None, 0])
def test_a_drained_window_is_partial_until_the_next_jobs_have_added_to_it(lateness, tmp_path, clock):
    clock.micros, rows = (START + 600) * SECOND, [row(number, number) for number in range(1600)]
    for name, part in (("first", rows[:600]), ("second", rows[600:700])):
        (drained := job(tmp_path / "out", clock, name, lateness)).step(part)
        drained.step(watermark=END_OF_TIME)
        (partial,) = snapshots(tmp_path / "out").values()
        assert (partial["rows"], partial["final"]) == (part[-1]["id"] + 1, False)
        assert "partial_window" in [warning["code"] for warning in partial["warnings"]]
    job(tmp_path / "out", clock, "third", lateness).step(rows[700:], watermark=3600, wait=3000)
    (whole,) = snapshots(tmp_path / "out").values()
    assert whole["final"] and "partial_window" not in str(whole["warnings"])
    assert digests(tmp_path / "out") == file_digests(tmp_path, rows, *FLAGS, "--window=1h")


def test_a_job_that_reads_its_topic_again_adds_nothing_and_a_whole_window_stays_final(tmp_path, clock):
    clock.micros, rows = (START + 4000) * SECOND, [row(number, 3 * number) for number in range(1500)]
    (drained := job(tmp_path, clock, "first", None, continues=False)).step(rows[:1300], watermark=3900)
    assert [(count, final) for count, _, final in drained.step(watermark=END_OF_TIME)] == [(1200, True), (100, False)]
    again = job(tmp_path, clock, "second", None, continues=False).step(rows, watermark=7200, wait=4000)
    assert [(count, final) for count, _, final in again] == [(1200, True), (300, True)]
