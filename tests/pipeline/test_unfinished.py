"""A run on files that is cut short leaves a folder that says so, to `verify` and to every reader."""

import pytest

from sketchfit import ModelWarning, SnapshotFolder, load
from sketchfit._snapshots.store import SnapshotStore
from tests.scenarios import FLAGS, history, run, snapshots, write_events

TOLD = "has not finished"


def cut_short(monkeypatch, *command):
    write, left = SnapshotStore._write, iter(range(2))

    def twice(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(SnapshotStore, "_write", twice)
        assert run(*command) == 1


@pytest.mark.parametrize("is_rerun", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_run_that_is_cut_short_is_told_until_it_has_been_run_again(is_rerun, tmp_path, monkeypatch, capsys):
    source, out = write_events(tmp_path / "in.jsonl", history(400, 3)[1]), tmp_path / "out"
    command = "--input", source, "--output", out, *FLAGS, "--window=1m", "--save_sketch", "--direct_num_workers=1"
    assert not is_rerun or run(*command) == 0
    cut_short(monkeypatch, *command)
    folder, name = SnapshotFolder(out), next(iter(snapshots(out)))
    parts = [SnapshotFolder(out / each).snapshots for each in (name, name.partition("/")[0])]
    others = [lambda: folder.latest(folder.keys()[0]), lambda: load(out / name), lambda: next(folder.follow())]
    for read in (folder.snapshots, *parts, *others):
        with pytest.warns(ModelWarning, match=TOLD):
            read()
    readers = {"verify": 1, "show": 0, "replay": 2}
    for words, status in [*((each.split(), own) for each, own in readers.items()), (["predict", "--input", source], 0)]:
        capsys.readouterr()
        assert (run(words[0], out, *words[1:]), TOLD in capsys.readouterr().err) == (status, True), words
    assert run("merge", out, "--output", tmp_path / "merged") == 0
    assert all(TOLD in each.warnings["input_gap"] for each in SnapshotFolder(tmp_path / "merged"))

    assert run(*command) == run("verify", out) == 0
    assert not any("unfinished_run" in each.warnings for each in folder)
    cut_short(monkeypatch, "merge", out, "--each", "--output", tmp_path / "each")
    assert (run("verify", tmp_path / "each"), run("verify", tmp_path / "merged")) == (1, 0)
