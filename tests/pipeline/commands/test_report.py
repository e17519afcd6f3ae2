"""The report's figures. tests/integration/test_report.py opens the page in a browser."""

import json
import re
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf

from pipeline.commands.report.drift import unusual
from pipeline.commands.report.numbers import scale
from sketchfit import SnapshotFolder
from tests.keys import SMOOTH, keyed_rows
from tests.outputs import fitted, put, shops
from tests.scenarios import FLAGS, history, run, snapshots


def reported(out, *flags):
    assert run("report", out, *flags) == 0
    return json.loads(re.search(r'application/json">(.*)</script>', (out / "report.html").read_text())[1])


def test_the_scale_shows_a_real_jump_and_leaves_out_what_is_undetermined():
    low, high = scale([-2, -2, 48, -1e7, None], [2, 2, 52, 1e7, None])
    assert -10 < low < -2
    assert 52 < high < 60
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
    contents = reported(out)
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
    assert x1["high"] == pytest.approx(x1["value"] + 1.96 * np.hypot(*errors), rel=1e-3)


@pytest.fixture(scope="module")
def of_shops(tmp_path_factory):
    out = shops(tmp_path_factory.mktemp("shops"), others=3)
    return out, {each["key"]: each for each in reported(out)["keys"]}


def test_only_keys_that_are_amiss_need_attention_and_each_says_why(of_shops):
    reasons = {name: key["attention"][0][1] for name, key in of_shops[1].items() if key["attention"]}
    assert reasons.pop("stopped") == "It has had no rows after 2024-05-25. Before that it had about 200 in each window."
    assert reasons.pop("fallen") == "Its rows fell after 2024-06-08, from about 200 in each window to about 20."
    assert reasons.pop("spoilt") == "25% of the events of 2024-06-09 were rejected."
    assert re.fullmatch(r"The rows of 2024-06-09 were predicted .* worse than by a constant.", reasons.pop("flipped"))
    assert not reasons


def test_a_key_has_its_own_rejections(of_shops):
    counts = {name: [each["count"] for each in key["rejections"]] for name, key in of_shops[1].items()}
    assert {name: own for name, own in counts.items() if own} == {"spoilt": [50]}


def test_one_giant_window_leaves_the_others_their_scores(of_shops):
    giant = of_shops[1]["giant"]
    assert max(giant["rows"]) == 200 * min(giant["rows"])
    assert not giant["small"] and None not in giant["next"]["model"]["loss"][1:]


def test_a_spline_is_one_curve_whose_band_is_that_of_statsmodels(tmp_path):
    table = keyed_rows(0, "squared", [400], 0)[0]
    table.assign(y=table.y + table.x1**2).to_parquet(source := tmp_path / "rows.parquet")
    flags = "--label=y", "--loss=squared", "--features=spline(x1,-2,0,1,2),bins(x2,-1,1)"
    assert run("--input", source, "--output", tmp_path / "out", *flags) == 0
    (key,) = reported(tmp_path / "out")["keys"]
    assert [each["name"] for each in key["coefficients"]] == ["intercept"]

    def natural(x):
        knots = np.array([-2, 0, 1, 2])
        cubes = np.maximum(np.subtract.outer(np.asarray(x), knots), 0) ** 3
        parts = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.c_[x, parts[:, :-1] - parts[:, -1:]]

    theirs = smf.ols("I(y + x1**2) ~ natural(x1) + I(1. * (x2 >= -1) * (x2 < 1)) + I(1. * (x2 >= 1))", table).fit()
    spline, bins = key["curves"]
    columns = natural(spline["points"]) - natural([spline["reference"]])
    for curve, weights in (spline, np.pad(columns, [(0, 0), (1, 2)])), (bins, np.pad(np.eye(2), [(1, 0), (4, 0)])):
        margins = 1.966 * np.sqrt((weights @ theirs.cov_params().to_numpy() * weights).sum(axis=1))
        assert curve["value"] == pytest.approx(weights @ theirs.params, abs=1e-4)
        assert np.subtract(curve["high"], curve["value"]) == pytest.approx(margins, rel=0.01, abs=1e-4)


