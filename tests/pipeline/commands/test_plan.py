import math
import re

import numpy as np
import pytest

from pipeline.cli import main
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from tests.tables import sketch_of


def plan(capsys, flags):
    assert main(["plan", *flags.split()]) == 0
    return dict(re.findall(r"^  (\S.*?)  +(.*)$", capsys.readouterr().out, re.MULTILINE))


def number(text):
    return float(text.split()[0].replace(",", ""))


@pytest.mark.parametrize(("rows", "loss", "share"), [(3000, "l1", 0), (90_000, "l1", 0), (100_000, "logistic", 0.05)])
def test_the_plan_foretells_a_real_sketch(capsys, rows, loss, share):
    told = plan(capsys, f"--rows {rows} --features 3 --loss {loss} --positive_share {share}")
    rng = np.random.default_rng(0)
    sketch = sketch_of(rng.normal(size=(rows, 3)), rng.random(rows) < share, logistic=loss == "logistic")
    model = fit_sketch(sketch, FitOptions(loss)).to_dict()
    assert number(told["Rows stored"]) == pytest.approx(model["sketch"]["stored_rows"], rel=0.03)
    assert number(told["Memory"]) == pytest.approx(sketch.nbytes / 1e6, abs=0.1)
    assert number(told["Sampled rows"]) == pytest.approx(model["sketch"]["sampled_rows"], rel=0.15)
    assert told["Exact"].startswith("yes") == model["exact"]


def test_the_theorems_sizes_follow_their_formulas(capsys):
    told = plan(capsys, "--rows 1e6 --features 9 --mu 5")
    ln_n = math.log(1e6)
    assert number(told["Theorem 2.1: logistic, factor 1 + 1/c"]) == pytest.approx(5 * 10**2 * ln_n**6, rel=0.05)
    expected = 32 * 10 * ln_n**3 * 4**5 * (64 * 10 * ln_n**5 * 4**6 * 10) ** 5
    assert number(told["Theorem 1.2: l1, factor 1 + O(ε)"]) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("flags", ["--rows 0", "--rows nan", "--features 0", "--epsilon 0", "--buckets 1"])
def test_a_wrong_number_is_refused_by_name(capsys, flags):
    assert main(["plan", "--rows", "10", "--features", "2", *flags.split()]) == 2
    assert f"{flags.split()[0]} must be" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [1000, 200_000])
def test_the_disk_is_that_of_the_closed_windows_in_their_smaller_form(capsys, rows):
    told = plan(capsys, f"--rows {rows} --features 3 --window 1h --keys 10 --retain 30d")["Disk"]
    rng = np.random.default_rng(0)
    sketch = sketch_of(rng.normal(size=(rows, 3)), rng.random(rows) < 0.5, logistic=True)
    size, unit = told.removeprefix("up to ").split()[:2]
    assert "7,200 closed windows" in told
    expected = 7200 * sketch.nbytes
    assert number(size) * {"MB": 1e6, "GB": 1e9}[unit] == pytest.approx(expected, rel=0.03)
