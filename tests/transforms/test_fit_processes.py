"""Small windows that go to other processes get the models that they would get here."""

import pytest

from sketchfit._regression import processes
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from tests.scenarios import FLAGS, history, run, snapshots, write_events
from tests.tables import generate, sketch_of

SKETCH = sketch_of(*generate("student", True, 200, 3))


@pytest.mark.parametrize("piloted", [False, True])
def test_many_keys_give_the_snapshots_of_one_thread(piloted, tmp_path, monkeypatch):
    source = write_events(tmp_path / "in.jsonl", [row | {"shop": row["id"] % 60} for row in history(1500, 1)[1]])
    flags, started, start = ["--input", source, *FLAGS, "--loss=l1"], [], processes._start
    if piloted:
        assert run(*flags, "--key_field=", "--output", tmp_path / "pilot", "--save_sketch") == 0
        flags += ["--pilot", tmp_path / "pilot"]
    monkeypatch.setattr(processes, "_ALONE", 5)
    monkeypatch.setattr(processes, "_CHUNK", 7)
    monkeypatch.setattr(processes, "fit_sketch", None)  # so that it cannot fall back on this process
    monkeypatch.setattr(processes, "_start", lambda: started.append(1) or start())
    for workers in (1, 2):
        assert run(*flags, "--output", tmp_path / str(workers), f"--direct_num_workers={workers}") == 0
        assert bool(started) == (workers == 2)
    assert len(snapshots(tmp_path / "2")) == 60
    assert snapshots(tmp_path / "2") == snapshots(tmp_path / "1")


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setattr(processes, "_ALONE", 0)
    yield (pool := processes.FitProcesses(FitOptions(), 1))
    pool.close()


def fitted(pool):
    assert pool.offer("label", SKETCH)
    return list(pool.finished(wait=True))


@pytest.mark.parametrize(("python", "told"), [("/bin/false", "ended with status"), ("/nowhere", "could not start")])
def test_a_process_that_dies_or_cannot_start_costs_no_model(python, told, pool, monkeypatch, caplog):
    monkeypatch.setattr(processes.sys, "executable", python)
    assert [fitted(pool) for _ in range(2)] == [[("label", fit_sketch(SKETCH, FitOptions()))]] * 2
    assert told in caplog.text


def test_a_process_that_is_killed_is_reported_once_and_replaced(pool, monkeypatch, caplog):
    expected = fitted(pool)
    (first,) = pool._processes.values()
    first.kill()
    assert fitted(pool) == expected
    monkeypatch.setattr(processes, "fit_sketch", None)
    assert fitted(pool) == expected
    assert caplog.text.count("ended with status -9") == 1
