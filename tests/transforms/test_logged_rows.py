"""The rows of `--upsert` on a cluster, with workers that fail, and state that a runner rolls back."""

import copy
import random
from types import SimpleNamespace

import pytest

from sketchfit._base.errors import SketchfitError
from tests.replacements import replacements
from tests.sketchfit.changes.upsert.following import Follower
from transforms.io import logged_rows
from transforms.io.logged_rows import LoggedRows


class Cell(list):
    reads = 0
    add = list.append

    def read(self):
        self.reads += 1
        return self


class Value(Cell):
    def read(self):
        return self[-1] if self else None

    write = list.append


def new_state():
    return SimpleNamespace(**{name: Cell() for name in LoggedRows.STATE} | {"head": Value()})


def bundle(follower, state, events, output, shares=32):
    follower.store = rows = LoggedRows(state, str(output), 0, shares)
    follower.take(events)
    if rows.is_wasteful:
        rows.rewrite()
    rows.close()


def follower():
    return Follower(None, sequence_field="version", label="y", features=["x1", "x2"], key_field="shop")


@pytest.mark.parametrize(("seed", "bag_bytes"), [(0, 1000), (1, 20_000), (2, 2**23)])
def test_any_history_of_retries_and_moves_gives_the_changes_of_one_machine(seed, bag_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(logged_rows, "_BAG_BYTES", bag_bytes)
    monkeypatch.setattr("sketchfit._changes.upsert.disk._MOST_IN_MEMORY", 2**18)
    rng, (events, rows), state = random.Random(seed), replacements(3000, ids=300, seed=seed), new_state()
    ours, alone, workers = follower(), follower(), [{}, {}]
    alone.store = logged_rows.DiskStore(tmp_path)
    for start in range(0, len(events), 50):
        monkeypatch.setattr(logged_rows, "_COPIES", workers[rng.random() < 0.2])
        if rng.random() < 0.2:  # the runner does not commit this bundle
            bundle(follower(), copy.deepcopy(state), events[start + 25 : start + 200], tmp_path)
        bundle(ours, state, events[start : start + 50], tmp_path)
        alone.take(events[start : start + 50])
    assert (ours.changes, len(ours.table)) == (alone.changes, len(rows))
    filled = [len(bag) for name, bag in vars(state).items() if bag and name != "head"]
    assert sum(filled) < 30 and (len(filled) == 1) == (bag_bytes == 2**23) and not list(tmp_path.iterdir())


def test_a_worker_that_keeps_its_share_reads_the_log_once(tmp_path):
    state, ours = new_state(), follower()
    for seed in range(5):
        bundle(ours, state, replacements(50, ids=100, seed=seed)[0], tmp_path)
    assert state.runs.reads == 1


@pytest.mark.parametrize("of_0_2", [False, True])
def test_state_with_another_number_of_shares_is_refused(of_0_2, tmp_path):
    bundle(follower(), state := new_state(), replacements(50, ids=100)[0], tmp_path, shares=1024)
    if of_0_2:
        state.head.clear()
    with pytest.raises(SketchfitError, match="the output folder that it had"):
        LoggedRows(state, str(tmp_path), 0, 32)
    assert LoggedRows(state, str(tmp_path), 0, 1024).runs


def test_a_log_that_has_lost_a_piece_is_refused(tmp_path, monkeypatch):
    state, ours = new_state(), follower()
    for seed in range(2):
        bundle(ours, state, replacements(50, ids=100, seed=seed)[0], tmp_path)
    del state.runs[0]
    monkeypatch.setattr(logged_rows, "_COPIES", {})
    with pytest.raises(SketchfitError, match="were written"):
        LoggedRows(state, str(tmp_path), 0, 32)
