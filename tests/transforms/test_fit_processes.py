"""Small windows that go to other processes get the models that they would get here."""

import os
import signal
from contextlib import closing

import pytest

from sketchfit._base import processes
from sketchfit._regression.options import FitOptions
from sketchfit._snapshots import fitting
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, history, run, snapshots, write_events
from tests.tables import generate, sketch_of
from transforms import fit

DUE = fitting.ReadyWindow("key", None, sketch_of(*generate("student", True, 200, 3)), {"final": True}, False)
FITTER = fitting.Fitter(FitOptions(), None, None)


@pytest.fixture
def started(monkeypatch):
    """The helpers that are started. They take all but a few windows, and none can fall back on this process."""
    started, start = [], processes._start
    monkeypatch.setattr(fit, "_ALONE", 5)
    monkeypatch.setattr(processes, "CHUNK", 7)
    monkeypatch.setattr(fit, "CHUNK", 7)
    monkeypatch.setattr(fitting, "analyse_all", None)
    monkeypatch.setattr(processes, "_start", lambda: started.append(start()) or started[-1])
    return started


@pytest.mark.parametrize("piloted", [False, True])
def test_many_keys_give_the_snapshots_of_one_thread(piloted, started, tmp_path):
    source = write_events(tmp_path / "in.jsonl", [row | {"shop": row["id"] % 60} for row in history(1500, 1)[1]])
    flags = ["--input", source, *FLAGS, "--loss=l1"]
    if piloted:
        assert run(*flags, "--key_field=", "--output", tmp_path / "pilot", "--save_sketch") == 0
        flags += ["--pilot", tmp_path / "pilot"]
    for workers in (1, 2):
        assert run(*flags, "--output", tmp_path / str(workers), f"--direct_num_workers={workers}") == 0
        assert bool(started) == (workers == 2)
    assert len(snapshots(tmp_path / "2")) == 60
    assert snapshots(tmp_path / "2") == snapshots(tmp_path / "1")


def test_a_streams_helper_evaluates_as_one_thread_does_and_ends_when_it_is_idle(started, tmp_path, clock, monkeypatch):
    rows, found = history(2400, 40)[1], []
    for workers in (1, 2):
        flags = "--window=1m", "--buckets=512", f"--direct_num_workers={workers}"
        stream = Simulation(tmp_path / str(workers), clock, *flags).send(rows).step()
        assert [each.poll() for each in started] == [None] * (workers - 1)
        found.append(snapshots(stream.output))
    assert found[0] == found[1] and sum("evaluation" in each for each in found[1].values()) > 50
    monkeypatch.setattr(fit, "_IDLE_SECONDS", 0)
    stream.step()
    assert started[0].poll() is not None


def fitted(helpers):
    helpers.give("label", DUE)
    return list(helpers.finish())


@pytest.mark.parametrize(("python", "told"), [("/bin/false", "ended with status"), ("/nowhere", "could not start")])
def test_a_process_that_dies_or_cannot_start_costs_no_model(python, told, monkeypatch, caplog):
    monkeypatch.setattr(processes.sys, "executable", python)
    with closing(processes.Helpers(FITTER, 1)) as helpers:
        assert [fitted(helpers) for _ in range(2)] == [[("label", *FITTER([DUE]))]] * 2
    assert told in caplog.text


def test_a_process_that_is_killed_is_reported_once_and_replaced(monkeypatch, caplog):
    with closing(processes.Helpers(FITTER, 1)) as helpers:
        expected, first = fitted(helpers), helpers._helpers[0]._process
        assert os.getsid(first.pid) != os.getsid(0)  # so that Ctrl-C does not reach it
        first.kill()
        assert fitted(helpers) == expected
        monkeypatch.setattr(fitting, "analyse_all", None)
        assert fitted(helpers) == expected
    assert caplog.text.count("ended with status -9") == 1


def test_a_process_that_hangs_is_ended_and_costs_no_model(caplog):
    with closing(processes.Helpers(FITTER, 1)) as helpers:
        expected, (helper,) = fitted(helpers), helpers._helpers
        (first := helper._process).send_signal(signal.SIGSTOP)
        helper._patience = 0.2
        assert fitted(helpers) == expected and first.poll() == -signal.SIGKILL
    assert "gave no answer" in caplog.text
