"""The report's figures. tests/integration/test_report.py opens the page in a browser."""

import json
import re
import sys

import numpy as np
import pytest

from pipeline.commands.report.contents import scale
from pipeline.commands.report.drift import unusual
from tests.outputs import fitted
from tests.scenarios import FLAGS, history, run, snapshots


def test_the_scale_shows_a_real_jump_and_leaves_out_what_is_undetermined():
    low, high = scale([0, 0, 50, 1e6, -1e6, None], [1, 1, 1, 1e7, None, None])
    assert -10 < low < -1.96
    assert 51.96 < high < 60
    assert scale([3.0], [None]) is None


@pytest.mark.parametrize("swing", [0, 1])
def test_few_steady_or_seasonal_windows_are_marked_and_a_shift_or_a_spike_is_marked_once(swing):
    """The coefficients wander by three times their errors, and the first two do so together."""
    rng, alarms = np.random.default_rng(0), []
    for _ in range(5):
        values = rng.normal(0, 0.3, (100, 5)) + swing * np.sin(np.arange(100)[:, None] / 8 + rng.uniform(0, 7, 5))
        values[:, 1] += 3 * values[:, 0]
        alarms.append(len(unusual(values, errors := np.full(values.shape, 0.1))))
        values[50:, 2] += 5
        values[80, 3] -= 5
        values[20], errors[30:40, 4] = np.nan, np.nan
        marks = {mark.place: np.abs(mark.surprises).argmax() for mark in unusual(values, errors)}
        assert (marks[50], marks[80], marks.get(51), marks.get(81)) == (2, 3, None, None)
    assert np.mean(alarms) <= 5


def test_a_shift_is_found_beneath_a_weekly_cycle():
    values = np.random.default_rng(0).normal(0, 0.1, (140, 3)) + np.resize([0, 0, 0, 0, 0, 3, -3], 140)[:, None]
    values[100:, 1] += 1
    assert 100 in [mark.place for mark in unusual(values, np.full(values.shape, 0.1))]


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
    assert [each is None for each in north["next"]["model"]["loss"]] == [True, False, False]
    assert north["attention"] == []
    assert x1["value"] == pytest.approx([each["coefficients"]["x1"] for each in stored], rel=1e-5)
    errors = [[each[kind]["coefficients"]["x1"] for each in stored] for kind in ("standard_errors", "sketch_errors")]
    assert x1["total"] == pytest.approx(np.hypot(*errors), rel=1e-5)


def test_without_plotly_the_extra_is_named(tmp_path, monkeypatch, capsys):
    out = fitted(tmp_path / "out", history(50, minutes=1)[1], *FLAGS)
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert run("report", out) == 2
    assert "sketchfit[report]" in capsys.readouterr().err