def test_a_window_without_the_lowest_bin_gives_no_curve_and_no_alarm(tmp_path):
    table = keyed_rows(0, "squared", [400], 0, windows=12)[0]
    table[(table.window < 11) | (table.x2 > -1)].to_parquet(source := tmp_path / "rows.parquet")
    flags = "--label=y", "--loss=squared", "--features=x1,bins(x2,-1,1)", "--time_field=ts", "--window=1m"
    assert run("--input", source, "--output", tmp_path / "out", *flags) == 0
    (key,) = reported(tmp_path / "out")["keys"]
    assert (key["latest"]["place"], key["curves"][0]["place"]) == (11, 10)
    assert [name for name, value, *_ in key["latest"]["lines"] if value is not None] == ["x1"]
    assert not any("bins" in text for _, text in key["attention"])


@pytest.mark.parametrize(
    ("zeroed", "since"), [([9, 10, 11], "10:09"), ([11], "10:11"), ([5], None), ([2, 11], None), (range(12), None)]
)
def test_a_feature_that_has_become_constant_needs_attention(tmp_path, zeroed, since):
    table = keyed_rows(0, "squared", [400], 0, windows=12)[0]
    table.assign(x2=table.x2.where(~table.window.isin(zeroed), 0)).to_parquet(source := tmp_path / "rows.parquet")
    flags = "--label=y", "--loss=squared", "--features=x1,x2", "--time_field=ts", "--window=1m"
    assert run("--input", source, "--output", tmp_path / "out", *flags) == 0
    (key,) = reported(tmp_path / "out")["keys"]
    pattern = r"The effect of x2 has been unknown since the window of \S+ (\S+)"
    found = [re.match(pattern, text) for _, text in key["attention"]]
    assert [each[1] for each in found if each] == [since] * bool(since)


def report_on(table, folder, *flags):
    table.to_parquet(source := folder / "rows.parquet")
    usual = "--label=y", "--features=x1,x2", "--time_field=ts", "--window=1m", "--save_sketch"
    assert run("--input", source, "--output", folder / "out", *usual, *flags) == 0
    return reported(folder / "out")


@pytest.mark.parametrize("flags", [[], ["--key_field=shop"], ["--window=6m", "--slide=1m"], ["--cumulative"]], ids=str)
def test_an_outage_in_which_every_event_is_rejected_needs_attention(tmp_path, flags):
    table = keyed_rows(0, "squared", [100, 100], 0, windows=12)[0]
    contents = report_on(table.assign(x2=table.x2.where(table.window < 9)), tmp_path, "--loss=squared", *flags)
    for key in contents["keys"]:
        assert re.fullmatch(r"All of its events have been rejected after \S+ 10:09\.", key["attention"][0][1])


def test_a_last_window_with_few_rows_and_events_without_a_time_get_a_notice(tmp_path):
    table = keyed_rows(0, "squared", [200, 200], 0, windows=8)[0]
    assert report_on(table, tmp_path, "--loss=squared")["notices"] == []
    table = table.assign(ts=table.ts.where((table.window > 0) | (table.index % 2 == 0)))
    table = table[(table.window < 7) | (table.index % 20 == 0)]
    short, unplaced = report_on(table, tmp_path, "--loss=squared")["notices"]
    assert "has 20 rows, where earlier ones had about 400." in short
    assert unplaced.startswith("200 rejected events belong to no window")


@pytest.mark.parametrize("window", ["4m", "10m"])
def test_sliding_windows_whose_input_ends_early_get_a_notice_and_only_a_stopped_key_is_named(tmp_path, window):
    table = keyed_rows(0, "squared", [100] * 3, 0, windows=16)[0]
    stopped, _, busy = table.shop.unique()
    last = table[(table.window == 15) & (table.shop == busy)].head(2)
    table = table[(table.window < 12) | ((table.window < 15) & (table.shop != stopped)) | table.index.isin(last.index)]
    contents = report_on(table, tmp_path, "--loss=squared", "--key_field=shop", f"--window={window}", "--slide=1m")
    assert [key["key"] for key in contents["keys"] if "no rows" in str(key["attention"])] == [stopped]
    (notice,) = contents["notices"]
    assert re.match(r"The last slide, up to \S+ 10:16, has 2 rows, where earlier ones had about 2\d0\.", notice)


@pytest.mark.parametrize("flags", [[], ["--window=4m", "--slide=1m"]], ids=str)
def test_an_outage_that_began_in_the_judged_window_is_not_dated_after_it(tmp_path, flags):
    table = keyed_rows(0, "squared", [400], 0, windows=12)[0]
    table = table.assign(x2=table.x2.where((table.window < 9) | (table.index % 40 == 0)))
    (key,) = report_on(table, tmp_path, "--loss=squared", *flags)["keys"]
    assert key["attention"][0][1] == "Most of its latest events have been rejected."


