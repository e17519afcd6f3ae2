"""The report's figures. tests/integration/test_report.py opens the page in a browser."""

import json
import re
import sys

import numpy as np
import pytest

from pipeline.commands.report.contents import moves, scale
from tests.outputs import fitted
from tests.scenarios import FLAGS, history, run, snapshots


def test_a_move_is_measured_from_the_last_model():
    assert moves([0, 2.7, 5.5, None, 0, 9, 0], [1, 1, 1, None, 1, None, 1]) == [2, 4]


def test_the_scale_shows_a_real_jump_and_leaves_out_what_is_undetermined():
    low, high = scale([0, 0, 50, 1e6, -1e6, None], [1, 1, 1, 1e7, None, None])
    assert -10 < low < -1.96
    assert 51.96 < high < 60
    assert scale([3.0], [None]) is None


def test_one_steady_window_in_twenty_is_marked():
    """The bounds are five standard deviations wide."""
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.5, 3, 20_000)
    assert 0.04 < len(moves(rng.normal(0, errors).tolist(), errors.tolist())) / len(errors) < 0.06


def test_the_page_holds_a_runs_figures(tmp_path):
    events, _ = history(3000, minutes=3)
    out = fitted(tmp_path / "out", [*events, "{broken", "{worse", events[0] | {"x1": "?"}], *FLAGS, "--window=1m")
    assert run("report", out) == 0
    contents = json.loads(re.search(r'application/json">(.*)</script>', (out / "report.html").read_text())[1])
    assert [each["count"] for each in contents["rejections"]] == [2, 1]
    assert [each["key"] for each in contents["keys"]] == ["São/Paulo", "north"]
    stored = [each for each in snapshots(out).values() if each["key"] == "north"]
    north, x1 = contents["keys"][1], contents["keys"][1]["coefficients"][1]
    assert north["rows"] == [each["rows"] for each in stored]
    assert north["quality"]["auc"] == pytest.approx([each["quality"]["auc"] for each in stored], rel=1e-5)
    assert x1["value"] == pytest.approx([each["coefficients"]["x1"] for each in stored], rel=1e-5)
    errors = [[each[kind]["coefficients"]["x1"] for each in stored] for kind in ("standard_errors", "sketch_errors")]
    assert x1["total"] == pytest.approx(np.hypot(*errors), rel=1e-5)


def test_without_plotly_the_extra_is_named(tmp_path, monkeypatch, capsys):
    out = fitted(tmp_path / "out", history(50, minutes=1)[1], *FLAGS)
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert run("report", out) == 2
    assert "sketchfit[report]" in capsys.readouterr().err
