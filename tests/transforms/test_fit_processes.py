"""Small windows that are fitted in batches, or in other processes, get the snapshots that they would get alone."""

import os
import pickle
import signal
import time
from concurrent.futures import wait
from contextlib import closing

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

from sketchfit._base import processes
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, history, run, snapshots, without_run, write_events
from tests.tables import generate, sketch_of
from transforms import batches, fit, write


@pytest.fixture
def started(monkeypatch):
    """The helpers that are started. They take all but a few windows."""
    started, start = [], processes._start
    monkeypatch.setattr(batches, "_SECONDS_ALONE", 0)
    monkeypatch.setattr(batches, "MANY", 3)
    monkeypatch.setattr(fit, "_MOST_WINDOWS", 10)
    monkeypatch.setattr(fit, "_SLOW", 0)
    monkeypatch.setattr(write, "_MOST_SNAPSHOTS", 10)
    monkeypatch.setattr(processes.Future, "cancel", lambda _: False)
    monkeypatch.setattr(processes, "_start", lambda: started.append(start()) or started[-1])
    return started


def test_each_snapshot_of_a_batch_keeps_the_window_timestamp_and_pane_of_its_element(monkeypatch):
    monkeypatch.setattr(fit, "_MOST_WINDOWS", 3)

    def place(number):
        pane = PaneInfo(number == 0, False, PaneInfoTiming.EARLY, number, -1)
        return 10 * number + 3, beam.window.IntervalWindow(10 * number, 10 * number + 10), pane

    def element(number):
        timestamp, span, pane = place(number)
        sketch = sketch_of(*generate("normal", True, 3000 if number == 4 else 50, 2, number))
        return WindowedValue((str(number), sketch), timestamp, [span], pane)

    def found(snapshot, at=beam.DoFn.TimestampParam, span=beam.DoFn.WindowParam, pane=beam.DoFn.PaneInfoParam):
        return snapshot.key, snapshot.document["final"], at, span, pane

    with beam.Pipeline("FnApiRunner") as pipeline:
        numbers = pipeline | beam.Create([range(7)]) | beam.WindowInto(beam.window.FixedWindows(10))
        fitted = numbers | beam.FlatMap(lambda each: map(element, each)) | fit.FitModels()
        assert_that(fitted | beam.Map(found), equal_to([(str(number), False, *place(number)) for number in range(7)]))


def test_a_streams_windows_evaluate_each_other_in_batches_as_they_do_one_at_a_time(tmp_path, clock, monkeypatch):
    rows, found = history(2400, 40)[1], []
    for most in (1, 7, 128):
        monkeypatch.setattr(fit, "_MOST_WINDOWS", most)
        stream = Simulation(tmp_path / str(most), clock, "--window=1m", "--direct_num_workers=1").send(rows).step()
        found.append(without_run(stream.output))
    assert found[0] == found[1] == found[2] and sum("evaluation" in each for each in found[0].values()) > 50


@pytest.mark.parametrize("piloted", [False, True])
def test_many_keys_give_the_snapshots_of_one_thread(piloted, started, tmp_path):
    source = write_events(tmp_path / "in.jsonl", [row | {"shop": row["id"] % 60} for row in history(1500, 1)[1]])
    flags = ["--input", source, *FLAGS, "--loss=l1"]
    if piloted:
        assert run(*flags, "--key_field=", "--output", tmp_path / "pilot", "--save_sketch") == 0
        flags += ["--pilot", tmp_path / "pilot"]
        started.clear()
    for workers in (1, 2):
        assert run(*flags, "--output", tmp_path / str(workers), f"--direct_num_workers={workers}") == 0
        assert len(started) == 2 * (workers - 1)  # one fits, and one writes
    assert len(snapshots(tmp_path / "2")) == 60
    assert snapshots(tmp_path / "2") == snapshots(tmp_path / "1")


def many_keys(tmp_path):
    source = write_events(tmp_path / "in.jsonl", [row | {"shop": row["id"] % 60} for row in history(1500, 1)[1]])
    return ["--input", source, *FLAGS, "--save_sketch", "--save_avro"]


