"""`evaluate` against scikit-learn on the rows themselves."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from sketchfit import SnapshotFolder
from tests.outputs import fitted
from tests.scenarios import FLAGS, MODES, history, run

pytestmark = pytest.mark.filterwarnings("ignore::sketchfit.ModelWarning")

ROWS = [row | {"z": row["x1"] * 2 + row["y"], "w": 1 + row["id"] % 3} for row in history(9000, minutes=5)[1]]
FRAME = pd.DataFrame(ROWS).assign(time=lambda frame: pd.to_datetime(frame.ts, unit="s", utc=True))
LOSSES = {
    "logistic": ([], metrics.log_loss),
    "squared": (
        ["--label=z", "--loss=squared"],
        lambda *rows, **weights: metrics.mean_squared_error(*rows, **weights) / 2,
    ),
    "quantile": (
        ["--label=z", "--loss=quantile", "--quantile=0.8"],
        lambda *rows, **weights: metrics.mean_pinball_loss(*rows, alpha=0.8, **weights),
    ),
}


def evaluated(out, capsys):
    capsys.readouterr()
    assert run("evaluate", out, "--format=json") == 0
    return json.loads(capsys.readouterr().out)


def truth(out, each, loss, weighted=False):
    """The figures of the earlier model on all of the window's rows."""
    rows = FRAME[(FRAME.shop == each["key"]) & (FRAME.time >= each["start"]) & (FRAME.time < each["end"])]
    model = SnapshotFolder(out).at(each["start"], each["key"])
    predictions, targets = model.predict(rows), rows["y" if loss == "logistic" else "z"]
    weights = {"sample_weight": rows.w if weighted else None}
    figures = {"loss": LOSSES[loss][1](targets, predictions, **weights)}
    figures["observed"] = np.average(  # the quantile is 2 * x1 + 1, on which half of the rows lie
        targets <= predictions + 1e-9 if loss == "quantile" else targets, weights=weights["sample_weight"]
    )
    if loss == "logistic":
        return rows, figures | {"auc": metrics.roc_auc_score(targets, predictions, **weights)}
    return rows, figures | {"mean_absolute_error": metrics.mean_absolute_error(targets, predictions, **weights)}


@pytest.mark.parametrize(("loss", "mode"), list(zip(LOSSES, MODES, strict=True)))
def test_exact_windows_give_the_figures_of_their_rows(loss, mode, tmp_path, capsys):
    out = fitted(tmp_path / "out", ROWS, *FLAGS, "--buckets=2048", *LOSSES[loss][0], *MODES[mode], "--weight_field=w")
    found = evaluated(out, capsys)
    assert len(found) == 2 * 4
    for each in found:
        rows, figures = truth(out, each, loss, weighted=True)
        assert (each["rows"], each["model_end"], each["sketch_errors"]["loss"]) == (len(rows), each["start"], 0)
        assert {name: each[name] for name in figures} == pytest.approx(figures, abs=1e-8)
        assert sum(part["share"] * part["observed"] for part in each["calibration"]) == pytest.approx(each["observed"])
        assert [part["share"] for part in each["calibration"]] == pytest.approx([0.1] * 10, abs=0.02)
        assert loss != "quantile" or each["observed"] == pytest.approx(1)
        if loss == "logistic":
            before = FRAME[
                (FRAME.shop == each["key"]) & FRAME.time.between(each["model_start"], each["model_end"], "left")
            ]
            rate = np.full(len(rows), np.average(before.y, weights=before.w))
            assert each["constant"]["loss"] == pytest.approx(metrics.log_loss(rows.y, rate, sample_weight=rows.w))
    assert run("evaluate", out, "--errors") == run("evaluate", out, "--format=csv", "--key=north") == 0


@pytest.mark.parametrize("loss", LOSSES)
def test_sketched_windows_are_within_their_errors(loss, tmp_path, capsys):
    """Of twelve normal errors, one is beyond 4.5 deviations once in 12,000 tries."""
    out = fitted(tmp_path / "out", ROWS, *FLAGS, "--buckets=72", *LOSSES[loss][0], "--window=1m")
    found = [each for each in evaluated(out, capsys) if not each["exact"]]
    assert len(found) == 4
    for each in found:
        for name, value in truth(out, each, loss)[1].items():
            assert abs(each[name] - value) <= 4.5 * each["sketch_errors"][name] + 1e-4 < 0.3, name


def test_what_cannot_be_evaluated_is_told(tmp_path, capsys):
    assert run("evaluate", fitted(tmp_path / "whole", ROWS[:99], *FLAGS)) == 2
    assert "--window" in capsys.readouterr().err
    assert run("evaluate", fitted(tmp_path / "bare", ROWS[::20], *FLAGS, "--window=1m", "--no-save_sketch")) == 2
    assert "--save_sketch" in capsys.readouterr().err
