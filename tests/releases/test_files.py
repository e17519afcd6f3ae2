"""What each release made of files opens, and the same rows still give the same sketches."""

import json

import fastavro
import pytest

from sketchfit import Sketch, Snapshot, SnapshotFolder
from tests.releases.frozen import frozen_on
from tests.scenarios import digests, history, run, snapshots, write_events
from tests.tables import parameters_of


def assert_same_models(ours, theirs, release):
    """Since 0.3, large windows have other errors, and a sketch with moments finds fewer heavy rows."""
    assert ours.keys() == theirs.keys()
    for name, old in theirs.items():
        new, is_refitted = ours[name], release == "0.3.0" and not old["exact"]
        for each in (new, old) if is_refitted else ():
            del each["sketch"]["solver_rows"]
        assert [new[field] for field in ("rows", "exact", "sketch")] == [
            old[field] for field in ("rows", "exact", "sketch")
        ]
        assert new["pilot"]["used"] == old["pilot"]["used"]
        if is_refitted:
            moves = (parameters_of(new) - parameters_of(old)) / parameters_of(old["sketch_errors"])
            assert not (abs(moves) > 2).any()
            continue
        predictions = [Snapshot(each).predict(history(50, minutes=1)[1]) for each in (new, old)]
        assert predictions[0] == pytest.approx(predictions[1], rel=1e-7, abs=1e-9)
        if old["exact"]:  # hashed columns add up to 1, so rounding decided their errors
            errors = [
                {name: error for name, error in each["standard_errors"]["coefficients"].items() if "shop#" not in name}
                for each in (new, old)
            ]
            assert errors[0] == pytest.approx(errors[1], rel=1e-3 if old["options"]["lasso"] else 1e-5)


@frozen_on("files")
def test_stored_sketches_are_fitted_as_they_were(frozen, tmp_path):
    stored, form = snapshots(frozen.folder / "output"), frozen.folder.name.rpartition("-")[2]
    forms = {(each["exact"], each["pilot"]["used"]) for each in stored.values()}
    is_from_moments = "--loss=squared" in frozen.flags and frozen.folder.parent.name != "0.2.0"
    assert forms == {(True, False) if is_from_moments else (form == "exact", form == "guided")}
    assert run("merge", frozen.folder / "output", "--each", "--output", tmp_path) == 0
    assert_same_models(snapshots(tmp_path), stored, frozen.folder.parent.name)
    for name, old in stored.items():
        assert snapshots(tmp_path)[name]["pilot"] == old["pilot"]
        assert Sketch.load(tmp_path / name).digest == old["sketch"]["digest"]


@frozen_on("files")
def test_the_same_run_gives_the_same_digests_and_may_take_over_the_folder(frozen, tmp_path):
    frozen.thaw(out := tmp_path / "out")
    source, record = write_events(tmp_path / "events.jsonl", frozen.events), json.loads((out / "run.json").read_text())
    record["settings"]["input"] = str(source)
    (out / "run.json").write_text(json.dumps(record))
    assert run("--input", source, "--output", out, *frozen.flags) == 0
    assert digests(out) == digests(frozen.folder / "output")


@frozen_on("files")
def test_every_command_reads_them(frozen, tmp_path):
    out, rows = frozen.folder / "output", write_events(tmp_path / "rows.jsonl", frozen.events[:5])
    assert run("show", out, "--errors") == run("evaluate", out) == run("predict", out, "--input", rows) == 0
    assert run("merge", out, "--output", tmp_path / "merged") == 0
    assert SnapshotFolder(tmp_path / "merged").snapshots()[0].rows == sum(each.rows for each in SnapshotFolder(out))
    for name, old in snapshots(out).items():
        with (out / name / "model.avro").open("rb") as file:
            assert next(fastavro.reader(file))["coefficients"] == old["coefficients"]
