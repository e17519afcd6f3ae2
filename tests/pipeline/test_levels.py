"""What a snapshot says of levels that its window lacks, or that were pooled."""

import csv
import io

import duckdb
import numpy as np
import pandas as pd
import pytest

from sketchfit import ModelWarning, Sketch, load
from tests.scenarios import run

MEANS = {"a": 10, "b": 20, "c": 50}
NEW = pd.DataFrame({"area": [*MEANS], "size": [5, 15, 25]})


def areas(*present, each=10):
    rows = NEW[NEW.area.isin(present)].sample(frac=2 * each, replace=True, random_state=0)
    rows = pd.concat([rows.assign(y=rows.area.map(MEANS) + step) for step in (-1, 1)])
    return rows.assign(id=range(len(rows)))


@pytest.mark.parametrize("buckets", [None, 24], ids=["small", "large"])
@pytest.mark.parametrize("term", ["area", "bins(size,10,20)"])
@pytest.mark.parametrize("absent", MEANS)
def test_a_level_without_rows_gets_no_prediction(absent, term, buckets):
    columns = {"features": [], "categorical": {"area": [*MEANS]}} if term == "area" else {"features": [term]}
    (sketch := Sketch(**columns, loss="squared", buckets=buckets)).insert(areas(*MEANS.keys() - {absent}, each=100))
    model, expected = sketch.fit(), [np.nan if level == absent else mean for level, mean in MEANS.items()]
    assert [*model.warnings] == ["absent_baseline" if absent == "a" else "collinear"]
    with pytest.warns(ModelWarning, match="no rows of this level"):
        assert model.predict(NEW) == pytest.approx(expected, nan_ok=True)
    assert duckdb.sql(f"SELECT {model.to_sql()} FROM NEW").df().iloc[:, 0].tolist() == pytest.approx(
        expected, nan_ok=True
    )


def test_the_command_names_the_absent_baseline_and_its_stand_in(tmp_path, capsys):
    areas("b", "c").drop(columns="size").to_csv(tmp_path / "rows.csv", index=False)
    NEW.to_csv(tmp_path / "new.csv")
    flags = "--label=y", "--loss=squared", "--categorical=area=a,b,c"
    assert run("--input", tmp_path / "rows.csv", "--output", tmp_path / "out", *flags) == 0
    assert "area=a (the other levels are compared with c)" in load(tmp_path / "out/all").warnings["absent_baseline"]
    capsys.readouterr()
    assert run("predict", tmp_path / "out", "--input", tmp_path / "new.csv") == 0
    lacking, *others = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert (lacking["prediction"], [round(float(row["prediction"])) for row in others]) == ("", [20, 50])
    assert "it lacked a" in lacking["problem"]


@pytest.mark.parametrize(("rare", "is_told"), [(4, False), (60, True)])
def test_pooling_many_rows_is_a_warning(tmp_path, rare, is_told):
    shops = [*["web", "app"] * 70, *(f"shop {number // 2}" for number in range(rare))]
    pd.DataFrame({"shop": shops, "y": np.arange(len(shops)) % 7}).to_csv(tmp_path / "rows.csv", index=False)
    flags = "--label=y", "--loss=squared", "--categorical=shop"
    assert run("--input", tmp_path / "rows.csv", "--output", tmp_path / "out", *flags) == 0
    assert ("shop=* has 30%" in load(tmp_path / "out/all").warnings.get("pooled_levels", "")) == is_told
