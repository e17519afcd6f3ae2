"""Products, found levels and keys of several fields, from a run to scikit-learn, DuckDB and NumPy alone."""

import json
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sketchfit import InputError, Sketch, SnapshotFolder
from tests.scenarios import ROOT, digests, run
from tests.shops import LEVEL, fitted, new_orders, orders, predicted
from tests.sketchfit.input.reading import from_topic
from tests.test_docs import blocks

pytestmark = pytest.mark.filterwarnings("ignore::sketchfit.ModelWarning")


def test_they_match_statsmodels_and_go_through_merge_and_sklearn(tmp_path):
    out = fitted(tmp_path, frame := orders(), "--loss=squared", "--save_sketch")
    folder, own = SnapshotFolder(out), frame[frame.shop == "a,b"]
    assert folder.keys() == ["a,b\\,c", "a\\,b,b\\,c"]
    kinds = own[LEVEL].str.replace("IT'S", "it's").str.replace("rare.*", "*", regex=True)
    design = pd.get_dummies(kinds, prefix=LEVEL, prefix_sep="=", dtype=float).assign(price=own.price)
    design["price*items"], model = own.price * own["items"], folder.latest(("a,b", "b,c"))
    theirs = sm.OLS(own.y, sm.add_constant(design[[*model.coefficients]])).fit()
    assert len(model.coefficients) == design.shape[1] - 1 == 6
    assert [model.intercept, *model.coefficients.values()] == pytest.approx(theirs.params.tolist(), abs=1e-6)
    assert model.to_sklearn().predict(design[[*model.coefficients]]) == pytest.approx(model.predict(own))
    assert run("merge", out, "--each", "--lasso=0.05", "--standardize", "--output", tmp_path / "thin") == 0
    assert 0 in SnapshotFolder(tmp_path / "thin").latest(("a,b", "b,c")).coefficients.values()
    before = digests(out)
    assert digests(fitted(tmp_path, frame[frame[LEVEL] != "1"], "--loss=squared")) != before  # other levels, no refusal


def test_a_field_of_that_very_name_comes_first():
    events = [{"a*b": 5, "a": 2, "b": 3, "k,l": "v", "y": 1}, {"op": "add", "id": 1, "a": 1, "k,l": "v", "y": 1}]
    outcome = from_topic(events, features=["a", "a*b"], key_field="k,l")
    assert (outcome.features, outcome.rows[0].key, outcome.codes) == ([(2, 5)], "v", ["bad_op"])
    by_place, by_name = Sketch(["a*b"]), Sketch(["a*b"])
    by_place.insert(np.array([[6.0]]), [1], [1])
    by_name.insert({"id": 1, "a": 2, "b": 3, "y": 1})
    assert by_place == by_name


@pytest.mark.parametrize("flags", [[], ["--loss=l1", "--missing=zero"]])
def test_duckdb_predicts_the_same(flags, tmp_path):
    out, new = fitted(tmp_path, orders(), *flags), new_orders()
    assert run("show", out, "--format=sql", "--output", tmp_path / "model.sql") == 0
    expected, sql = predicted(out, new), (tmp_path / "model.sql").read_text()
    assert np.isnan(expected).sum() == 2 * (not flags)
    assert duckdb.sql(f"SELECT {sql} AS p FROM new").df().p.to_numpy() == pytest.approx(
        expected, abs=1e-12, nan_ok=True
    )


def test_duckdb_reads_the_parquet_table_and_the_folder_as_the_manual_says(tmp_path, monkeypatch):
    fitted(tmp_path, orders()).rename(tmp_path / "output")
    monkeypatch.chdir(tmp_path)
    assert run("show", "output", "--format=parquet", "--output=models.parquet") == 0
    expected = [(each.key, each.intercept) for each in SnapshotFolder("output")]
    assert duckdb.sql("SELECT key, intercept FROM 'models.parquet' WHERE start IS NULL").fetchall() == expected
    ((_, query),) = blocks(ROOT / "docs/guides/results.md", "sql")
    assert duckdb.sql(query).select("key, intercept").fetchall() == expected


def test_dicts_need_only_numpy_and_give_what_a_table_does(tmp_path):
    frame = orders().assign(
        city=lambda frame: np.resize(["Zürich", "17", "17.0", "True", "a longer name of a town", "-5"], 1200)
    )
    out = fitted(tmp_path, frame, "--hashed=city=64", "--l2=0.01")
    rows = frame[:60].astype(object).assign(price=["1,234.5", "t", "NaN", "x", "inf", None, *frame.price[6:60]])
    model = SnapshotFolder(out).latest(("a", "b,c"))
    with pytest.raises(InputError, match="hash of 'city'"):
        model.to_sql()
    program = """if True:
        import json, sys
        class OnlyNumPy:
            def find_spec(self, name, *_):
                if name.partition(".")[0] not in (*sys.stdlib_module_names, "numpy", "sketchfit") and name[0] != "_":
                    raise ModuleNotFoundError(name)
        sys.meta_path.insert(0, OnlyNumPy())
        import sketchfit
        model = sketchfit.SnapshotFolder(sys.argv[1]).latest(("a", "b,c"))
        assert 0 < model.predict([1.0] * len(model.coefficients)) < 1
        print(json.dumps(model.predict(json.load(sys.stdin), invalid="nan").tolist()))"""
    ended = subprocess.run(
        [sys.executable, "-c", program, out],
        input=rows.to_json(orient="records"),
        capture_output=True,
        text=True,
        cwd=ROOT,
    )
    assert ended.returncode == 0, ended.stderr
    expected = model.predict(rows, invalid="nan")
    assert np.isnan(expected).sum() == 4
    assert json.loads(ended.stdout) == pytest.approx(expected.tolist(), nan_ok=True)