def test_a_helper_writes_the_files_of_one_thread_but_replaces_none_of_an_earlier_run(started, tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "_SLOW", 1000)
    flags, found, shared = many_keys(tmp_path), [], []
    monkeypatch.setattr(batches, "Helpers", lambda work, n: shared.append(work.func) or processes.Helpers(work, n))
    for workers, works in ((1, []), (2, ["write_all"]), (2, ["analyse_packed"])):
        out, shared[:] = tmp_path / str(workers), []
        assert run(*flags, "--output", out, f"--direct_num_workers={workers}") == 0
        assert [each.__name__ for each in shared] == works and None not in [each.poll() for each in started]
        found.append(
            {path.relative_to(out): path.suffix == ".json" and path.read_bytes() for path in out.glob("k*/*/*")}
        )
    assert len(found[0]) == 180 and found[0] == found[1] == found[2]


def test_a_file_that_a_helper_cannot_write_fails_the_run_with_its_name(started, tmp_path, monkeypatch, capsys):
    def start():
        for key in range(60):
            if not (path := tmp_path / "out" / f"key={key}").exists():
                path.touch()
        return usual()

    monkeypatch.setattr(fit, "_SLOW", 1000)
    usual = processes._start
    monkeypatch.setattr(processes, "_start", start)
    assert run(*many_keys(tmp_path), "--output", tmp_path / "out", "--direct_num_workers=2") == 1
    assert f"cannot write {tmp_path}/out/key=" in capsys.readouterr().err


def test_a_streams_helper_evaluates_as_one_thread_does_and_ends_when_it_is_idle(started, tmp_path, clock, monkeypatch):
    rows, found = history(2400, 40)[1], []
    for workers in (1, 2):
        flags = "--window=1m", "--buckets=512", f"--direct_num_workers={workers}"
        stream = Simulation(tmp_path / str(workers), clock, *flags).send(rows).step()
        assert [each.poll() for each in started] == [None] * (workers - 1)
        found.append(without_run(stream.output))
    assert found[0] == found[1] and sum("evaluation" in each for each in found[1].values()) > 50
    monkeypatch.setattr(fit, "_IDLE_SECONDS", 0)
    stream.step()
    assert started[0].poll() is not None


def sorted_by(helpers):
    helpers.give("label", [2, 1])
    wait(helpers._helpers[0]._sent)
    return list(helpers.finished(wait=True)) == [("label", [1, 2])]


def test_the_caller_does_the_work_that_a_helper_has_not_begun_and_the_order_stays():
    with closing(processes.Helpers(sorted, 1)) as helpers:
        for number in range(9):
            helpers.give(number, [number, -1])
        assert list(helpers.finished(wait=True)) == [(number, [-1, number]) for number in range(9)]


@pytest.mark.parametrize(("python", "told"), [("/bin/false", "ended with status"), ("/nowhere", "could not start")])
def test_a_process_that_dies_or_cannot_start_costs_no_model(python, told, monkeypatch, caplog):
    monkeypatch.setattr(processes.sys, "executable", python)
    with closing(processes.Helpers(sorted, 1)) as helpers:
        assert sorted_by(helpers) and sorted_by(helpers)
    assert told in caplog.text


def test_a_process_that_is_killed_is_reported_once_and_replaced(caplog):
    with closing(processes.Helpers(sorted, 1)) as helpers:
        assert sorted_by(helpers)
        first = helpers._helpers[0]._process
        assert os.getsid(first.pid) != os.getsid(0)  # so that Ctrl-C does not reach it
        first.kill()
        assert sorted_by(helpers) and sorted_by(helpers) and helpers._helpers[0]._process.poll() is None
    assert caplog.text.count("ended with status -9") == 1


def test_a_helper_ends_in_the_middle_of_its_work_when_the_run_is_gone():
    with processes._start() as helper:
        helper.stdin.write(pickle.dumps((pickle.dumps(time.sleep), 600)))
        helper.stdin.close()
        try:
            assert helper.wait(120) == 1
        finally:
            helper.kill()


def test_a_process_that_hangs_is_ended_and_costs_no_model(caplog):
    with closing(processes.Helpers(sorted, 1)) as helpers:
        assert sorted_by(helpers)
        (helper,) = helpers._helpers
        (first := helper._process).send_signal(signal.SIGSTOP)
        helper._timeout = 0.2
        assert sorted_by(helpers) and first.poll() == -signal.SIGKILL
    assert "gave no answer" in caplog.text
