"""The compiled fit against its twin, the general solver."""

from collections import Counter

import numpy as np
import pytest

from sketchfit._regression import model
from sketchfit._regression.options import FitOptions
from tests.sketchfit.regression.test_odd_data import odd_case
from tests.tables import GENERATED, generate, parameters_of, sketch_of


def compare(sketch, options, monkeypatch):
    """Returns whether the compiled fit took it."""
    ours = model.analyse(sketch, options)
    if ours._solved is None or ours._solved.fit.hessian is None:
        return False
    with monkeypatch.context() as patch:
        patch.setattr(model, "solve_compiled", lambda *_: None)
        ours, twin = vars(ours.model), vars(model.fit_sketch(sketch, options))
    errors = parameters_of(twin["standard_errors"])
    assert np.abs((parameters_of(ours) - parameters_of(twin)) / errors).max() < 1e-5
    assert parameters_of(ours["standard_errors"]) == pytest.approx(errors, rel=1e-5)
    unit = max(1, twin["quality"]["intercept_only_loss"])
    assert ours["quality"] == pytest.approx(twin["quality"], abs=1e-7 * unit)
    assert ours["mu_lower_bound"] == (pytest.approx(twin["mu_lower_bound"], rel=1e-5) if options.logistic else None)
    same = ("status", "exact", "warnings", "sketch", "sketch_errors", "pilot")
    assert [ours[name] for name in same] == [twin[name] for name in same]
    return True


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize("l2", [0, 0.03])
def test_it_takes_ordinary_windows_and_gives_the_same_model(loss, l2, monkeypatch):
    taken = []
    for seed in range(70):
        rng, kind = np.random.default_rng(seed), list(GENERATED)[seed % len(GENERATED)]
        features, labels = generate(
            kind, loss == "logistic", rng.choice([40, 255, 257, 3000]), rng.choice([1, 4, 12]), seed
        )
        weights = rng.choice([0, 0.5, 3], len(labels)) if seed % 3 == 0 else None
        features = features.round(rng.choice([0, 9])) * 10.0 ** rng.integers(-2, 5) + rng.choice([0, 20])
        taken.append(
            compare(
                sketch_of(features, labels, weights, logistic=loss == "logistic"),
                FitOptions(loss=loss, l2=l2),
                monkeypatch,
            )
        )
    assert np.mean(taken) > 0.6


def test_it_leaves_odd_windows_to_its_twin_or_agrees_with_it(monkeypatch):
    taken = Counter()
    for sketch, options in map(odd_case, range(300)):
        options = options if options.logistic else FitOptions("squared", l2=options.l2)
        taken[options.loss] += compare(sketch, options, monkeypatch)
    assert min(taken["logistic"], taken["squared"]) > 2
