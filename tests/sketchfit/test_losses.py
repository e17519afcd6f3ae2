"""What every loss must obey. tests/integration adds a new one, as the manual says to."""

import json

import numpy as np
import pytest

import sketchfit
from sketchfit import InputError, Snapshot, SnapshotFolder
from sketchfit._losses import LOSSES, SmoothLoss, loss_named
from tests.outputs import put
from tests.scenarios import run


@pytest.mark.parametrize("name", LOSSES)
def test_the_parts_of_a_loss_agree(name):
    loss, rng = loss_named(name, {"quantile": 0.3, "power": 1.4}), np.random.default_rng(0)
    linear, targets, shares = (
        rng.normal(size=200),
        rng.integers(2 if loss.has_classes else 9, size=200) / (8 if loss.has_trials else 1) + (name == "gamma") / 2,
        np.full(200, 0.005),
    )
    assert loss.is_valid(targets).all() and (loss.values(linear, targets) >= 0).all()
    best, *beside = (loss.best_constant(targets, shares) + np.array([0, -0.01, 0.01]))[:, None]
    assert all(shares @ loss.values(best, targets) < shares @ loss.values(each, targets) for each in beside)
    if isinstance(loss, SmoothLoss):
        below, at, above = (loss.values(linear + step, targets) for step in (-1e-4, 0, 1e-4))
        slopes, curvatures = loss.derivatives(linear, targets)
        assert slopes == pytest.approx((above - below) / 2e-4, abs=1e-6)
        assert (above - 2 * at + below) / 1e-8 == pytest.approx(curvatures, abs=1e-4)


def test_a_snapshot_of_an_unknown_loss_is_refused(tmp_path, capsys):
    put(tmp_path, None, {"x1": 1.0, "x2": 0.0}, loss="tweedle")
    model = Snapshot(json.loads((tmp_path / "all/model.json").read_text()))
    calls = lambda: model.predict([1, 2]), model.to_sql, model.to_sklearn, SnapshotFolder(tmp_path).latest
    for call in (*calls, lambda: sketchfit.load(tmp_path / "all")):
        with pytest.raises(InputError, match=r"the loss 'tweedle' is not among.*upgrade"):
            call()
    (tmp_path / "rows.csv").write_text("x1,x2\n1,2\n")
    assert run("predict", tmp_path, "--input", tmp_path / "rows.csv") == 2
    assert "tweedle" in capsys.readouterr().err
