"""A local stream syncs new files once for a checkpoint, and survives what a loss of power leaves of them."""

import os
import sys

import pytest

from sketchfit._base import syncing
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import history, snapshots

ROWS = history(600, 12)[1]


@pytest.fixture
def synced(monkeypatch):
    """The inodes that are synced, in order, and None for a whole file system."""
    synced, whole = [], syncing._sync_file_system
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(syncing, "_sync_file_system", lambda root: whole(root) and not synced.append(None))
    return synced


@pytest.mark.parametrize(
    "many", [False, pytest.param(True, marks=pytest.mark.skipif(sys.platform != "linux", reason="syncfs"))]
)
def test_new_snapshots_are_synced_before_the_checkpoint_that_covers_them(many, synced, tmp_path, clock, monkeypatch):
    monkeypatch.setattr(syncing, "_FEW", 0 if many else 1000)
    stream = Simulation(tmp_path, clock, "--window=1m")
    synced.clear()
    stream.send(ROWS).step()
    assert not synced
    if not many:  # the run that follows a kill finds them written
        stream.start()
        synced.clear()
        stream.step()
    models = {path.stat().st_ino for path in tmp_path.rglob("model.json")}
    assert len(models) > 16 and not synced
    stream.checkpoint()
    before = set(synced[: synced.index((tmp_path / ".checkpoint").stat().st_ino)])
    assert before == {None} if many else before > models

    stream.send([ROWS[0] | {"op": "delete"}]).step().step()  # a file that replaces another does not wait
    (amended,) = (name for name, each in snapshots(tmp_path).items() if each["amended"])
    assert (tmp_path / amended / "model.json").stat().st_ino in synced


def test_files_that_lost_their_contents_are_written_again(tmp_path, clock):
    stream = Simulation(tmp_path, clock, "--window=1m").send(ROWS).step()
    expected = snapshots(tmp_path)
    for number, path in enumerate(tmp_path.rglob("model.json")):
        path.write_bytes(bytes(number % 2 * path.stat().st_size))
    stream.start().step()
    assert snapshots(tmp_path) == expected
