"""Expired windows leave the disk while a stream is busy, and stay closed whatever becomes of `.closed/`."""

import shutil

import pytest

from pipeline.local import archive
from sketchfit import SketchfitError
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import digests, rejections, run, snapshots
from tests.transforms.streaming.stepping import row

FLAGS = "--window=1m", "--idle_timeout=1d", "--retain=3m"


def busy(stream, minutes):
    """Each turn closes windows, so the shelf is always writing. Every key has one rejected event a minute."""
    for minute in minutes:
        rows = [row(100 * minute + at, 60 * minute + at) | {"shop": f"s{at % 2}"} for at in range(8)]
        stream.send([*rows, rows[0] | {"id": -minute, "x1": "wet"}]).step(seconds=60).checkpoint()
    return stream


def files(stream, kind):
    return {path.name for path in stream.output.glob(f".retained/*/{kind}-*")}


@pytest.fixture
def stream(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(archive, "_KEYS_IN_A_FILE", 7)
    return busy(Simulation(tmp_path, clock, *FLAGS, partitions=1), range(18))


def test_a_busy_stream_keeps_no_file_for_an_expired_window_and_writes_none_again(stream):
    assert 0 < len(files(stream, "WindowShards")) <= 2 * 7 and 2 < len(files(stream, "archive")) <= 2 * 36 / 7 + 1
    for _ in range(12):
        stream.step(seconds=60).checkpoint()
    before = files(stream, "*")
    for _ in range(8):
        stream.step(seconds=60).checkpoint()
    assert files(stream, "*") == before and not files(stream, "*Window*")
    assert run("verify", stream.output) == 0


@pytest.mark.slow
def test_an_expired_window_goes_on_counting_its_rejected_events(stream):
    before = digests(stream.output)
    for number in (1, 2):
        stream.start().send([row(-100 - number, 1) | {"shop": "s0"}])
        busy(stream, range(12 + 6 * number, 18 + 6 * number))
        assert next(iter(snapshots(stream.output).values()))["rejected"] == {"late": number, "not_a_number": 1}
    assert before.items() <= digests(stream.output).items()


@pytest.mark.parametrize(
    "lost", ["one file", *(pytest.param(each, marks=pytest.mark.slow) for each in ("any", "the folder"))]
)
def test_a_lost_file_of_closed_is_noticed_and_written_again(stream, lost, capsys, caplog):
    before, marks = digests(stream.output), sorted((stream.output / ".closed").iterdir())
    stream.running.close()
    if lost == "the folder":
        shutil.rmtree(stream.output / ".closed")
    else:
        (
            stream.output / ".closed/any" if lost == "any" else min(marks, key=lambda path: path.read_text() or "x")
        ).unlink()
    assert run("verify", stream.output) == 1 and ".closed has lost" in capsys.readouterr().err
    stream.start().send(row(-100 - at, 1) | {"shop": f"s{at}"} for at in range(2)).settle()
    assert "which the run writes again" in caplog.text and run("verify", stream.output) == 0
    assert [each["code"] for each in rejections(stream.output)].count("late") == 2
    assert before.items() <= digests(stream.output).items()


def test_a_file_that_is_lost_under_a_running_stream_costs_a_restart_and_no_event(stream):
    before = digests(stream.output)
    shutil.rmtree(stream.output / ".closed")
    with pytest.raises(SketchfitError, match="run the same command again"):
        stream.send([row(-100, 1) | {"shop": "s0"}]).settle()
    assert [each["code"] for each in rejections(stream.start().settle().output)].count("late") == 1
    assert before.items() <= digests(stream.output).items()


@pytest.mark.slow
def test_verify_names_each_snapshot_that_is_gone(stream, capsys):
    first, second, *_, last = (name for name, each in snapshots(stream.settle(4).output).items() if each["final"])
    for name in (first, second, last):
        shutil.rmtree(stream.output / name)
    assert run("verify", stream.output) == 1
    told = capsys.readouterr().out
    assert [told.count(f"{name}/model.json is gone") for name in (first, second, last)] == [1, 1, 1]
