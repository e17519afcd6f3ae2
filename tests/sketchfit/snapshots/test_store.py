import json
import os
import unicodedata

import pytest

from sketchfit._base.errors import SketchfitError
from sketchfit._base.windows import Window
from sketchfit._regression.model import fit_sketch
from sketchfit._snapshots.document import gaps_in, snapshot_document, with_gaps
from sketchfit._snapshots.layout import SNAPSHOT_FILE, folder_of
from sketchfit._snapshots.news import ChangeNotifier
from sketchfit._snapshots.store import SnapshotStore
from tests.scenarios import snapshots
from transforms import FitOptions, Shape, Sketch

SKETCH = Sketch(Shape(("x",)))


def document(changes, final=False, key=None):
    return snapshot_document(fit_sketch(SKETCH, FitOptions()), SKETCH.shape, key, None, final=final, changes=changes)


def stored(folder):
    (snapshot,) = snapshots(folder).values()
    return snapshot["revision"], snapshot["changes"], snapshot["final"]


def test_an_older_revision_never_replaces_a_newer_one(tmp_path):
    store = SnapshotStore(str(tmp_path))
    steps = [
        (document(5), (1, 5, False)),
        (document(5), (1, 5, False)),  # written again after a restore
        (document(9), (2, 9, False)),
        (document(7), (2, 9, False)),
        (document(9, final=True), (3, 9, True)),
        (document(9), (3, 9, True)),
        (document(10, final=True), (4, 10, True)),
    ]
    for written, expected in steps:
        store.write(written)
        assert stored(tmp_path) == expected


@pytest.mark.parametrize(("replayed", "expected"), [([5, 7], (2, 7)), ([5, 9], (1, 9)), ([5, 10], (2, 10))])
def test_an_upserts_replay_has_the_last_word_once_it_has_caught_up(replayed, expected, tmp_path):
    store, held = SnapshotStore(str(tmp_path), recounts=True), []
    for changes in (9, *replayed):
        store.write(document(changes), hold=held.append)
        assert stored(tmp_path)[1] >= 9
    store.supersede(held[-1], ChangeNotifier(str(tmp_path)))
    assert stored(tmp_path)[:2] == expected


@pytest.mark.parametrize(("later", "expected"), [([], 3), ([12], 12)])
def test_a_snapshot_held_across_two_restores_yields_to_a_later_one_of_its_generation(later, expected, tmp_path):
    SnapshotStore(str(tmp_path)).write(document(9))
    held = []
    for changes in (3, *later):
        SnapshotStore(str(tmp_path), generation=100).write(document(changes), hold=held.append)
    SnapshotStore(str(tmp_path), generation=200).supersede(held[0], ChangeNotifier(str(tmp_path)))
    assert stored(tmp_path)[1] == expected


def test_every_cause_of_a_gap_reads_back_though_the_message_names_three(tmp_path):
    causes = {f"cause {number}; with a semicolon" for number in range(5)}
    SnapshotStore(str(tmp_path)).write(with_gaps(document(None), causes))
    (snapshot,) = snapshots(tmp_path).values()
    assert gaps_in(snapshot) == causes and snapshot["warnings"][-1]["message"].count("cause") == 3


def test_a_write_that_fails_leaves_the_old_snapshot(tmp_path, monkeypatch):
    store = SnapshotStore(str(tmp_path))
    store.write(document(1))

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SketchfitError, match=r"cannot write .*model\.json: No space left"):
        store.write(document(2))
    assert stored(tmp_path) == (1, 1, False)


def test_a_revision_without_a_sketch_removes_the_old_one(tmp_path):
    SnapshotStore(str(tmp_path), save_sketch=True).write(document(1), SKETCH)
    assert (tmp_path / "all/sketch.avro").exists()
    SnapshotStore(str(tmp_path)).write(document(2), SKETCH)
    assert os.listdir(tmp_path / "all") == ["model.json"]


def test_a_newer_format_is_left_alone(tmp_path):
    (tmp_path / "all").mkdir()
    (tmp_path / "all/model.json").write_text(json.dumps({"format_version": 4}))
    with pytest.raises(SketchfitError, match="newer sketchfit"):
        SnapshotStore(str(tmp_path)).write(document(1))


def test_keys_stay_inside_the_folder_and_never_collide(tmp_path):
    keys = [
        "a",
        "A",
        "a/b",
        "a_b",
        "a\\b",
        "..",
        "../../x",
        ".",
        "",
        " ",
        "\u00e9",
        "e\u0301",
        "東京",
        "\0",
        "rejected",
    ]
    keys += ["東" * 300, "東" * 301, "𠀀" * 300]
    store = SnapshotStore(str(tmp_path / "out"))
    for key in keys:
        store.write(document(1, key=key))
    written = snapshots(tmp_path / "out")
    assert os.listdir(tmp_path) == ["out"]
    assert sorted(snapshot["key"] for snapshot in written.values()) == sorted(keys)
    assert len({unicodedata.normalize("NFC", folder).casefold() for folder in written}) == len(keys)


@pytest.mark.parametrize("window", [None, Window(0, 1_500_000), Window(-(10**15), 10**15)])
def test_snapshot_files_are_told_from_others(window):
    folder = folder_of("a key", window)
    assert SNAPSHOT_FILE.fullmatch(f"{folder}/model.json")[1] == folder
    assert not SNAPSHOT_FILE.fullmatch(f"mine/{folder}/model.json")
