"""A merge must give the snapshots of a run on the same rows."""

import json
import shutil

import pytest

from pipeline.commands.merge.totals import find_sums
from sketchfit import Sketch, SketchfitError, Snapshot, SnapshotFolder
from sketchfit._snapshots.checksums import with_checksum
from tests.outputs import fitted
from tests.releases.frozen import RELEASES
from tests.scenarios import FLAGS, MODES, history, run, snapshots

_, ROWS = history(3000, minutes=4)
UNKEYED = [flag for flag in FLAGS if "key_field" not in flag]
RUNS = {
    **{mode: (ROWS, *FLAGS, *flags) for mode, flags in MODES.items()},
    "halves": (ROWS, *FLAGS, "--window=2m"),
    "ridge": (ROWS, *FLAGS, "--window=2m", "--l2=0.5"),
    "even": (ROWS[::2], *FLAGS, "--window=1m"),
    "odd": (ROWS[1::2], *FLAGS, "--window=1m"),
    "whole": (ROWS, *UNKEYED),
    "reseeded": (ROWS, *UNKEYED, "--seed=1"),
    "median": (ROWS, *UNKEYED, "--loss=l1"),
    "upper": (ROWS, *UNKEYED, "--loss=quantile", "--quantile=0.9"),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return lambda name: folder / name if (folder / name).exists() else fitted(folder / name, *RUNS[name])


@pytest.fixture
def merge(tmp_path):
    def merge(*words):
        assert run("merge", *words, "--output", tmp_path / "merged", "--overwrite") == 0
        return snapshots(tmp_path / "merged")

    return merge


@pytest.fixture
def refusal(tmp_path, capsys):
    def refusal(*words):
        assert run("merge", *words, "--output", tmp_path / "merged") == 2
        assert not (tmp_path / "merged").exists()
        return capsys.readouterr().err

    return refusal


def north(output):
    return sorted(output.glob("key=north/*"))


def test_minutes_add_up_to_longer_windows_and_keys_to_a_whole(runs, merge):
    assert merge(runs("fixed"), "--window=2m") == snapshots(runs("halves"))
    (pooled,) = merge(runs("fixed"), "--pool_keys").values()
    assert pooled["window"] == {"start": "2024-05-01T10:00:00Z", "end": "2024-05-01T10:04:00Z"}
    assert with_checksum(pooled | {"window": None}) == snapshots(runs("whole"))["all"]


def test_shards_add_up_and_subtract(runs, merge):
    assert merge(runs("even"), runs("odd"), "--each") == snapshots(runs("fixed"))
    assert merge(runs("fixed"), "--subtract", runs("odd"), "--each") == snapshots(runs("even"))


def test_subtracting_leaves_the_other_windows(runs, merge):
    minutes, totals = north(runs("fixed")), north(runs("cumulative"))
    expected = {
        name: each for name, each in snapshots(runs("halves")).items() if name.startswith("key=north/20240501T1002")
    }
    assert len(expected) == 1
    assert merge(*minutes, "--subtract", *minutes[:2]) == expected
    (difference,), (half,) = merge(totals[3] / "sketch.avro", "--subtract", totals[1]).values(), expected.values()
    assert (difference["window"], difference["sketch"]["digest"]) == (half["window"], half["sketch"]["digest"])
    (continued,) = merge(totals[2], minutes[3]).values()
    assert continued["window"]["cumulative"]
    assert continued["sketch"] == snapshots(totals[3])["."]["sketch"]


def test_the_fit_is_the_stored_one_unless_asked(runs, merge):
    assert merge(runs("ridge"), "--each") == merge(runs("fixed"), "--window=2m", "--l2=0.5") == snapshots(runs("ridge"))
    assert merge(runs("median"), "--quantile=0.9") == snapshots(runs("upper"))
    assert merge(runs("upper"), "--loss=l1") == snapshots(runs("median"))
    assert merge(runs("cumulative"), "--each") == snapshots(runs("cumulative"))


def test_a_notebooks_sketch_can_be_subtracted(runs, merge, tmp_path):
    forgotten = Sketch(["x1", "x2"], buckets=96)
    forgotten.insert(ROWS[:100])
    forgotten.save(tmp_path / "forget.avro")
    (left,) = merge(runs("whole"), "--subtract", tmp_path / "forget.avro").values()
    assert left["sketch"]["digest"] == (Sketch.load(runs("whole") / "all") - forgotten).digest
    assert left["rows"] == len(ROWS) - 100


def test_the_result_tells_predict_how_to_read_files(runs, merge, tmp_path):
    merge(runs("fixed"), "--window=2m")
    settings = SnapshotFolder(tmp_path / "merged").settings()
    assert (settings["key_field"], settings["time_field"], settings["window"]) == ("shop", "ts", "2m")


def test_rows_never_count_twice(runs, refusal, tmp_path):
    assert "overlap in time" in refusal(runs("sliding"))
    assert "overlap in time" in refusal(runs("fixed"), runs("halves"))
    assert "overlap in time" in refusal(runs("fixed"), runs("whole"), "--pool_keys")
    assert "a cumulative sketch holds all earlier rows" in refusal(runs("cumulative"))
    assert "a cumulative sketch" in refusal(north(runs("cumulative"))[2], north(runs("fixed"))[0])
    assert "the same sketch" in refusal(runs("fixed"), shutil.copytree(runs("fixed"), tmp_path / "copy"))
    assert "share ids" in refusal(runs("fixed"), runs("even"))
    assert "the same sketch" in refusal(runs("fixed"), "--subtract", runs("odd"), runs("odd"))


def test_what_cannot_be_merged_is_named(runs, refusal, tmp_path):
    minutes = north(runs("fixed"))
    assert "seed 0 against 1" in refusal(runs("whole"), runs("reseeded"))
    assert "built for logistic loss" in refusal(runs("whole"), "--loss=l1")
    assert "different values of --l2" in refusal(north(runs("halves"))[0], north(runs("ridge"))[1])
    assert "does not lie within one --window of 3m" in refusal(runs("halves"), "--window=3m")
    assert "no added sketch covers" in refusal(minutes[0], minutes[2], "--subtract", minutes[1])
    assert "more rows than were added" in refusal(runs("even"), "--subtract", runs("fixed"))
    assert "there is no" in refusal(tmp_path / "typo")
    copy = shutil.copytree(runs("fixed"), tmp_path / "copy")
    (north(copy)[1] / "sketch.avro").write_bytes(b"Obj")
    assert "100200Z/sketch.avro: " in refusal(copy)
    (north(copy)[1] / "sketch.avro").unlink()
    assert "run with --save_sketch" in refusal(copy)


def test_a_sketch_that_a_stream_revises_meanwhile_is_not_used(runs, tmp_path):
    path = shutil.copy(north(runs("even"))[0] / "sketch.avro", tmp_path)
    (piece,) = find_sums([path])
    shutil.copy(north(runs("fixed"))[0] / "sketch.avro", tmp_path)
    with pytest.raises(SketchfitError, match="was revised in the meantime"):
        piece.read()


def test_the_input_is_never_overwritten(runs, tmp_path):
    copy = shutil.copytree(runs("fixed"), tmp_path / "copy")
    assert run("merge", copy, "--output", copy, "--overwrite") == 2
    assert snapshots(copy) == snapshots(runs("fixed"))


def test_a_gap_marks_every_sum_that_has_its_window(merge, tmp_path):
    def marked(found):
        return {
            name for name, each in found.items() if "lost to retention" in str(Snapshot(each).warnings.get("input_gap"))
        }

    shutil.copytree(RELEASES / "0.2.0/kafka-gap/output", stream := tmp_path / "stream")
    gapped = next(Snapshot(each).warnings["input_gap"] for each in snapshots(stream).values() if marked({"": each}))
    out = fitted(tmp_path / "run", ROWS, *FLAGS, "--window=1m")
    first, second, *_ = north = [name for name in snapshots(out) if "north" in name]
    stored = snapshots(out)[first]
    (out / first / "model.json").write_text(
        json.dumps(with_checksum(stored | {"warnings": [{"code": "input_gap", "message": gapped}]}))
    )

    assert marked(merge(out, "--each")) == {first}
    assert len(marked(merge(out, "--window=2m"))) == len(marked(merge(out, "--pool_keys"))) == 1
    assert marked(merge(out, "--subtract", out / second)) and not marked(merge(out, "--subtract", out / first))
    assert "input_gap" in (Sketch.load(out / north[-1]) + Sketch.load(out / first)).fit().warnings

    (name,) = marked(merge(out))
    shutil.copy(tmp_path / "merged" / name / "sketch.avro", alone := tmp_path / "alone.avro")
    assert [Snapshot(each).warnings["input_gap"] for each in merge(alone).values()] == [gapped]
