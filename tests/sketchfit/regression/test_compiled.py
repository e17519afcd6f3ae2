"""Exact windows that are fitted many at a time, against the general path and statsmodels."""

import json
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from sketchfit._base.triangles import unpacked_root
from sketchfit._base.windows import Windows
from sketchfit._regression import model
from sketchfit._regression.inference.evaluation import evaluate
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._sketch.rows import Rows
from sketchfit._snapshots.document import snapshot_document
from sketchfit._snapshots.evaluation import evaluations_of
from tests.sketchfit.regression.test_odd_data import odd_case
from tests.tables import GENERATED, generate, inserts, parameters_of, sketch_of

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def window(seed, loss, width, weighted, kind=None):
    """A sketch in which some rows were deleted and some updated, and the rows that are left in it."""
    rng, kind = np.random.default_rng(seed), kind or list(GENERATED)[seed % len(GENERATED)]
    features, targets = generate(kind, loss == "logistic", rng.choice([60, 255, 257, 1000]), width, seed)
    if loss in ("poisson", "gamma"):
        means = np.exp(np.tanh(targets)) * rng.choice([1, 300])
        targets = 1.0 * rng.poisson(means) if loss == "poisson" else rng.gamma(3, means)
    weights = rng.choice([0, 0.5, 3], len(targets), p=[0.1, 0.5, 0.4]) if weighted else None
    features = features.round(rng.choice([1, 9])) * 10.0 ** rng.integers(-2, 5) + rng.choice([0, 20])
    sketch = sketch_of(features, targets, weights, logistic=loss == "logistic")
    old = inserts(-features, targets[::-1], weights, first_id=len(targets) - 10)[: seed % 2 * 20]
    sketch.apply(Rows.concatenate([old, replace(old, signs=-old.signs)]))
    return sketch, features, targets, weights


def is_compiled(analysis):
    return analysis.model.status == "ok" and analysis.errors is None


def assert_close(ours, twin, rel):
    """Equal fields in the same order, with the same types, and numbers that differ by no more than rounding."""
    assert type(ours) is type(twin)
    if isinstance(ours, dict):
        assert list(ours) == list(twin)
        for name in ours:
            assert_close(ours[name], twin[name], rel)
    else:
        assert ours == (pytest.approx(twin, rel=rel, abs=1e-9) if isinstance(ours, float) else twin)


def compare(sketch, options, monkeypatch):
    """Returns whether the compiled fit took it."""
    if not is_compiled(ours := model.analyse(sketch, options)):
        return False
    with monkeypatch.context() as patch:
        patch.setattr(model, "fewest_rows", lambda *_: math.inf)
        ours, twin = ours.model.to_dict(), model.fit_sketch(sketch, options).to_dict()
    errors = parameters_of(twin["standard_errors"])
    assert not (np.abs((parameters_of(ours) - parameters_of(twin)) / errors) > 1e-5).any()
    assert list(ours["coefficients"]) == list(twin["coefficients"])
    if not np.isnan(errors).any():
        roots = [unpacked_root(each["covariance"]["standard_root"], len(errors)) / errors for each in (ours, twin)]
        assert roots[0].T @ roots[0] == pytest.approx(roots[1].T @ roots[1], abs=1e-4)
        assert np.linalg.norm(roots, axis=1) == pytest.approx(1, rel=1e-5)
    unchecked = dict.fromkeys(["intercept", "coefficients", "covariance"])
    assert_close(ours | unchecked, twin | unchecked, 1e-5)
    return True


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("l2", [0, 0.03])
def test_it_takes_ordinary_windows_and_gives_the_same_model(loss, l2, monkeypatch):
    taken = []
    for seed in range(42):
        sketch = window(seed, loss, [1, 4, 12][seed // 2 % 3], weighted=seed % 5 < 2)[0]
        taken.append(compare(sketch, FitOptions(loss, l2=l2, robust_errors=seed % 4 == 3), monkeypatch))
    assert np.mean(taken) > 0.6


def test_it_leaves_odd_windows_to_the_general_path_or_agrees_with_it(monkeypatch):
    taken = Counter()
    for sketch, options in map(odd_case, range(300)):
        options = options if options.logistic else FitOptions("squared", l2=options.l2)
        taken[options.loss] += compare(sketch, options, monkeypatch)
    assert min(taken["logistic"], taken["squared"]) > 2


@pytest.mark.parametrize("loss", FAMILIES)
def test_it_agrees_with_statsmodels(loss):
    windows = [window(seed, loss, 4, weighted=True, kind="normal") for seed in range(8)]
    analyses = model.analyse_all([each[0] for each in windows], FitOptions(loss))
    for (_, features, targets, weights), ours in zip(windows, analyses, strict=True):
        oracle = sm.GLM(targets, sm.add_constant(features), FAMILIES[loss], freq_weights=weights).fit(tol=1e-12)
        assert is_compiled(ours)
        assert np.abs((parameters_of(vars(ours.model)) - oracle.params) / oracle.bse).max() < 1e-4
        assert parameters_of(ours.model.standard_errors) == pytest.approx(oracle.bse, rel=1e-4)


@pytest.mark.parametrize(
    "options", [*map(FitOptions, FAMILIES), FitOptions("l1"), FitOptions(l2=1, robust_errors=True)]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_windows_bits_do_not_depend_on_its_batch(options, weighted):
    sketches = [window(seed, options.loss, 3, weighted)[0] for seed in range(15)]
    sketches.insert(4, sketches[0] - sketches[0])
    sketches.insert(9, sketches[1] + sketches[1])
    together, alone = model.analyse_all(sketches, options), [model.analyse(each, options) for each in sketches]
    assert [json.dumps(vars(each.model)) for each in together] == [json.dumps(vars(each.model)) for each in alone]

    span = Windows("1h").starting_at(0)
    earlier = [snapshot_document(each.model, sketches[0].shape, None, span) for each in alone if each.model.quality]
    pairs = list(zip(reversed(earlier), together, strict=False))
    evaluations = evaluations_of(pairs)
    assert evaluations == [evaluations_of([pair])[0] for pair in pairs]
    for (document, analysis), found in zip(pairs, evaluations, strict=True):
        if estimate := analysis.estimate():
            own = evaluate(estimate, parameters_of(document), document["quality"]["constant"], loss_of(options))
            assert found == found | own
