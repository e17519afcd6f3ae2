import csv
import io
import json
import shutil
from math import exp

import pytest

from sketchfit import ModelWarning, Sketch, SnapshotFolder
from sketchfit._snapshots.store import SnapshotStore
from tests.outputs import fitted, put, table
from tests.scenarios import FLAGS, START, history, run, write_events


@pytest.fixture
def models(tmp_path):
    """Each minute's coefficient is its number from 1, negated for key b. The third has no model."""
    for key, sign in ("a", 1.0), ("b", -1.0):
        for minute in range(4):
            put(tmp_path / "out", minute, None if minute == 2 else {"x": sign * (minute + 1)}, key, final=minute < 3)
    return tmp_path / "out"


@pytest.fixture
def predict(models, tmp_path, capsys):
    def predict(rows, *flags):
        assert run("predict", models, "--input", write_events(tmp_path / "rows", rows), *flags) == 0
        return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))

    return predict


def with_coefficient(coefficient):
    return pytest.approx(1 / (1 + exp(-coefficient)))


def test_each_row_gets_its_keys_latest_model(predict):
    rows = [{"k": "b", "x": 1}, {"k": "a", "x": 1}]
    assert [float(row["prediction"]) for row in predict(rows, "--key_field=k")] == [*map(with_coefficient, (-4, 4))]
    assert [float(row["prediction"]) for row in predict(rows, "--key=a", "--final")] == [with_coefficient(2)] * 2


def test_by_time_no_row_sees_its_own_window(predict):
    seconds = [240, 59.999, 60, 119.999, 120, 200]
    scored = predict([{"t": START + each, "x": 1} for each in seconds], "--key=a", "--time_field=t", "--time_unit=s")
    assert scored.pop(1)["problem"] == "no model had closed by the row's time"
    assert [float(row["prediction"]) for row in scored] == [*map(with_coefficient, (4, 1, 1, 2, 2))]
    assert scored[-1]["model_end"] == "2024-05-01T10:02:00Z"


def test_a_row_that_cannot_be_scored_keeps_its_place(predict):
    good = {"k": "a", "x": 1}
    rows = [good, "{broken", good | {"k": "c"}, good | {"x": "?"}, {"x": 1}, good | {"op": "delete"}, good]
    scored = predict(rows, "--key_field=k")
    assert [int(row["row"]) for row in scored] == [1, 2, 3, 4, 5, 6, 7]
    assert [bool(row["prediction"]) for row in scored] == [not row["problem"] for row in scored]
    for row, word in zip(scored[1:-1], ["object", "key 'c'", "'x'", "key 'k'", "delete"], strict=True):
        assert word in row["problem"]


def test_a_spreadsheet_is_read_as_a_run_would_and_its_text_stays_text(predict):
    (row,) = predict(["id;K; X ;prediction", "=A1;a;0,25;+x"], "--key_field=k", "--keep=prediction")
    assert float(row["prediction"]) == with_coefficient(1)
    assert (row["id"], row["input.prediction"]) == ("'=A1", "'+x")


def test_the_runs_own_fields_are_the_default(tmp_path):
    _, rows = history(600, minutes=3)
    out = fitted(tmp_path / "run", rows, *FLAGS, "--window=1m")
    scores = tmp_path / "new/scores.jsonl"
    assert run("predict", out, "--input", tmp_path / "run.jsonl", "--by_time", "--output", scores) == 0
    scored = [json.loads(line) for line in scores.read_text().splitlines()]
    assert [each["id"] for each in scored] == [row["id"] for row in rows]
    assert [each["prediction"] is None for each in scored] == [row["ts"] < START + 60 for row in rows]
    expected = SnapshotFolder(out).at("2024-05-01T10:02:30Z", rows[-1]["shop"]).predict(rows[-1])
    assert scored[-1]["prediction"] == pytest.approx(expected)


def test_sparse_rows_are_scored_but_a_foreign_file_is_not(tmp_path, capsys):
    out = fitted(tmp_path / "run", history(200, minutes=1)[1], *FLAGS, "--missing=zero")
    sparse, foreign = write_events(tmp_path / "a", [{"x1": 1}, {}]), write_events(tmp_path / "b", [{"price": 1}])
    assert run("predict", out, "--key=north", "--input", sparse) == 0
    assert "Scored 2 of 2" in capsys.readouterr().err
    assert run("predict", out, "--key=north", "--input", foreign) == 2
    assert "no row names any of the model's features" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ([], "pass --key_field or --key"),
        (["--key=a", "--by_time"], "name its column with --time_field"),
        (["--key_field=kind"], "has no column 'kind'"),
        (["--key_field=x"], "no row of rows.csv could be scored. The first is row 1"),
        (["--key=a", "--output=rows.csv"], "is among the input"),
        (["--key=a", "--output=scores.xlsx"], "ends in .csv or .jsonl"),
    ],
)
def test_a_refusal_leaves_files_as_they_were(models, tmp_path, monkeypatch, capsys, flags, complaint):
    monkeypatch.chdir(tmp_path)
    files = {"rows.csv": "k,x\na,1\n", "scores.csv": "earlier"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert run("predict", models, "--input=rows.csv", "--output=scores.csv", *flags) == 2
    assert complaint in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir() if path.is_file()} == files


def test_a_window_that_has_not_begun_is_passed_over_and_warnings_are_told(models, clock, tmp_path, capsys):
    clock.micros = (START + 200) * 10**6
    put(models, 3, {"x": 4.0}, "a", rows=3, warnings=[{"code": "separable", "message": "so it is"}])
    put(models, 60, {"x": -50.0}, "a")
    rows, folder = write_events(tmp_path / "rows", [{"x": 1}]), SnapshotFolder(models)
    for least, coefficient in ((0, 4), (10, 2)):
        assert run("predict", models, "--input", rows, "--key=a", f"--min_rows={least}") == 0
        printed = capsys.readouterr()
        assert float(next(csv.DictReader(io.StringIO(printed.out)))["prediction"]) == with_coefficient(coefficient)
        with pytest.warns(ModelWarning) as caught:
            assert folder.latest("a", min_rows=least).coefficients == {"x": coefficient}
        for said in (printed.err, " ".join(str(each.message) for each in caught)):
            assert "has not begun, and is passed over" in said
            assert ("warns of separable: so it is" in said) == (least == 0)
        assert caught[0].filename == __file__
    clock.micros = 0
    with pytest.warns(ModelWarning, match="is used, because no usable window has"):
        assert folder.latest("a").coefficients == {"x": -50}


def test_an_interval_adds_its_ends_where_they_are_known(models, predict, tmp_path):
    features, labels = table(200)
    (sketch := Sketch(["x", "constant"])).insert(features * [1, 0], labels)
    shutil.rmtree(models)
    SnapshotStore(str(models)).write((model := sketch.fit()).fields)
    rows = [{"x": 1, "constant": 0, "lower": "kept"}, {"x": 1, "constant": 1}, {"x": "?", "constant": 0}]
    for flag, alpha in ("--interval", 0.05), ("--alpha=0.2", 0.2):
        known, unknown, bad = predict(rows, flag, "--keep=lower")
        assert [float(known["lower"]), float(known["upper"])] == pytest.approx(model.predict_interval(rows[0], alpha))
        assert known["input.lower"] == "kept" and unknown["prediction"] and bad["problem"]
        assert {each[name] for each in (unknown, bad) for name in ("lower", "upper")} == {""}
    assert list(predict(rows, "--keep=lower")[0]) == ["row", "lower", "prediction", "model_end", "problem"]
    assert run("predict", models, "--input", tmp_path / "rows", "--alpha=95") == 2
