"""The loss that ARCHITECTURE.md shows is one new file, and then works through the whole product."""

import json
import re
import shutil
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.scenarios import ROOT, rejections, snapshots
from tests.tables import parameters_of


def test_a_new_smooth_loss_is_one_file(tmp_path):
    for folder in ("sketchfit", "transforms", "pipeline"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    path, source = re.search(r"(?s)```py\n# (\S+)\n(.*?)```", (ROOT / "ARCHITECTURE.md").read_text()).groups()
    (tmp_path / path).write_text(source)

    def run(*words):
        ended = subprocess.run([sys.executable, "-m", "pipeline", *words], cwd=tmp_path, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    rng, count = np.random.default_rng(0), 66_000
    rows = pd.DataFrame({"a": rng.normal(size=count), "b": rng.random(count), "ts": np.repeat([0, 1], [6000, 60_000])})
    rows["y"] = rng.geometric(1 / (1 + np.exp(1 + 0.3 * rows.a - rows.b))) - 1
    rows.to_parquet(tmp_path / "rows.parquet")
    flags = "--input=rows.parquet", "--label=y", "--features=a,b", "--loss=geometric"
    run(*flags, "--output=out", "--time_field=ts", "--time_unit=s", "--window=1s", "--passes=2", "--save_sketch")
    for (_, own), model, most in zip(rows.groupby("ts"), snapshots(tmp_path / "out").values(), (1e-6, 1), strict=True):
        oracle = sm.GLM(own.y, sm.add_constant(own[["a", "b"]]), sm.families.NegativeBinomial(alpha=1)).fit(tol=1e-12)
        assert np.abs((parameters_of(model) - oracle.params) / oracle.bse).max() < most
        assert parameters_of(model["standard_errors"]) == pytest.approx(oracle.bse.to_numpy(), rel=most / 10)
        assert model["exact"] != model["pilot"]["used"]

    expected = np.exp(sm.add_constant(rows[["a", "b"]]) @ parameters_of(model)).to_numpy()
    run("predict", "out", "--input=rows.parquet", "--output=scores.csv")
    assert pd.read_csv(tmp_path / "scores.csv").prediction.to_numpy() == pytest.approx(expected)
    assert duckdb.sql(f"SELECT {run('show', 'out', '--format=sql')} AS p FROM rows").df().p.to_numpy() == pytest.approx(
        expected
    )
    (scored,) = json.loads(run("evaluate", "out", "--format=json"))
    assert scored["predicted"] == pytest.approx(scored["observed"], rel=0.03)
    run("report", "out")
    assert "Geometric regression" in (tmp_path / "out/report.html").read_text()

    rows[:100].assign(y=np.arange(100) - 1).to_parquet(tmp_path / "rows.parquet")
    run(*flags, "--output=negative")
    assert ["0 or more" in each["reason"] for each in rejections(tmp_path / "negative")] == [True]
