"""Small windows that go to other processes get the models that they would get here."""

import pytest

from sketchfit._regression import processes
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from tests.scenarios import FLAGS, history, run, snapshots, write_events
from tests.tables import generate, sketch_of
from transforms import local_fit


def test_many_keys_give_the_snapshots_of_one_thread(tmp_path, monkeypatch):
    monkeypatch.setattr(local_fit, "_ALONE", 5)
    monkeypatch.setattr(local_fit, "_CHUNK", 7)
    monkeypatch.setattr(processes, "fit_sketch", None)  # so that it cannot fall back on this process
    source = write_events(tmp_path / "in.jsonl", [row | {"shop": row["id"] % 60} for row in history(1500, 1)[1]])
    for workers in (1, 2):
        flags = "--output", tmp_path / str(workers), f"--direct_num_workers={workers}"
        assert run("--input", source, *FLAGS, "--loss=l1", *flags) == 0
    assert len(snapshots(tmp_path / "2")) == 60
    assert snapshots(tmp_path / "2") == snapshots(tmp_path / "1")


@pytest.mark.parametrize("python", ["/bin/false", "/nowhere"])
def test_a_process_that_dies_or_cannot_start_costs_no_model(python, monkeypatch):
    monkeypatch.setattr(processes.sys, "executable", python)
    sketch, pool = sketch_of(*generate("student", True, 200, 3)), processes.FitProcesses(FitOptions(), 1)
    assert [pool.submit([sketch]).result() for _ in range(2)] == [[fit_sketch(sketch, FitOptions())]] * 2
    pool.close()