def test_a_quantile_model_of_labels_that_are_all_zero_needs_attention(tmp_path):
    table = keyed_rows(0, "squared", [400], 0, windows=4)[0]
    (key,) = report_on(table.assign(y=table.y.where(table.window < 3, 0)), tmp_path, "--loss=l1")["keys"]
    assert any("has no known effect" in text for _, text in key["attention"])


def test_a_change_in_a_cumulative_model_is_dated_by_its_beginning(tmp_path):
    table = keyed_rows(0, "squared", [2000], 0, windows=16)[0]
    table = table.assign(y=table.y + table.x1 * (table.window >= 12))
    (key,) = report_on(table, tmp_path, "--loss=squared", "--cumulative")["keys"]
    assert [text[-6:] for _, text in key["attention"] if text.startswith("The effect of x1")] == ["10:13."]


def test_the_model_of_all_keys_is_precise_where_their_sum_is_large(tmp_path):
    table = keyed_rows(0, "poisson", [15_000] * 3, 0)[0]
    table = table.assign(x1=table.x1 * np.where(table.index % 500 == 0, 100, 1))
    _, value, low, high, _ = report_on(table, tmp_path, "--loss=poisson", "--key_field=shop")["pooled"]["lines"][1]
    theirs = smf.poisson("y ~ x1 + x2", table).fit(disp=0)
    assert value == pytest.approx(theirs.params["x1"], abs=0.5 * theirs.bse["x1"])
    assert high - low == pytest.approx(3.92 * theirs.bse["x1"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "sizes"), [("logistic", [2, 40, 150]), ("squared", [40, 200])])
def test_few_healthy_keys_are_ranked_with_real_troubles(tmp_path, loss, sizes):
    keyed_rows(2, loss, sizes * 30, 0.2, windows=14)[0].to_parquet(source := tmp_path / "rows.parquet")
    flags = "--label=y", "--features=x1,x2", "--key_field=shop", "--time_field=ts", "--window=1m", "--save_sketch"
    assert run("--input", source, "--output", tmp_path / "out", f"--loss={loss}", *flags) == 0
    assert sum(gravity > 2 for key in reported(tmp_path / "out")["keys"] for gravity, _ in key["attention"][:1]) <= 3


def test_fewer_windows_have_the_same_verdicts(tmp_path):
    for minute, x in enumerate([*[1.0, 1.1] * 8, 3.0, 3.1]):
        put(tmp_path, minute, {"x": x})
    (whole,), (last,) = reported(tmp_path)["keys"], reported(tmp_path, "--last=3")["keys"]
    assert len(last["places"]) == 3 and last["unusual"] and last["attention"]
    assert (last["unusual"], last["attention"]) == (whole["unusual"], whole["attention"])


@pytest.mark.slow
@pytest.mark.parametrize("windows", ["", "--window=1m", "--window=2m --slide=1m", "--window=1m --cumulative"])
@pytest.mark.parametrize("loss", [*SMOOTH, "l1", "quantile"])
def test_every_loss_and_window_mode_shows_the_model_that_is_served(tmp_path, loss, windows):
    keyed_rows(1, loss if loss in SMOOTH else "squared", [200] * 3, 0.2, 5)[0].to_parquet(tmp_path / "rows.parquet")
    flags = ["--label=y", "--features=x1,x2", "--key_field=shop", "--time_field=ts", "--time_unit=s", "--save_sketch"]
    flags += {"tweedie": ["--power=1.5"], "quantile": ["--quantile=0.8"]}.get(loss, []) + windows.split()
    assert run("--input", tmp_path / "rows.parquet", "--output", tmp_path / "out", f"--loss={loss}", *flags) == 0
    for key in reported(tmp_path / "out")["keys"]:
        served = SnapshotFolder(tmp_path / "out").latest(key["key"], final=True)
        values = [value for _, value, *_ in key["latest"]["lines"]]
        assert values == pytest.approx([served.intercept, *served.coefficients.values()], rel=1e-5)
        assert not key["attention"] and (key["next"]["overall"]["ratio"] < 1 if windows else key["next"] is None)


def test_without_plotly_the_extra_is_named(tmp_path, monkeypatch, capsys):
    out = fitted(tmp_path / "out", history(50, minutes=1)[1], *FLAGS)
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert run("report", out) == 2
    assert "sketchfit[report]" in capsys.readouterr().err
